"""Dask clusters: local, SLURM, PBS or already running."""
