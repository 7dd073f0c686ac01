"""The choice of where a run's tasks go. Importing this starts and loads nothing."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from geodose.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

# Each attribute's name in a message.
_OPTIONS = {
    "workers": "--workers",
    "profile": "--cluster",
    "scheduler": "--scheduler",
    "client": "a client",
}


@dataclass(frozen=True)
class Compute:
    """Where to run. Give at most one attribute; with none, each usable core gets a local worker.

    Attributes:
        workers: The number of local worker processes.
        profile: A TOML file that describes SLURM or PBS jobs.
        scheduler: The address or scheduler file of a running Dask cluster.
        client: A connected Dask client, which is left open.
    """

    workers: int | None = None
    profile: Path | None = None
    scheduler: str | None = None
    client: "Client | None" = None

    @classmethod
    def of(
        cls,
        workers: int | None,
        cluster: str | Path | None,
        scheduler: str | None,
        client: "Client | None",
    ) -> "Compute":
        """From the arguments that the public functions share."""
        return cls(workers, Path(cluster) if cluster else None, scheduler, client)

    def __post_init__(self) -> None:
        given = [option for name, option in _OPTIONS.items() if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each say where to run. Give only one.")
        if self.workers is not None and self.workers < 1:
            raise InputError(f"--workers must be at least 1, not {self.workers}.")

    @property
    def is_local(self) -> bool:
        return self.profile is None and self.scheduler is None and self.client is None

    def validate(self) -> None:
        """Read and check the profile, if there is one, without starting anything."""
        if self.profile is not None:
            from geodose.clusters.profile import read_profile

            read_profile(Path(self.profile))
