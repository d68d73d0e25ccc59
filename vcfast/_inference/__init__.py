"""Errors, intervals, bands and tests, written once for every estimator."""
