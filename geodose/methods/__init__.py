"""Conformal methods behind one protocol."""
