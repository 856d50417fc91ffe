"""Pictures of orbits and of sweeps. A single result draws itself, with its ``plot`` method.

This package draws arrays, and knows nothing of results. Matplotlib is imported on first use.
"""

from rds.plot.datasets import bifurcation_diagram, curve, orbit, stability_map

__all__ = ["bifurcation_diagram", "curve", "orbit", "stability_map"]
