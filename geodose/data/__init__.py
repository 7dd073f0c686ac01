"""Spatial units, their graph and their roles."""
