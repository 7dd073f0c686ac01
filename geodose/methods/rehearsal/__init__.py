"""M8: a response from contrasts between neighbours, and sets sized by rehearsed errors."""
