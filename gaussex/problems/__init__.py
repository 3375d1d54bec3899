"""The standardised event, and the laws of its statistic."""
