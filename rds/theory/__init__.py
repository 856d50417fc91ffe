"""The definitions: noise and its shift, cocycles, conjugacies, attractors, spaces and sets.

What their default methods compute with is in the subpackages. `numerics` lies below the noise and
the run, `runs` between those and the cocycle, and `derived` between that and the conjugacy.
"""
