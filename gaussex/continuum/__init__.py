"""From a continuous domain to lattices, and back."""
