"""The Vecchia approximation, for many sites."""
