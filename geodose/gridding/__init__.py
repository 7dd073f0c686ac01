"""Footprints, rasters, points and polygons to a table of cells: the substrate."""
