"""M3, M4 and M6, the methods that permute a block of units."""
