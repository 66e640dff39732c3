"""Default priors, the user's replacements, and sampling from them."""
