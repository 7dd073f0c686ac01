"""Plans, tasks, the store and the reducer."""
