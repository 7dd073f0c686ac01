"""Studies: functions from a stored run to tables. They never start a computation of sets.

A study's docstring is shown in the report: its first line as the title, and the rest as a note.
"""
