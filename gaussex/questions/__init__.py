"""The questions: each checks its arguments and calls down."""
