"""Likelihood and kriging algebra: dense, state space, Vecchia, lattice."""
