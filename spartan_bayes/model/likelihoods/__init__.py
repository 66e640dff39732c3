"""How a response scatters about the linear predictor."""
