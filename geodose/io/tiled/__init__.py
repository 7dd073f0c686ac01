"""Data that are too large to read whole: their tiles, and a bounded sample of them."""
