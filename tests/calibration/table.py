"""All the problems of the calibration table."""

from calibration import attractors, averages, derivatives, exits, spectra

PROBLEMS = [
    problem
    for subject in (averages, exits, spectra, derivatives, attractors)
    for problem in subject.PROBLEMS
]
