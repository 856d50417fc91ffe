"""Random dynamical systems: cocycles, random attractors and Lyapunov exponents."""

from rds import plot
from rds.analysis.evidence import absorption, step_convergence
from rds.analysis.exponents import lyapunov_spectrum
from rds.analysis.pullback import PullbackAttractor
from rds.analysis.steps import exponent_bias, second_moments, strong_error
from rds.errors import AccuracyWarning, DivergenceError, TraceError
from rds.noise.bernoulli import BernoulliShift, Categorical, Normal, Uniform
from rds.noise.stationary import StationaryOU
from rds.noise.wiener import WienerShift
from rds.results.estimates import Estimate, Spectrum
from rds.results.sets import Cloud
from rds.systems.equation import Equation
from rds.systems.random_map import RandomMap
from rds.systems.random_ode import RandomODE
from rds.systems.scheme import Increment, Scheme
from rds.systems.sde import ItoSDE, StratonovichSDE
from rds.systems.traced_conjugacy import TracedConjugacy
from rds.theory.attractor import RandomAttractor
from rds.theory.cocycle import Cocycle
from rds.theory.conjugacy import Conjugacy
from rds.theory.noise import MetricDynamicalSystem, Samples
from rds.theory.sets import Box, hausdorff_distance, semidistance
from rds.theory.space import Angle, Space
from rds.threads import use_threads
from rds.version import VERSION as __version__

__all__ = [
    "AccuracyWarning",
    "Angle",
    "BernoulliShift",
    "Box",
    "Categorical",
    "Cloud",
    "Cocycle",
    "Conjugacy",
    "DivergenceError",
    "Equation",
    "Estimate",
    "Increment",
    "ItoSDE",
    "MetricDynamicalSystem",
    "Normal",
    "PullbackAttractor",
    "RandomAttractor",
    "RandomMap",
    "RandomODE",
    "Samples",
    "Scheme",
    "Space",
    "Spectrum",
    "StationaryOU",
    "StratonovichSDE",
    "TraceError",
    "TracedConjugacy",
    "Uniform",
    "WienerShift",
    "__version__",
    "absorption",
    "exponent_bias",
    "hausdorff_distance",
    "lyapunov_spectrum",
    "plot",
    "second_moments",
    "semidistance",
    "step_convergence",
    "strong_error",
    "use_threads",
]
