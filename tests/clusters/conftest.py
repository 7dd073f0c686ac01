from clusters.rig import slurm  # noqa: F401
from clusters.site import site, system  # noqa: F401
