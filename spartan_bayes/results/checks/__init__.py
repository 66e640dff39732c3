"""Cross-validation and predictive checks."""
