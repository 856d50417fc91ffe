"""From a model and a question to the domain and the first cells."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from rds._support.checks import Array
from rds.analysis.generator import cloud, line, narrows
from rds.analysis.generator.domain import FREE, Domain, Kind
from rds.analysis.generator.ends import ends_of
from rds.analysis.generator.layout import laid_out
from rds.analysis.generator.mesh import Mesh, lattice
from rds.analysis.generator.processes import Process, StateProcess
from rds.errors import NoGridError
from rds.systems.transforms.state_functions import region_of
from rds.theory.coefficients import Coefficients, Level, Profile
from rds.theory.conditions import Condition
from rds.theory.models import Model
from rds.theory.sets import Box
from rds.theory.space import Space, as_states, check_start

#: A box of starts stands for so many states, and so many states of a cloud for all.
_SAMPLES = 16
#: Noise reaches every direction if the determinant of its correlations is over this.
_ELLIPTIC = 1e-6
#: A typical state is this share of the way from the anchor to this share of the box.
_ASIDE, _OFF_CENTRE = 0.0731, 0.618
#: These factors and offsets give the states at which noise is looked for.
_NEARBY = np.array([1, 1.37, -0.61, 0.83, 0])


class Setting(NamedTuple):
    """A `process` in its `domain`, with a first `mesh`, and a likely state as the first `anchor`.

    If it `is_elliptic`, noise reaches every direction, so there is one stationary law at most.
    """

    process: Process
    domain: Domain
    mesh: Mesh
    anchor: Array
    is_elliptic: bool

    @property
    def typical(self) -> Array:
        """A state near the anchor that is in no special place."""
        return _beside(self.anchor, self.mesh)


def _beside(anchor: Array, mesh: Mesh) -> Array:
    return np.asarray(
        anchor + _ASIDE * (mesh.box[0] + _OFF_CENTRE * np.ptp(mesh.box, axis=0) - anchor)
    )


def starts_of(space: Space, x0: ArrayLike | Box) -> Array:
    """Return the states `x0`, or some of a box, with shape (n, d)."""
    starts = x0.sample(space, _SAMPLES) if isinstance(x0, Box) else as_states(space, x0, "x0")[0]
    check_start(space, starts)
    return space.wrap(starts)


def survey(
    model: Model,
    coefficients: Coefficients,
    starts: Array,
    conditions: Sequence[Condition] = (),
    observables: Sequence[Profile] = (),
    time: float = math.inf,
) -> Setting:
    """Return the setting in which paths go until a `time`, or until they meet some `conditions`.

    Cells end at the kinks of the model and of any `observables`, and close in on their layers.
    """
    dim, process = coefficients.space.dim, StateProcess(coefficients)
    if dim > 2:
        raise NoGridError(f"it has {dim} coordinates, and a grid takes one or two")
    with np.errstate(all="ignore"):
        nearby = starts[0] * _NEARBY[:, None] + _NEARBY[::-1, None]
        if len(coefficients.switching) == 1 and not coefficients.at(nearby)[1].any():
            raise NoGridError("it has no noise")
    guards = [guard for guard in coefficients.guards if guard.reset is not None]
    if guards and (dim > 1 or any(coefficients.space.periods)):
        raise NoGridError("a grid takes resets only for one coordinate on a line")
    targets = [region_of(each, dim) for each in conditions]
    profiles = [coefficients.profile, *observables]
    levels = [edge for each in targets for edge in each.edges] + [each.level for each in guards]
    levels += [kink for each in profiles for kink in each.kinks]
    with np.errstate(all="ignore"):
        is_free = Domain((), starts, targets, guards).fates(starts) == FREE
        if not is_free.any() or (Domain((), starts, (), guards).fates(starts) != FREE).any():
            raise NoGridError("its start is beyond a guard, or outside the region")
        starts, is_plain = starts[is_free], dim == 1 == len(coefficients.switching)
        paths = None if is_plain else cloud.Cloud(model, starts, conditions, time)
        samples = starts[:1] if paths is None else paths.samples(_SAMPLES)
        ends = [
            ends_of(coefficients, axis, starts, samples, has_one_law=not targets)
            for axis in range(dim)
        ]
        domain = _with_thin_targets(
            Domain(ends, starts, targets, guards, levels), profiles, paths, model.space
        )
        if not targets:
            _check_has_no_sticky_end(coefficients.space, domain)
        if paths is None:
            edge, anchor = line.first_edges(process, domain, is_stationary=not (targets or guards))
            edges = [edge]
        else:
            if not targets:
                paths.check_has_density()
            edges, anchor = cloud.first_edges(paths, domain, is_long=math.isinf(time))
        mesh = Mesh.of(edges)
        state, widths = _beside(anchor, mesh), np.ptp(mesh.box, axis=0)
        if coefficients.is_stratonovich:
            narrows.check_noise_is_continuous(coefficients, domain, state, widths)
        levels = _without_twins(levels, laid_out(domain, edges)) if domain.curves else levels
        domain = attrs.evolve(
            domain, levels=levels + narrows.layers(domain, profiles, state, widths)
        )
        mesh = laid_out(domain, edges)
        return Setting(process, domain, mesh, anchor, _is_elliptic(process, mesh))


def _with_thin_targets(
    domain: Domain, profiles: Sequence[Profile], paths: cloud.Cloud | None, space: Space
) -> Domain:
    """Return a `domain` with the centres of targets and `profiles`, which ends at thin ones."""
    levels = [level for target in domain.targets for level in target.centres]
    levels += [level for profile in profiles for level in profile.centres]
    centres = [
        narrows.zeros_of(narrows.straight(levels), domain.starts[0], axis, ends)
        for axis, ends in enumerate(domain.ends)
    ]
    if paths is None:
        samples = domain.starts[:1]
        widths = abs(np.append(centres[0], 0) - samples[0]).max(keepdims=True)
    else:
        samples, widths = paths.samples(_SAMPLES)[::-1], np.ptp(paths.points, axis=0)
    ends = narrows.ends_at_thin_targets(space, domain, samples, widths)
    return attrs.evolve(domain, ends=ends, centres=centres)


def _check_has_no_sticky_end(space: Space, domain: Domain) -> None:
    for axis, ends in enumerate(domain.ends):
        for place, kind in ends:
            if kind is Kind.STICKY and domain.fates(np.full(space.dim, place)) == FREE:
                where = f"{space.names[axis]} = {place:g}"
                raise NoGridError(f"there is no stationary density, since paths stay at {where}")


def _is_elliptic(process: StateProcess, mesh: Mesh) -> bool:
    covariance = process.at(
        lattice(mesh.low, mesh.high, np.array([0.1, 0.5, 0.9]))
    ).covariance.mean(axis=0)
    variances = np.diagonal(covariance, axis1=-2, axis2=-1).prod(axis=-1)
    return bool((np.linalg.det(covariance) > _ELLIPTIC * variances).all())


def _without_twins(levels: Sequence[Level], mesh: Mesh) -> list[Level]:
    """Return the `levels`, but for the curves that are the same as an earlier one."""
    points, kept, seen = lattice(mesh.low, mesh.high, np.linspace(0.013, 0.991, 9)), [], set()
    for level in levels:
        if len(level.axes) > 1:
            is_above = level.gap(points) > 0
            if (key := (is_above != is_above.flat[0]).tobytes()) in seen and np.ptp(1 * is_above):
                continue
            seen.add(key)
        kept.append(level)
    return kept
