"""What users hand us, checked: arrays, labels and the machine's limits; and our errors."""
