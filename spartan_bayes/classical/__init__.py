"""Variograms, point estimates, kriging and the low energy estimator."""
