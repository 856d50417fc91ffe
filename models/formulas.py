"""Keep the formulas of a gallery model from a subclass that has other equations."""

import weakref
from typing import Any

import attrs

import rds

#: Subclasses that have passed, and whose equations no parameter and no global can change.
_UNCHANGED: weakref.WeakSet[type] = weakref.WeakSet()


def has_equations_of(kind: Any, model: Any) -> bool:
    """Return whether `model` has the equations, the space and the noise of its ancestor `kind`."""
    own = type(model)
    if own is kind or own in _UNCHANGED:
        return True
    pairs = zip(model.space.names, kind.space.periods, strict=False)
    space = rds.Space(*(rds.Angle(name, period) if period else name for name, period in pairs))
    values = {field.name: getattr(model, field.name) for field in attrs.fields(kind)}
    if model.space != space or space.dim != kind.space.dim:
        return False
    try:
        if _code(model) != _code(type(kind.__name__, (kind,), {"space": space})(**values)):
            return False
    except rds.TraceError:
        return False
    if (own.drift, own.diffusion) == (kind.drift, kind.diffusion) and not hasattr(own, "base"):
        _UNCHANGED.add(own)
    return True


def _code(model: Any) -> tuple[object, str]:
    """Return the noise and the code of a step. That shows each term, as trials at states do not."""
    phi = rds.ItoSDE.discretize(model, 1, "euler", backend="vector")
    # Wiener's noise has the same law in any unit.
    return phi.base.dim if type(phi.base) is rds.WienerShift else phi.base, phi.source()
