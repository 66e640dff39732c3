"""What the linear predictor is a sum of."""
