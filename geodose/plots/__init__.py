"""Every figure that geodose draws. The functions take tables and arrays, and read no run.

Each figure is a plain Matplotlib `Figure` that pyplot does not track, so none needs closing.
"""
