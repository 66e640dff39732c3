"""Bessel functions and quadrature in JAX. Knows nothing of space."""
