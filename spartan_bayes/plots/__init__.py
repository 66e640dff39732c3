"""Plots that take arrays and datasets and return matplotlib axes."""
