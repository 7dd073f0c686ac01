"""The orbit distribution of GeoDose-CP: its p-values, and their inversion to sets.

A block is a target and a few calibration units. Each has a slot (its place and features) and a
payload (its dose and outcome). A state is one permutation of the payloads over the slots, and the
orbit is the set of all states.

`block` is the public interface for one block, and `batch` serves many. They call `kernels`, which
takes the states' `weights` and runs the `search`. docs/inversion.md describes the algorithm.
"""
