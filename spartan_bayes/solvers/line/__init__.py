"""Exact algebra on a line, in linear time."""
