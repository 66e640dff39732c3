"""One model, put together from terms, a likelihood and a solver."""
