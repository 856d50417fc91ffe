"""Whether a run is long enough to meet the rarest thing that its noise is known to do."""

from rds.estimation.doubts import RARE_NOISE, Doubt
from rds.estimation.estimator import Average
from rds.estimation.series import Series, screened

#: The spread of the paths shows the effect of something that happens so often in all of them.
_ENOUGH = 10


def _has_rare_noise(average: Average, series: Series[object]) -> bool:
    return bool(rare_noise(average, series.member(0)))


@screened(_has_rare_noise)
def rare_noise(average: Average, series: Series[object]) -> list[Doubt]:
    """Return a doubt if the paths together expect only a few jumps, or visits to some state."""
    paths, base = series.paths, series.paths.phi.base
    if paths.is_frozen or not base.has_components():
        return []
    for component in base.noise_components():
        share, rate = component.rarest_state or (0.0, component.rate)
        if rate and (expected := len(paths) * (share + rate * series.size)) < _ENOUGH:
            what = "visits to its rarest state" if component.rarest_state else "jumps"
            message = (
                f"The noise makes only about {expected:.1g} {what} in the whole run, so the "
                f"{series.estimator.name} and its error may leave them out. To count them in, "
                f"give a `time` of at least {_ENOUGH / (rate * len(paths)):.1g}."
            )
            return [Doubt(RARE_NOISE, message)]
    return []


@screened(_has_rare_noise)
def refuse_rare_noise(average: Average, series: Series[object]) -> list[Doubt]:
    """Refuse a run that ends with that doubt, since its value may be off by any amount."""
    if doubts := rare_noise(average, series):
        raise ValueError(doubts[0].message)
    return []
