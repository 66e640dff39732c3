"""Running traced JAX functions without compiling them for each data set."""
