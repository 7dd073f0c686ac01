"""Everyday tools as methods. Each imports its package only once it is made: see docs/peers.md."""
