"""A run's folder: its manifest, its stored answers and the tables made from them."""
