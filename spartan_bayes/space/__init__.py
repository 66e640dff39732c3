"""Where data sit: sites, grids, graphs, anisotropy, longitude and latitude, neighbours."""
