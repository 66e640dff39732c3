"""Tables, rasters and polygons, to and from files."""
