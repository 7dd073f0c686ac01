"""A stored run as one HTML page, and as tables and figures for a paper."""
