"""Random attractors, their sample measures and dimensions, and evidence of convergence."""
