"""The stochastic block and pendulum.

From Chen, Hong and Wang, *Random attractors and almost-sure stability under discretization of a
stochastic autoparametric system*.
"""

from rds.models.autoparametric.model import Autoparametric

__all__ = ["Autoparametric"]
