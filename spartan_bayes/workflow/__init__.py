"""A table in, a posterior and a map out."""
