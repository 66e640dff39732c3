"""Exact algebra with the whole covariance matrix."""
