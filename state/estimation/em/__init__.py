"""Expectation-maximisation for a given number of kinds and shape of spread."""
