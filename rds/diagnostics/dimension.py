"""Why a correlation dimension may be off: too few points, or a cloud that has not converged."""

from rds._support.checks import Array
from rds._support.parameters import Record
from rds.diagnostics.contraction import Contraction, sign_in_doubt
from rds.estimation.doubts import Doubt

#: There are too few points if the usable radii span less than this factor.
_LEAST_SPAN = 2
#: Or if they span less than this one, and the extrapolation moves the value by this share.
_WIDE_SPAN, _LARGEST_BIAS = 30, 0.15
#: A dimension below this is that of a few points.
_ZERO = 0.05


def scale_doubts(value: float, bias: float, usable: Array, points: int) -> list[Doubt]:
    """Return a doubt if the `usable` radii do not reach down to where the slope has settled."""
    span = usable[-1] / usable[0]
    settled = span > _WIDE_SPAN or (span > _LEAST_SPAN and bias < _LARGEST_BIAS * value)
    if value < _ZERO or settled:
        return []
    message = (
        f"{points:,} points are too few for this dimension: the radii with enough pairs span a "
        f"factor of {span:.2g}, and do not show the slope settle at {value:.2g}. Use more points "
        "(a dimension D takes about 10^(D/2 + 2)), or look at plot() and choose `radii`."
    )
    return [Doubt("too few points", message)]


def cloud_doubts(value: float, record: Record) -> list[Doubt]:
    """Return a doubt if what a pullback recorded contradicts a dimension of `value`."""
    if value < _ZERO:
        return []
    recorded, collapsed = record.get("contraction"), record.get("clusters")
    contraction = Contraction(**recorded) if recorded else None
    if contraction is not None and contraction.negative:
        state = "what is left of its spread" if collapsed else "a cloud that has not converged"
        message = (
            f"The cloud's top exponent is {contraction}, so the sample measure is a few points, "
            f"of dimension 0. The value {value:.2g} belongs to {state}. Pass a longer `time`."
        )
        return [Doubt("the exponent is negative", message)]
    if record.get("converged") is False or record.get("doubts"):
        message = (
            "The cloud came with a warning that it may not have converged, so this may not be the "
            "attractor's dimension. Use a longer `time` or a larger box."
        )
        return [Doubt("the cloud has not converged", message)]
    if contraction is not None and contraction.perhaps_negative:
        return [sign_in_doubt(contraction)]
    return []
