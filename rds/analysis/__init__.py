"""Attractors, exponents and their errors, for any `Cocycle`."""
