"""A writer for each format. `sets` chooses among them."""
