"""Random fields: circulant embedding, spectral methods, turning bands."""
