"""Several responses in one model, whose rows are those of one response after the other."""
