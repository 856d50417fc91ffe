"""Random dynamical systems: cocycles, random attractors and Lyapunov exponents."""

import os as _os

from rds import plot
from rds._support.checks import Array
from rds._support.threads import use_threads
from rds.analysis.attractors.boxes import BoxAttractor
from rds.analysis.attractors.convergence import (
    absorption,
    invariance_defect,
    pullback_convergence,
    step_convergence,
    synchronization,
)
from rds.analysis.attractors.dimensions import correlation_dimension
from rds.analysis.attractors.films import film
from rds.analysis.attractors.measure import sample_measure
from rds.analysis.attractors.pullback import PullbackAttractor
from rds.analysis.ensembles.ensemble import ensemble
from rds.analysis.exits.passage import first_passage
from rds.analysis.exits.questions import exit_probability, mean_exit_time
from rds.analysis.exponents.finite_time import finite_time_exponents, finite_time_field
from rds.analysis.exponents.kaplan_yorke import kaplan_yorke_dimension
from rds.analysis.exponents.moments import moment_exponent
from rds.analysis.exponents.oseledets import oseledets_vectors
from rds.analysis.exponents.rotation import rotation_number
from rds.analysis.exponents.spectrum import lyapunov_spectrum
from rds.analysis.generator.resonances import resonances
from rds.analysis.statistics.density import stationary_density
from rds.analysis.statistics.escape import escape_rate
from rds.analysis.statistics.firings import event_times
from rds.analysis.statistics.mean import stationary_mean
from rds.analysis.statistics.rates import event_rate
from rds.analysis.statistics.spectra import autocorrelation, power_spectrum
from rds.analysis.statistics.steps import exponent_bias, second_moments, strong_error
from rds.errors import AccuracyWarning, DivergenceError, TraceError
from rds.noise.bernoulli import BernoulliShift, Categorical, Normal, Uniform
from rds.noise.fractional import FractionalShift
from rds.noise.markov import MarkovShift
from rds.noise.ornstein_uhlenbeck import OUShift, StationaryOU
from rds.noise.phase import PhaseShift
from rds.noise.poisson import PoissonShift
from rds.noise.stable import StableShift
from rds.noise.wiener import WienerShift
from rds.results.estimates import Estimate, Spectrum
from rds.results.sets import Cloud
from rds.storage import save
from rds.systems.mechanics import MechanicalSDE
from rds.systems.random_map import RandomMap
from rds.systems.random_ode import RandomODE
from rds.systems.schemes.adaptive import Adaptive
from rds.systems.schemes.linearly_implicit import LinearlyImplicit
from rds.systems.schemes.scheme import Equation, Increment, Scheme
from rds.systems.sde import ItoSDE, StratonovichSDE
from rds.systems.stand_ins import diagonal
from rds.systems.traced_conjugacy import TracedConjugacy
from rds.systems.transforms.events.functions import event
from rds.theory.attractor import RandomAttractor
from rds.theory.cocycle import Cocycle
from rds.theory.conjugacy import Conjugacy
from rds.theory.coordinates import Angle, Block, Interval
from rds.theory.distances import diameter, hausdorff_distance, semidistance
from rds.theory.noise import MetricDynamicalSystem, Samples
from rds.theory.run import Run
from rds.theory.sets import Box
from rds.theory.space import Space
from rds.theory.state import RunState
from rds.version import VERSION as __version__
from rds.work.families.family import Family
from rds.work.loading import load
from rds.work.sweeps.boundaries import stability_boundary
from rds.work.sweeps.sensitivities import sensitivity
from rds.work.sweeps.sweep import sweep
from rds.work.sweeps.thresholds import threshold

__all__ = [
    "AccuracyWarning",
    "Adaptive",
    "Angle",
    "Array",
    "BernoulliShift",
    "Block",
    "Box",
    "BoxAttractor",
    "Categorical",
    "Cloud",
    "Cocycle",
    "Conjugacy",
    "DivergenceError",
    "Equation",
    "Estimate",
    "Family",
    "FractionalShift",
    "Increment",
    "Interval",
    "ItoSDE",
    "LinearlyImplicit",
    "MarkovShift",
    "MechanicalSDE",
    "MetricDynamicalSystem",
    "Normal",
    "OUShift",
    "PhaseShift",
    "PoissonShift",
    "PullbackAttractor",
    "RandomAttractor",
    "RandomMap",
    "RandomODE",
    "Run",
    "RunState",
    "Samples",
    "Scheme",
    "Space",
    "Spectrum",
    "StableShift",
    "StationaryOU",
    "StratonovichSDE",
    "TraceError",
    "TracedConjugacy",
    "Uniform",
    "WienerShift",
    "__version__",
    "absorption",
    "autocorrelation",
    "correlation_dimension",
    "diagonal",
    "diameter",
    "ensemble",
    "escape_rate",
    "event",
    "event_rate",
    "event_times",
    "exit_probability",
    "exponent_bias",
    "film",
    "finite_time_exponents",
    "finite_time_field",
    "first_passage",
    "hausdorff_distance",
    "invariance_defect",
    "kaplan_yorke_dimension",
    "load",
    "lyapunov_spectrum",
    "mean_exit_time",
    "moment_exponent",
    "oseledets_vectors",
    "plot",
    "power_spectrum",
    "pullback_convergence",
    "resonances",
    "rotation_number",
    "sample_measure",
    "save",
    "second_moments",
    "semidistance",
    "sensitivity",
    "stability_boundary",
    "stationary_density",
    "stationary_mean",
    "step_convergence",
    "strong_error",
    "sweep",
    "synchronization",
    "threshold",
    "use_threads",
]

# In a checkout without symbolic links, git leaves a plain file for the link to ../models.
if _os.path.isfile(_os.path.join(__path__[0], "models")):
    __path__.append(_os.path.dirname(__path__[0]))


def __getattr__(name: str) -> object:
    # These build on the names above, so they are imported when they are first used.
    if name in ("models", "testing"):
        return __import__(f"rds.{name}", fromlist=["__all__"])
    raise AttributeError(f"module 'rds' has no attribute {name!r}")
