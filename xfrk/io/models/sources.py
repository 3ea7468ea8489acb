"""The further sources' observation sets, as one table of rows and the slices that use each set."""

from typing import Any

import numpy as np
import xarray as xr

from xfrk.cf.field import Field
from xfrk.core.data.observations import Observations
from xfrk.io.models.packing import Arrays, pack, unpack
from xfrk.io.models.specifications import require
from xfrk.lazy.slices import boxed

SOURCES = "sources"
_COLUMNS = ("xy", "value", "noise", "weight", "corners", "time")


def source_parts(field: Field) -> tuple[dict[str, Any], xr.Dataset]:
    """Return the record of a field's sets, and their rows."""
    sets = field.beside
    numbers = {id(one): number for number, one in enumerate(sets)}
    names = list(sets[0].covariates) if sets else []
    each = [
        {name: getattr(one, name) for name in _COLUMNS if getattr(one, name) is not None}
        | {f"covariate{at}": one.covariates[name] for at, name in enumerate(names)}
        for one in sets
    ]
    flat: Arrays = {}
    record = {
        "covariates": names,
        "sources": [one.source for one in sets],
        "shapes": pack("", each, flat),
        "slices": [[numbers[id(one)] for one in own] for own in field.sets.flat],
    }
    return record, xr.Dataset({key: (f"{key}_entry", values) for key, values in flat.items()})


def read_sources(record: dict[str, Any], stored: xr.Dataset, shape: tuple[int, ...]) -> Any:
    """Rebuild the column `rows.BESIDE`, of a shape."""
    flat = {
        str(key): variable.values if variable.dtype.kind == "f" else variable.values.astype(object)
        for key, variable in stored.variables.items()
    }
    sets = []
    unpacked: list[dict[str, Any]] = unpack("", record["shapes"], flat)
    for source, arrays in zip(record["sources"], unpacked, strict=True):
        require(len({len(array) for array in arrays.values()}) == 1, "list of sources")
        require(
            arrays["xy"].shape[1:] == (2,) and np.isfinite(arrays["xy"]).all(), "list of sources"
        )
        covariates = {
            name: arrays.pop(f"covariate{at}") for at, name in enumerate(record["covariates"])
        }
        sets.append(Observations(**arrays, covariates=covariates, source=int(source)))
    column = boxed((), shape)
    for index, numbers in zip(np.ndindex(shape), record["slices"], strict=True):
        column[index] = tuple(sets[number] for number in numbers)
    return column
