"""The way from JAX to LAPACK, numba and LLVM."""
