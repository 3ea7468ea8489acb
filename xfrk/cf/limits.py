"""Readings such as "<0.5", which say only that a value lies below a limit of detection."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xfrk.core.options import FitOptions
from xfrk.errors import InputError

BELOW = "xfrk_detection_limits"
"""On a column whose readings below a limit are held as that limit: those limits."""


def _highest_limit(variable: xr.Variable) -> float | None:
    """Return the highest limit that is still among a variable's values, after any selection."""
    limits = np.ravel(variable.attrs.get(BELOW, []))
    return max((float(limit) for limit in limits if (variable == limit).any()), default=None)


def check_detection_limits(ds: xr.Dataset, name: Hashable, options: FitOptions) -> None:
    """Refuse such readings, unless they are of the values and the fit censors them."""
    limit = _highest_limit(ds.variables[name])
    if limit is not None and not (options.family == "censored" and (options.floor or 0) >= limit):
        raise InputError(
            f"{name!r} holds readings such as '<{limit:g}', which are no numbers. Fit them with "
            f'family="censored" and floor={limit:g}, or open the file with missing="<{limit:g}".'
        )
    for key in set(options.variables) & set(ds.variables):
        if (limit := _highest_limit(ds.variables[key])) is not None:
            raise InputError(
                f"{key!r} holds readings such as '<{limit:g}', and needs numbers. Replace them, "
                f'or open the file with missing="<{limit:g}".'
            )
