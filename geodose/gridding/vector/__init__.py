"""Points and polygons, cleaned and summarised over cells."""
