"""The Earth-observation pipeline: footprints and rasters in, a substrate out."""
