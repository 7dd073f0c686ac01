"""Sets for the cells of a user's own land: the table, the estimator and the plots."""
