"""Refuse names and labels that a netCDF file cannot hold, before any work is lost to them."""

import re

from rds.sweeps.cells import Outcome

#: A null ends a text in HDF5, and UTF-8 has no surrogates.
_UNWRITABLE = re.compile("[\0\ud800-\udfff]")


def check_name(name: object, where: str) -> None:
    """Refuse what cannot name a variable or a dimension."""
    if not isinstance(name, str) or name in ("", ".") or "/" in name or _UNWRITABLE.search(name):
        raise ValueError(
            f"A netCDF file cannot hold the name {name!r}, which is in {where}. Choose a text "
            "without '/' or a null character, such as 'dx_dt'."
        )


def check_label(label: object, dimension: str) -> None:
    """Refuse a text that cannot be a value of a coordinate."""
    if isinstance(label, str) and _UNWRITABLE.search(label):
        raise ValueError(
            f"A netCDF file cannot hold the value {label!r} of {dimension}. Choose a text without "
            "null characters or surrogates."
        )


def check_names(outcome: Outcome) -> None:
    """Refuse a cell's result if the sweep could not be saved with it."""
    for name, (dims, _) in outcome.variables.items():
        for each in (name, *dims):
            check_name(each, "the result of the analysis")
    for dimension, labels in outcome.labels.items():
        for label in labels:
            check_label(label, dimension)
