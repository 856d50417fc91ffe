"""The gallery: the block and pendulum, and classic models with known answers."""

from rds.models.autoparametric import Autoparametric

__all__ = ["Autoparametric"]
