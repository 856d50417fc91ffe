"""Concrete metric dynamical systems: noise as a function of a key and a time."""
