"""Covariance kernels, one file a family."""
