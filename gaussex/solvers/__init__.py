"""Running estimators on fixed points until the error is small."""
