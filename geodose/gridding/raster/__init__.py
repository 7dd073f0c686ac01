"""Rasters, time series of them and satellite scenes, summarised over cells."""
