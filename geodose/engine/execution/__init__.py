"""From an experiment to tasks on workers, and from their results to a stored run."""
