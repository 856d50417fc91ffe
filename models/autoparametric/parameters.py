"""The parameters that every form of the block and pendulum shares."""

import attrs
from attrs.validators import ge, gt, lt

import rds


@attrs.frozen
class Parameters(rds.ItoSDE):
    """The six parameters, with the paper's values as defaults."""

    sigma: float = attrs.field(default=2.0, validator=ge(0))
    gamma: float = attrs.field(default=0.8, validator=[gt(0), lt(1)])
    kappa1: float = attrs.field(default=2.0, validator=gt(0))
    kappa2: float = attrs.field(default=0.5, validator=gt(0))
    zeta1: float = attrs.field(default=8**-0.5, validator=gt(0))
    zeta2: float = attrs.field(default=0.1, validator=ge(0))
