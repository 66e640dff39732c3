"""The algebra of Gaussian terms seen through Gaussian noise."""
