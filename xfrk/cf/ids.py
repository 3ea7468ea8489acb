"""Finding the variable that names a dataset's places."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

# Tried in turn on the whole name in lower case.
_NAMES = (
    r"((stations?|stn|sta|site|gauge|sensor|buoy|platform|wmo|wigos|icao)[ _]?)?"
    r"(id|ident(ifier)?|code|no|nr|num(ber)?)|stations?|stn|staid|site|gauge|sensor|wmo|icao",
    r".*[ _](id|code)|geoid|fips|zip|postcode",
)


def is_id(name: Hashable) -> bool:
    """Say whether a name is that of a column of ids."""
    return any(re.fullmatch(pattern, str(name).lower()) for pattern in _NAMES)


def as_text(labels: xr.Variable) -> list[str]:
    """Return ids as text, with "" for none, so that 7, 7.0 and b"7" are one."""

    def spelt(label: object) -> str:
        if isinstance(label, bytes):
            return label.decode(errors="replace").strip()
        if isinstance(label, float):
            return "" if np.isnan(label) else f"{label:.15g}"
        return "" if pd.isna(label) else str(label).strip()

    return [spelt(label) for label in labels.values.ravel().tolist()]


def id_variable(ds: xr.Dataset, dim: Hashable) -> Hashable | None:
    """Return the name of the ids along a dimension of places, if there are any."""
    along = {
        name: variable
        for name, variable in ds.variables.items()
        if variable.dims == (dim,) and variable.dtype.kind in "OUSfiu" and variable.chunks is None
    }
    marked = [name for name, variable in along.items() if "cf_role" in variable.attrs]
    named = [name for name in along if re.fullmatch(_NAMES[0], str(name).lower())]
    is_labelled = dim in along and along[dim].dtype.kind in "OUS"
    # Text is more surely an id than numbers, which may only count the rows.
    named.sort(key=lambda name: (along[name].dtype.kind not in "OUS", name == dim))
    return next(iter([*marked, *([dim] if is_labelled else []), *named]), None)
