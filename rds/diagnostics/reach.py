"""Whether bounded noise is too weak ever to bring some states together.

No run shows that by waiting, but the set of all the states that the noise can reach does. A few
states stand for each such set. Each is moved under many samples of the noise, whose effect is
exaggerated for safety, and the outermost images are kept. The sets must stop growing before they
meet. Wherever that cannot be shown, the answer is no.
"""

import numpy as np

from rds._support.checks import Array
from rds.diagnostics.trials import OTHER_SEED, system_may_fail, trial
from rds.theory.cocycle import Cocycle
from rds.theory.noise import Samples

#: So many states outline a set, which will do in up to so many dimensions.
_OUTLINE, _MOST_DIMENSIONS = 16, 3
#: Each is moved under so many samples, whose effect is multiplied by this.
_SAMPLES, _EXAGGERATION = 32, 1.3
#: So many samples show the tail of a step, which begins at this quantile.
_TAIL_SAMPLES, _TAIL = 4096, 1 / 64
#: A bounded tail is shorter than this share of the way from it to the quartile. For a uniform law
#: that share is 0.07, for the sum of two 0.3, and for a normal law 1.
_SHORT_TAIL = 0.4
#: The noise holds its course for as long as twice the time spreads the images this much more.
_STEADY, _MOST_DOUBLINGS = 1.9, 16
#: After these numbers of moves, a set has stopped growing if the later half of them have
#: enlarged it by less than this factor.
_LOOKS, _GROWTH = (64, 128, 256, 512), 1.05


def are_out_of_reach(phi: Cocycle, centres: Array) -> bool:
    """Return whether the noise is bounded, and cannot bring any two of the `centres` together."""
    base = phi.base
    if not (phi.step_traits.is_of_a_model and phi.space.dim <= _MOST_DIMENSIONS):
        return False
    if any(component.is_path for component in base.noise_components()):
        return False
    with trial():
        step, omega = phi.dt or phi.step or 1, base.samples(_TAIL_SAMPLES, OTHER_SEED)
        if not all(_is_bounded(_images(phi, step, omega, centre)) for centre in centres):
            return False
        time = min(_steady_time(phi, step, omega[:_SAMPLES], centre) for centre in centres)
        return _stay_disjoint(phi, time, centres)
    return False


def _images(phi: Cocycle, time: float, omega: Samples, x: Array) -> Array:
    """Return where each sample takes the state `x`, as seen from there."""
    with system_may_fail():
        images = phi(time, omega, x)
    return phi.space.difference(images, x)


def _is_bounded(images: Array) -> bool:
    """Return whether the law of each coordinate ends abruptly on both sides."""
    end, tail, quartile = np.quantile([images, -images], [0, _TAIL, 1 / 4], axis=1)
    return bool((tail - end <= _SHORT_TAIL * (quartile - tail)).all())


def _steady_time(phi: Cocycle, time: float, omega: Samples, x: Array) -> float:
    """Double a `time` for as long as the noise pushes one way, and the system does not answer."""
    spread = np.ptp(_images(phi, time, omega, x), axis=0)
    for _ in range(_MOST_DOUBLINGS):
        later = np.ptp(_images(phi, 2 * time, omega, x), axis=0)
        if phi.step is None or not spread.any() or (later < _STEADY * spread).any():
            break
        time, spread = 2 * time, later
    return time


def _stay_disjoint(phi: Cocycle, time: float, centres: Array) -> bool:
    """Return whether the sets that moves of that `time` reach stop growing before any two meet."""
    space, (count, dim) = phi.space, centres.shape
    generator, sets = np.random.default_rng(0), np.arange(count)[:, None]
    directions = generator.standard_normal((dim, _OUTLINE // 2))
    directions = np.hstack([directions, -directions])
    omega = phi.base.samples(count * 2 * _OUTLINE * _SAMPLES, OTHER_SEED)
    outline, sizes = np.zeros((count, _OUTLINE, dim)), []
    for move in range(1, _LOOKS[-1] + 1):
        # A map that folds takes inner states to the edge.
        shares = generator.random((_OUTLINE, 1))
        inner = shares * outline + (1 - shares) * np.roll(outline, _OUTLINE // 2, axis=1)
        starts = centres[:, None] + np.concatenate([outline, inner], axis=1)
        rows = np.repeat(starts.reshape(-1, dim), _SAMPLES, axis=0)
        with system_may_fail():
            omega = phi.base.shift(time, omega)
            images = phi(time, omega, phi.admissible_starts(omega, rows))
        centres = images.reshape(count, -1, dim)[:, 0]
        offsets = space.difference(images.reshape(count, -1, _SAMPLES, dim), centres[:, None, None])
        middles = (offsets.min(axis=2, keepdims=True) + offsets.max(axis=2, keepdims=True)) / 2
        offsets = (middles + _EXAGGERATION * (offsets - middles)).reshape(count, -1, dim)
        low, high = offsets.min(axis=1), offsets.max(axis=1)
        middle, size = centres + (low + high) / 2, high - low
        gaps = np.abs(space.difference(middle[:, None], middle)) - (size[:, None] + size) / 2
        if not ((gaps > 0).any(axis=2) | np.eye(count, dtype=bool)).all():
            return False
        sizes.append(size)
        if move in _LOOKS:
            earlier, later = np.max(np.split(np.array(sizes), 2), axis=1)
            if (later <= _GROWTH * earlier).all():
                return True
        scaled = offsets / np.where(size > 0, size, 1)[:, None]
        outline = offsets[sets, np.argmax(scaled @ directions, axis=1)]
    return False
