"""Results as CF datasets: the target's coordinates, and honest metadata for each variable."""

import re
from collections.abc import Hashable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xfrk.cf.roles import named_in
from xfrk.cf.time.datetimes import holds_dates
from xfrk.version import __version__

_CONVENTIONS = "CF-1.8"
# These describe one file's layout, and another format or another shape would refuse them.
_STALE_ENCODING = (
    "coordinates chunksizes preferred_chunks chunks shards compressor compressors filters "
    "serializer fill_value recalled"
).split()
# Attributes whose words name other variables; a word that ends in a colon is a term.
_LINKS = (
    "ancillary_variables bounds cell_measures climatology coordinates formula_terms geometry "
    "grid_mapping location_index_set mesh"
).split()


def _is_stored_too_wide(encoding: Mapping[Hashable, Any]) -> bool:
    """Say whether dates would be written as 64-bit integers, which CF 1.8 lacks, to no purpose."""
    if "dtype" not in encoding:
        return True
    needs_all_digits = str(encoding.get("units")).startswith(("nano", "micro"))
    return np.dtype(encoding["dtype"]) == np.int64 and not needs_all_digits


def frame_of(
    ds: xr.Dataset,
    dims: Sequence[Hashable],
    positions: Sequence[Hashable],
    mapping: Hashable | None,
) -> xr.Dataset:
    """Return a copy of the coordinates that lie on `dims`, their bounds and the grid mapping."""
    coords = [key for key in (*ds.coords, *positions) if set(ds[key].dims) <= set(dims)]
    bounds = [
        word
        for key in coords
        for link in ("bounds", "climatology")
        for word in named_in(ds.variables[key], link)
    ]
    kept = {*coords, *bounds, mapping}
    frame = ds.drop_vars([key for key in ds.variables if key not in kept])
    frame = frame.set_coords(list(positions)).copy(deep=True)
    frame.attrs = {"history": str(ds.attrs["history"])} if "history" in ds.attrs else {}
    frame.encoding = {"positions": tuple(positions)}  # For plots, which must not guess again.
    for key, variable in frame.variables.items():
        if variable.chunks is None:
            variable.load()  # So that the result outlives the file that it came from.
        encoding = variable.encoding
        for stale in _STALE_ENCODING:
            encoding.pop(stale, None)
        if key in frame.dims or key in bounds or "_FillValue" not in encoding:
            if key in frame.dims or key in bounds:
                encoding.pop("missing_value", None)
            if "_FillValue" not in variable.attrs and "missing_value" not in encoding:
                encoding["_FillValue"] = None
        if holds_dates(variable) and _is_stored_too_wide(encoding):
            encoding["dtype"] = np.dtype(float)
        if key not in frame.coords:
            encoding["coordinates"] = None
    return frame


def value_attrs(name: str, source: Mapping[str, Any], kind: str = "") -> dict[str, Any]:
    """Return the attributes of a variable's values, or of its `kind` of statistic."""
    attrs = dict(source)
    label = attrs.get("long_name") or attrs.get("standard_name", name).replace("_", " ")
    attrs["long_name"] = f"{kind} of {label}" if kind else label
    standard = attrs.get("standard_name", "")
    if kind == "standard error" and standard:
        attrs["standard_name"] = f"{standard} standard_error"
        if " " in standard:  # It has a modifier already, and CF allows one.
            del attrs["standard_name"]
    return attrs


def _prune(out: xr.Dataset) -> None:
    """Drop the attributes, or the cell methods, that name a variable which is absent."""
    for variable in out.variables.values():
        for link in _LINKS:
            names = [word for word in named_in(variable, link) if not word.endswith(":")]
            if not set(names) <= set(out.variables):
                variable.attrs.pop(link, None)
                variable.encoding.pop(link, None)
        if "cell_methods" in variable.attrs:
            known = {
                *out.variables,
                *out.dims,
                "area",
                "time",
                "latitude",
                "longitude",
                "realization",
            }
            methods = split_methods(variable.attrs.pop("cell_methods"))
            if kept := [str(method) for method in methods if set(method.names) <= known]:
                variable.attrs["cell_methods"] = " ".join(kept)


class CellMethod(NamedTuple):
    """An entry of cell_methods: what it is over, the method, and words such as "where land"."""

    names: tuple[str, ...]
    method: str
    qualifier: str = ""

    def __str__(self) -> str:
        return " ".join([*(f"{name}:" for name in self.names), self.method, self.qualifier]).strip()


def split_methods(cell_methods: Any) -> list[CellMethod]:
    """Return the entries of a cell_methods attribute."""
    entries = re.findall(
        r"((?:[^\s:()]+:\s*)+)(\w*)((?:\([^)]*\)|\s|[^\s:()]+(?=[\s(]|$))*)", str(cell_methods)
    )
    return [
        CellMethod(tuple(re.findall(r"[^\s:]+", names)), method, qualifier.strip())
        for names, method, qualifier in entries
    ]


def flag(dims: Sequence[Hashable], marks: Any, label: str, meanings: str) -> xr.Variable:
    """Return a variable of small whole numbers, or of truth values, with CF's flag attributes."""
    values = np.arange(len(meanings.split()), dtype=np.int8)
    return xr.Variable(
        dims, marks, {"long_name": label, "flag_values": values, "flag_meanings": meanings}
    )


def result(
    frame: xr.Dataset,
    mapping: Hashable | None,
    variables: Mapping[str, xr.Variable],
    action: str,
    settings: Mapping[str, Any],
) -> xr.Dataset:
    """Put variables on a frame. The first is the main one, and the rest are ancillary to it."""
    main, *others = variables
    if ancillary := [
        key
        for key in others
        if set(variables[key].dims) == set(variables[main].dims) and " " not in key
    ]:
        variables[main].attrs["ancillary_variables"] = " ".join(ancillary)
    for variable in variables.values():
        if mapping in frame.variables and variable.ndim:
            # xarray keeps the link in the encoding when the mapping is a coordinate.
            (variable.encoding if mapping in frame.coords else variable.attrs)["grid_mapping"] = (
                mapping
            )
    out = frame.drop_vars(list(variables), errors="ignore").copy().assign(variables)
    entry = f"{datetime.now(UTC):%Y-%m-%d}: xfrk {__version__} {action}"
    out.attrs = {
        "Conventions": _CONVENTIONS,
        "title": f"{main} by fixed rank kriging",
        "source": f"xfrk {__version__}",
        "history": "\n".join(filter(None, [frame.attrs.get("history"), entry])),
        **{f"xfrk_{key}": value for key, value in settings.items()},
    }
    out = out[[*variables, *(key for key in out.variables if key not in variables)]]
    out.encoding = dict(frame.encoding)
    _prune(out)
    return out
