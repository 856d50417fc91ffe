"""Results as netCDF files, which plain xarray opens too."""

import contextlib
import hashlib
import io
import json
import re
import sys
import unicodedata
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import attrs
import numpy as np

from rds._support.files import PathLike, atomic
from rds._support.parameters import Record
from rds.results import curves, estimates, events, grids, passages, resonances, sets
from rds.results.base import AXES, ERROR_FIELDS, Result, dimensions
from rds.results.combinations import Term
from rds.results.pairing import Pairing
from rds.results.tables import unused, write_csv
from rds.theory.runs.provenance import recorded_space, to_json
from rds.version import VERSION

if TYPE_CHECKING:
    import xarray

#: A result, a sweep or an orbit.
Savable: TypeAlias = "Result | xarray.Dataset | xarray.DataArray"

_Result = TypeVar("_Result", bound=Result)

#: Raise this when the layout changes, and teach `read` to read the older ones.
FORMAT = 2
#: The first bytes of every netCDF-4 file.
_SIGNATURE = b"\x89HDF"
#: The last line of a file is this, and the SHA-256 of all the bytes before it.
_SEAL_START = b"\nrds sha256 "
_SEAL_LENGTH = len(_SEAL_START) + 2 * hashlib.sha256().digest_size + 1
#: What netCDF cannot hold in any text, and what it cannot hold in a name.
_NOT_IN_TEXT = re.compile(r"[\x00\ud800-\udfff]")
_NOT_IN_NAME = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff/]| \Z|_nc4(?=_non_coord_)")
#: A name starts with a letter, a digit, an underscore or anything beyond ASCII.
_START_OF_NAME = re.compile(r"[\w\x80-\U0010ffff]")
#: netCDF-C takes 256 bytes, with a prefix of its own. A longer name keeps its start, and a digest.
_LONGEST_NAME, _KEPT_OF_NAME, _DIGEST_LENGTH = 230, 200, 16
#: Under this name xarray lists the coordinates in a file, so nothing else may have it.
_LIST_OF_COORDINATES = "coordinates"

_KINDS = {
    name: kind
    for module in (curves, estimates, events, grids, passages, resonances, sets)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, Result) and kind.__module__ == module.__name__
    if not name.startswith("_")
}


def save(result: Savable, path: PathLike) -> None:
    """Write a result, a sweep or an orbit to a netCDF file, or its main table to a CSV file.

    A netCDF file holds every field, and the provenance: the model, its parameters, the scheme, the
    step and the seed. `load` gives the result back whole, and plain xarray opens the file too.

    Parameters
    ----------
    result : Result, xarray.Dataset or xarray.DataArray
        What to write: the result of an analysis, the dataset of a `sweep`, or an orbit.
    path : str or path
        The file. A name that ends in ``.csv`` gives a table, which cannot be loaded back. Any other
        gives netCDF-4, for which ``.nc`` is usual. A file that is already there is replaced, but
        only once the new one is complete.

    Raises
    ------
    TypeError
        If `result` is none of those, as when the arguments are swapped.
    OSError
        If the disk is full. Also if an old file cannot be replaced, and the new one is then kept
        under the name that the error gives.

    See Also
    --------
    rds.load : Read the file back.

    Examples
    --------
    >>> import pathlib
    >>> import tempfile
    >>> import rds
    >>> phi = rds.models.OrnsteinUhlenbeck().discretize(0.05)
    >>> spectrum = rds.lyapunov_spectrum(phi, 0, time=10)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "spectrum.nc")
    ...     rds.save(spectrum, path)
    ...     loaded = rds.load(path)
    >>> loaded.value.round(1), loaded.provenance["model"]
    (array([-1.]), 'OrnsteinUhlenbeck')
    """
    if Path(path).suffix.lower() == ".csv":
        write_csv(_as_dataset(result)[1], path)
        return
    content = encoded(result)
    with atomic(path) as temporary:
        temporary.write_bytes(content)


def encoded(result: Savable) -> memoryview:
    """Return the bytes of the netCDF file of `result`."""
    kind, dataset = _as_dataset(result)
    dataset = _storable(dataset).assign_attrs(rds_format=FORMAT, rds_kind=kind, rds_version=VERSION)
    checksums = {
        name: {"fletcher32": True}
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "fiu" and variable.ndim and variable.size
    }
    # HDF5 crashes the process if a write fails, so it never sees the disk.
    image = io.BytesIO()
    with _without_cluster():
        dataset.to_netcdf(image, engine="h5netcdf", encoding=checksums)
    image.seek(0, io.SEEK_END)
    image.write(_seal(image.getbuffer()))
    return image.getbuffer()


