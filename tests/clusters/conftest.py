from clusters.rig import slurm  # noqa: F401
