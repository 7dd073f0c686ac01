"""Other packages' tools as methods; see docs/peers.md. Each imports its package on first use."""