def _as_dataset(result: Savable) -> tuple[str, "xarray.Dataset"]:
    """Return the kind that a file records, and its content."""
    import xarray

    if isinstance(result, Result):
        dataset = result.to_xarray()
        if record := _pairing_record(result):
            dataset.attrs["rds_pairing"] = to_json(record)
        return type(result).__name__, dataset
    if isinstance(result, xarray.DataArray):
        dataset = result.to_dataset(name=result.name or "value")
        return "DataArray", dataset.assign_attrs(result.attrs)
    if isinstance(result, xarray.Dataset):
        return "Dataset", result
    raise TypeError(
        f"Cannot save {result!r:.80}. Pass a result, a sweep or an orbit, then a path. Save "
        "several results, as of a family, one by one, or gather them by rds.sweep."
    )


def _seal(content: memoryview) -> bytes:
    """Return the line that follows `content`, since HDF5 has no checksum for text.

    Readers never look there, and a program that edits the file through HDF5 cuts it off.
    """
    return _SEAL_START + hashlib.sha256(content).hexdigest().encode() + b"\n"


def _without_cluster() -> contextlib.AbstractContextManager[object]:
    """Hide a Dask client from xarray, which would ask its scheduler to lock a file in memory."""
    if (dask := sys.modules.get("dask")) is None:
        return contextlib.nullcontext()
    return cast("contextlib.AbstractContextManager[object]", dask.config.set(scheduler="sync"))


def _storable(dataset: "xarray.Dataset") -> "xarray.Dataset":
    """Return a copy with names and text that netCDF can hold, and a note of the true names."""
    keys = [*dataset.attrs, *(key for each in dataset.variables.values() for key in each.attrs)]
    names = dict.fromkeys([*dataset.variables, *dataset.dims, *keys])
    stored: dict[Hashable, str] = {}
    for name in names:
        # The coordinates that are no dimension are listed in the file with spaces between them.
        is_listed = name in dataset.coords and name not in dataset.dims
        if not isinstance(name, str):
            continue
        if (legal := _legal(name, is_listed=is_listed)) != name or name == _LIST_OF_COORDINATES:
            stored[name] = unused(legal, {*names, *stored.values()})
    dataset = _renamed(dataset.drop_encoding(), stored)
    for name, variable in dict(dataset.variables).items():
        # Not every pairing of xarray and pandas can write text that is held as objects.
        if variable.dtype.kind in "OU" and all(isinstance(t, str) for t in variable.values.flat):
            texts = np.array([_escaped(text) for text in variable.values.flat], dtype=str)
            dataset[name] = variable.copy(data=texts.reshape(variable.shape))
    for described in (dataset.attrs, *(each.attrs for each in dataset.variables.values())):
        for key, value in described.items():
            if isinstance(value, str):
                described[key] = _escaped(value)
    if stored:
        dataset.attrs["rds_names"] = json.dumps({new: old for old, new in stored.items()})
    return dataset


def _legal(name: str, *, is_listed: bool) -> str:
    """Return `name`, or one like it that netCDF-C accepts."""
    name = _NOT_IN_NAME.sub("_", unicodedata.normalize("NFC", name))
    name = re.sub(r"\s", "_", name) if is_listed else name
    name = name if _START_OF_NAME.match(name) else f"_{name}"
    if len(whole := name.encode()) <= _LONGEST_NAME:
        return name
    digest = hashlib.sha256(whole).hexdigest()[:_DIGEST_LENGTH]
    return f"{whole[:_KEPT_OF_NAME].decode(errors='ignore')}_{digest}"


def _renamed(dataset: "xarray.Dataset", names: Mapping[Any, str]) -> "xarray.Dataset":
    """Return a copy with other `names` for its variables, dimensions and attributes."""
    present = {*dataset.variables, *dataset.dims}
    dataset = dataset.rename({name: names[name] for name in names if name in present})
    dataset.attrs = {names.get(key, key): value for key, value in dataset.attrs.items()}
    for each in dataset.variables.values():
        each.attrs = {names.get(key, key): value for key, value in each.attrs.items()}
    return dataset


