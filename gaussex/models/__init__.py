"""What users build: vectors, fields and statistics."""
