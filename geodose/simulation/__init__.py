"""Substrates and scenarios with known truth."""
