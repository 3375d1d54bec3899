"""Models: what a user describes, and the standardised problem that it poses."""
