"""A reader for each format. `source` chooses among them."""
