"""Exact algebra with sparse precisions: graphs, lattices and groups."""
