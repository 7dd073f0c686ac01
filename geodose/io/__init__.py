"""Users' files, and the tables and units that are made of them."""
