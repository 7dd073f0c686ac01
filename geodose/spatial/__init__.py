"""Units and their places: lattices, graphs, neighbour search and splits."""
