"""Many levels from few runs: thresholds, curves and volumes."""
