"""Tallies, and the figures made from them."""
