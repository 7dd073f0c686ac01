"""Runs an experiment on Dask: plans it, submits its tasks, stores and adds up their results.

Start at `execution.driver.execute`. The driver is the process that submits the tasks.
`store.manifest` defines jobs and blocks, the units of work. In `geodose.clusters`, a job is a SLURM
or PBS job instead.
"""
