"""What becomes of the terms' effects: they are integrated out, or else sampled."""
