"""Solve for what others sample: the generator of an SDE, on a grid that refines itself.

The method is discontinuous Galerkin's. Each rectangular cell has its own polynomial, so cells can
be split one by one, end at kinks, and be cut by a curved target. Each question is solved at two
degrees, whose difference is the grid's error.
"""
