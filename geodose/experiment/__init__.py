"""Experiments: their settings, and the samples that they describe."""
