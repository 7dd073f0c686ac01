"""Studies: functions from a stored run to tables. They never start a computation of sets."""
