"""All the problems of the calibration table."""

from calibration import averages

PROBLEMS = [*averages.PROBLEMS]
