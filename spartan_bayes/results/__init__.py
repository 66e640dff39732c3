"""A fit, and what can be done with one."""
