"""The runner: it seeds, spreads, merges and stops blocks."""
