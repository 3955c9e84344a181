"""Fitting how tasks move, starting from the kinds that the static estimator finds."""
