"""Dask clusters: local, SLURM, PBS or already running. Nothing here knows of experiments.

Start reading at `connect.connect`, which turns a `Compute` into a `Connection`. Tasks then go
through a `task_pool.TaskPool`.
"""
