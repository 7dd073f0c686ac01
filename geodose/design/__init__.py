"""An experiment's settings, and the sample that they describe."""