def _escaped(text: str) -> str:
    return _NOT_IN_TEXT.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def read(path: PathLike) -> Savable:
    """Read what `save` wrote. No code in it is run."""
    path = Path(path).expanduser()
    with path.open("rb") as file:
        # A foreign file may be of any size.
        if file.read(len(_SIGNATURE)) != _SIGNATURE:
            raise ValueError(f"{path} is empty, or is not a netCDF-4 file written by rds.save.")
    return decoded(path.read_bytes(), str(path))


def decoded(content: bytes, source: str) -> Savable:
    """Return what `encoded` was given. Messages call it by its `source`."""
    import xarray

    # HDF5 can loop for ever on a damaged file, so the seal is checked first.
    last = content[-_SEAL_LENGTH:]
    if last.startswith(_SEAL_START) and last != _seal(memoryview(content)[:-_SEAL_LENGTH]):
        raise ValueError(
            f"{source} is truncated or damaged: its bytes are not those that were saved. "
            "Copy or compute it again."
        )
    try:
        dataset = xarray.load_dataset(
            io.BytesIO(content), engine="h5netcdf", decode_times=False, decode_timedelta=False
        )
    except Exception as error:
        # HDF5 and the layers above it meet damage with errors of every kind.
        raise ValueError(
            f"{source} is truncated or damaged ({error}). Copy or compute it again."
        ) from error
    written = dataset.attrs.pop("rds_format", None)
    kind = dataset.attrs.pop("rds_kind", None)
    version = dataset.attrs.pop("rds_version", None)
    if written is None:
        raise ValueError(f"{source} was not written by rds.save. Open it with xarray.open_dataset.")
    if str(written) not in map(str, range(1, FORMAT + 1)) or kind not in (
        *_KINDS,
        "Dataset",
        "DataArray",
    ):
        raise ValueError(
            f"{source} holds a {kind} in format {written}, from rds {version}. "
            f"This is rds {VERSION}, "
            f"which reads formats up to {FORMAT}: upgrade to a newer version."
        )
    try:
        names = json.loads(dataset.attrs.pop("rds_names", "{}"))
        dataset = _renamed(dataset, names)
        if kind == "DataArray":
            return next(iter(dataset.data_vars.values()))
        return dataset if kind == "Dataset" else _rebuild(_KINDS[kind], dataset, int(written))
    except (KeyError, TypeError, ValueError, StopIteration) as error:
        raise ValueError(
            f"{source} is not a whole {kind} ({error!r}). If it was edited, open it with xarray."
        ) from error


def _rebuild(kind: type[Result], dataset: "xarray.Dataset", file_format: int) -> Result:
    """Return the result of which `dataset` is the ``to_xarray()``."""
    values = json.loads(dataset.attrs["rds_fields"])
    numeric = dimensions(kind)
    if file_format == 1 and "stderr" in numeric:
        numeric = {name: dims for name, dims in numeric.items() if name not in ERROR_FIELDS}
        values["error"] = np.full(dataset["stderr"].shape, np.nan)
    for field in attrs.fields(kind):
        name = values.get("x_name") if field.name == "x" else AXES.get(field.name, field.name)
        if field.name in numeric and (name in dataset or field.default is not None):
            values[field.name] = dataset[name].values
    if "space" in values:
        values["space"] = recorded_space(values["space"])
    result = kind(**values, provenance=json.loads(dataset.attrs["provenance"]))
    return _with_pairing(result, json.loads(dataset.attrs.get("rds_pairing", "{}")))


def _pairing_record(result: object) -> Record:
    """Return what a `result` needs beside its arguments, to be combined with others."""
    if pairing := getattr(result, "_pairing", None):
        return {"pairing": pairing._asdict()}
    names = [field.name for field in attrs.fields(estimates.Estimate) if field.init]
    terms = [
        (weight, {name: getattr(estimate, name) for name in names}, _pairing_record(estimate))
        for weight, estimate in getattr(result, "_terms", ())
    ]
    return {"terms": terms} if terms else {}


def _with_pairing(result: _Result, record: Record) -> _Result:
    """Return a new `result`, with that of which this is the `_pairing_record`."""
    if "pairing" in record:
        object.__setattr__(result, "_pairing", Pairing.of_record(record["pairing"]))
    if "terms" in record:
        terms = (
            Term(weight, _with_pairing(estimates.Estimate(**arguments), inner))
            for weight, arguments, inner in record["terms"]
        )
        object.__setattr__(result, "_terms", tuple(terms))
    return result
