"""From the command line to a model and its cocycle."""

import ast
import re
import runpy
import sys
import traceback
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, TypeAlias, cast

import click
import numpy as np

import rds
from rds._support import checks
from rds._support.introspection import signature
from rds.cli.options import number
from rds.systems.model import TracedModel, finest_step
from rds.theory.sets import box_about_zero
from rds.work.families.family import cocycle_of_each

_MODULE = "rds_model_file"
#: The half-width of the starting box of a model that has none.
_DEFAULT_RADIUS = 2

#: What a MODEL on the command line stands for.
System: TypeAlias = TracedModel | rds.Cocycle


def gallery() -> dict[str, type[System]]:
    """Return the models that ship, by their names on the command line."""
    from rds import models

    names = {re.sub(r"(?<=.)(?=[A-Z])", "-", name).lower(): name for name in models.__all__}
    return {spelling: getattr(models, name) for spelling, name in names.items()}


def find(name: str) -> type[System]:
    """Return the class of a model in the gallery, or of ``path/to/file.py:ClassName``."""
    if name.endswith(".py"):
        return _load(name, "")
    if ":" in name:
        file, _, class_name = name.rpartition(":")
        return _load(file, class_name)
    for spelling, kind in gallery().items():
        if re.sub("[-_]", "", name.lower()) == spelling.replace("-", ""):
            return kind
    raise ValueError(f"{checks.unknown('model', name, gallery())} For your own: file.py:ClassName.")


def _load(file: str, name: str) -> type[System]:
    """Run `file`, and return its class `name`, or its only model if `name` is empty."""
    path = Path(file).expanduser()
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Write path/to/file.py:ClassName.")
    # As for a script, its neighbours can be imported.
    sys.path.append(str(path.resolve().parent))
    try:
        defined = runpy.run_path(str(path), run_name=_MODULE)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        in_file = [frame for frame in frames if frame.filename == str(path)]
        place = f", line {in_file[-1].lineno} ({in_file[-1].line})" if in_file else ""
        raise ValueError(f"{path}{place}: {type(error).__name__}: {error}") from error
    kinds = {
        key: kind
        for key, kind in defined.items()
        if isinstance(kind, type) and issubclass(kind, TracedModel | rds.Cocycle)
    }
    own = [key for key, kind in kinds.items() if kind.__module__ == _MODULE]
    if not name and len(own) != 1:
        raise ValueError(
            f"Name the class, as in {path}:ClassName. Its models: {', '.join(own) or 'none'}."
        )
    if name and name not in kinds:
        raise checks.unknown(f"model in {path}:", name, own)
    return kinds[name or own[0]]


def build(name: str, settings: Sequence[str]) -> System:
    """Return the model `name`, with parameters from texts such as ``sigma=1.5``."""
    kind = find(name)
    values = {}
    for setting in settings:
        key, text = split_setting(setting, signature(kind).parameters)
        if key in values:
            raise ValueError(f"{key} is set twice. Keep one.")
        try:
            values[key] = _value(text, signature(kind).parameters[key].default)
        except ValueError as error:
            raise ValueError(f"--set {setting}: {error}") from None
    return kind(**values)


def _value(text: str, default: object) -> object:
    """Read `text` as the kind of thing that the parameter's `default` is."""
    if isinstance(default, bool):
        return click.BOOL.convert(text, None, None)
    if isinstance(default, str):
        return text
    if isinstance(default, tuple | list | np.ndarray) or text.startswith(("[", "(")):
        try:
            return np.array(ast.literal_eval(text), dtype=float)
        except (SyntaxError, TypeError, ValueError):
            raise ValueError(f"{text!r} is not a list of numbers, such as [1,2.5].") from None
    return number(text)


def split_setting(setting: str, names: Collection[str]) -> tuple[str, str]:
    """Return the name and the text of ``name=text``, if the name is among `names`."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals:
        raise ValueError(f"{setting!r} has no value. Write it like sigma=1.5.")
    if key not in names:
        raise checks.unknown("parameter", key, names)
    return key, text


def as_option(backend: str | None, dtype: str | None = None) -> dict[str, Any]:
    """Return the options that were given, and no others, since an override may not take them."""
    options = {"backend": backend, "dtype": dtype}
    return {name: value for name, value in options.items() if value is not None}


def own_step(model: System) -> float | None:
    """Return the step of a network or a field of the gallery. The usual ones would take hours."""
    from rds import models

    steps: dict[type, float] = {
        models.RateNetwork: 0.05,
        models.AllenCahn: 0.01,
        models.KuramotoSivashinsky: 0.05,
    }
    return steps.get(type(model))


def cocycle(
    model: System | rds.Family,
    dt: float | None,
    scheme: str | None,
    backend: str | None,
    usual: float,
    dtype: str | None = None,
) -> rds.Cocycle:
    """Return the cocycle of a model. An SDE's step is `dt`, or else its own, or `usual`."""
    if isinstance(model, rds.Family):
        return cocycle_of_each(
            model, lambda each: cocycle(cast("System", each), dt, scheme, backend, usual, dtype)
        )
    options = as_option(backend, dtype)
    if isinstance(model, rds.ItoSDE | rds.StratonovichSDE):
        default = own_step(model) or max(usual, finest_step(model))
        return model.discretize(default if dt is None else dt, scheme, **options)
    if isinstance(model, rds.RandomODE) and scheme is None:
        return model.flow(dt, **options)
    if scheme is not None or dt is not None:
        raise ValueError(f"{type(model).__name__} is not an SDE. Leave out --dt and --scheme.")
    if isinstance(model, rds.RandomMap):
        return model.cocycle(**options)
    if options:
        raise ValueError(
            f"{type(model).__name__} is a cocycle already. Leave out --{min(options)}."
        )
    return cast(rds.Cocycle, model)


def start(model: System, numbers: list[float] | None) -> rds.Box | list[float]:
    """Return the first state, for which one number may stand for a whole block, or else the box."""
    if numbers is None:
        return box(model)
    if model.space.blocks and len(numbers) == len(model.space.layout.parts):
        return rds.Box(numbers, numbers)
    return numbers


def box(model: System) -> rds.Box:
    """Return where a model's starting points are drawn."""
    return getattr(model, "box", None) or box_about_zero(model.space, _DEFAULT_RADIUS)
