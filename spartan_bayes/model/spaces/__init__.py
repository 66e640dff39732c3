"""Where the rows lie: at points, in the cells of a lattice, in areas, or nowhere."""
