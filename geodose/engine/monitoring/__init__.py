"""A live run's progress, on the dashboard and in the terminal."""
