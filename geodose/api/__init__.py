"""Everything that a user can do. The commands call these functions, and `geodose` exports them."""
