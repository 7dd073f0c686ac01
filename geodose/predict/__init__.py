"""Sets for the user's own rows: the estimator, the table of sets and its plots."""
