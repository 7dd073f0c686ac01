"""Outcome, treatment and spatial laws: fitted once, then frozen."""
