"""How much work goes into one task, so that the driver's cost for each stays small beside it."""

from geodose.engine.manifest import Job
from geodose.engine.tasks import Done

SHORTEST_TASK, LONGEST_TASK = 0.5, 20.0  # seconds
DRIVER_SECONDS = 0.04  # a few times what a task costs the driver, so that it is seldom busy
BATCHES_PER_SLOT = 16  # of the work that is left, so that all workers finish together
MOST_BLOCKS = 500


class Pace:
    """The latest measured time of a fit and of a block, by configuration and learner.

    Until they are measured, both count as `LONGEST_TASK`, so that nothing is batched.
    """

    def __init__(self) -> None:
        self._seconds: dict[tuple[str, str], tuple[float, float]] = {}

    def learn(self, job: Job, done: Done) -> None:
        self._seconds[job.configuration, job.learner] = done.fit_seconds, done.block_seconds

    def seconds(self, job: Job, blocks: int, with_fit: bool) -> float:
        """The expected time for this many blocks of the job."""
        fit, block = self._seconds.get((job.configuration, job.learner), (LONGEST_TASK,) * 2)
        return fit * with_fit + block * blocks

    @staticmethod
    def task_seconds(slots: int) -> float:
        """How long a task should take. With more slots it is longer, so the driver keeps up."""
        return min(max(SHORTEST_TASK, DRIVER_SECONDS * slots), LONGEST_TASK)

    @staticmethod
    def most_blocks(left: int, slots: int) -> int:
        """The most blocks that one task may have, when `left` blocks of the run are unfinished."""
        return min(left // (BATCHES_PER_SLOT * slots), MOST_BLOCKS) if slots else 0
