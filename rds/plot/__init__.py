"""Pictures of parameter studies. A single result draws itself, with its ``plot`` method."""

from rds.plot.studies import bifurcation_diagram, curve, stability_map

__all__ = ["bifurcation_diagram", "curve", "stability_map"]
