"""NumPyro distributions: a kernel or a graph, plus a solver."""
