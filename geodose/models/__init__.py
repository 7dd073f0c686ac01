"""Models of the outcome, the treatment and the spatial residuals. Each is fitted once."""
