"""All the problems of the calibration table."""

from calibration import attractors, averages

PROBLEMS = [*averages.PROBLEMS, *attractors.PROBLEMS]
