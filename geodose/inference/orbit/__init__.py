"""The orbit law of GeoDose-CP: its p-values, and their inversion to sets."""
