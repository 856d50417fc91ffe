"""From the command line to a model and its cocycle."""

import ast
import inspect
import re
import runpy
import sys
import traceback
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

import rds
from rds import checks
from rds.cli.values import number
from rds.systems.model import Model
from rds.theory.sets import box_about_zero

_MODULE = "rds_model_file"


def gallery() -> dict[str, type]:
    """Return the models that ship, by their names on the command line."""
    from rds import models

    names = {re.sub(r"(?<=.)(?=[A-Z])", "-", name).lower(): name for name in models.__all__}
    return {spelling: getattr(models, name) for spelling, name in names.items()}


def find(name: str) -> type:
    """Return the class of a model in the gallery, or of ``path/to/file.py:ClassName``."""
    if name.endswith(".py") or ":" in name:
        return _load(*(name.rsplit(":", 1) if not name.endswith(".py") else (name, "")))
    for spelling, kind in gallery().items():
        if re.sub("[-_]", "", name.lower()) == spelling.replace("-", ""):
            return kind
    raise ValueError(f"{checks.unknown('model', name, gallery())} For your own: file.py:ClassName.")


def _load(file: str, name: str) -> type:
    path = Path(file).expanduser()
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Write path/to/file.py:ClassName.")
    # As for a script, its neighbours can be imported.
    sys.path.append(str(path.resolve().parent))
    try:
        defined = runpy.run_path(str(path), run_name=_MODULE)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        places = [f", line {f.lineno} ({f.line})" for f in frames if f.filename == str(path)]
        raise ValueError(
            f"{path}{''.join(places[-1:])}: {type(error).__name__}: {error}"
        ) from error
    kinds = {
        key: kind
        for key, kind in defined.items()
        if isinstance(kind, type) and issubclass(kind, Model | rds.Cocycle)
    }
    own = [key for key, kind in kinds.items() if kind.__module__ == _MODULE]
    if not name and len(own) != 1:
        raise ValueError(
            f"Name the class, as in {path}:ClassName. Its models: {', '.join(own) or 'none'}."
        )
    if name and name not in kinds:
        raise checks.unknown(f"model in {path}:", name, own)
    return kinds[name or own[0]]


def build(name: str, settings: Sequence[str]) -> Any:
    """Return the model `name`, with parameters from texts such as ``sigma=1.5``."""
    kind, values = find(name), {}
    for setting in settings:
        key, text = split_setting(setting, inspect.signature(kind).parameters)
        if key in values:
            raise ValueError(f"{key} is set twice. Keep one.")
        try:
            values[key] = _value(text, inspect.signature(kind).parameters[key].default)
        except ValueError as error:
            raise ValueError(f"--set {setting}: {error}") from None
    return kind(**values)


def _value(text: str, default: Any) -> Any:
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


def cocycle(model: Any, dt: float | None, scheme: str | None, usual: float) -> rds.Cocycle:
    """Return the cocycle of a model. An SDE's step is `dt`, or else `usual`."""
    if isinstance(model, rds.ItoSDE | rds.StratonovichSDE):
        return model.discretize(usual if dt is None else dt, scheme)
    if isinstance(model, rds.RandomODE) and scheme is None:
        return model.flow(dt)
    if scheme is not None or dt is not None:
        raise ValueError(f"{type(model).__name__} is not an SDE. Leave out --dt and --scheme.")
    phi: rds.Cocycle = model.cocycle() if isinstance(model, rds.RandomMap) else model
    return phi


def box(model: Any) -> rds.Box:
    """Return where a model's starting points are drawn."""
    return getattr(model, "box", None) or box_about_zero(model.space, 2)
