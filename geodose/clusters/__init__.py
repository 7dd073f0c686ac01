"""Dask clusters: local, SLURM, PBS or already running. Nothing here knows of experiments."""
