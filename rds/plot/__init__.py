"""Pictures of orbits and of sweeps. A single result draws itself, with its ``plot`` method.

This package draws arrays, and knows nothing of results. Matplotlib is imported on first use.
"""

from rds.plot.orbits import orbit
from rds.plot.studies import bifurcation_diagram, curve, stability_map

__all__ = ["bifurcation_diagram", "curve", "orbit", "stability_map"]
