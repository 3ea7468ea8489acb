"""Values that their own quality flag calls bad. Which to drop is for the user to say."""

import re
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from xfrk.cf.missing import numeric
from xfrk.cf.roles import named_in
from xfrk.core.arrays import Array, Bools
from xfrk.errors import listing, warn

_FLAG_NAME = re.compile(r"qual|flag|(^|[\W_])(qc|qa|dqf|qf)([\W_]|$)", re.IGNORECASE)
_BAD = re.compile(
    r"(?!not?_)(.*[\W_])?(bad|worst|invalid|fail\w*|reject\w*|erroneous|faulty|wrong|suspect\w*"
    r"|suspicious|doubtful|poor|unusable)([\W_].*)?",
    re.IGNORECASE,
)
# Argo's files describe their flags only by naming this table.
_ARGO = "argo reference table 2"
_ARGO_BAD = {"3": "probably bad", "4": "bad"}
# Of more values than this, only the first are looked at.
_MOST_VALUES = 2_000_000


def _flags_of(ds: xr.Dataset, name: Hashable) -> Iterator[Hashable]:
    """Yield the variables that may be a variable's quality flags, and are no other's."""
    own = named_in(ds.variables[name], "ancillary_variables")
    linked = {word for v in ds.variables.values() for word in named_in(v, "ancillary_variables")}
    for key, variable in ds.variables.items():
        if key == name or not variable.ndim or not set(variable.dims) <= set(ds[name].dims):
            continue
        subject = _FLAG_NAME.sub("", str(key)).strip("_ -")
        is_anothers = key in linked or (subject in ds.variables and subject != name)
        if key in own or (_FLAG_NAME.search(str(key)) and not is_anothers):
            yield key


def _bad_marks(flags: xr.Variable, codes: Array) -> dict[str, Bools]:
    """Return, for each meaning that is bad, where some codes of the flags have it."""
    meanings = str(flags.attrs.get("flag_meanings", "")).split()
    if codes.dtype.kind in "OUS":
        where, distinct = pd.factorize(codes.ravel())
        words = [w.decode(errors="replace") if isinstance(w, bytes) else str(w) for w in distinct]
        if _ARGO in str(flags.attrs.get("conventions")).lower():
            words = [_ARGO_BAD.get(word, "") for word in words]
        return {
            w: where.reshape(codes.shape) == at for at, w in enumerate(words) if _BAD.fullmatch(w)
        }
    values = np.ravel(flags.attrs.get("flag_values", flags.attrs.get("flag_masks", [])))
    masks = np.ravel(flags.attrs.get("flag_masks", [-1] * len(values)))
    if (
        codes.dtype.kind not in "fiu"
        or values.dtype.kind not in "fiu"
        or masks.dtype.kind not in "fiu"
    ):
        return {}
    whole = np.nan_to_num(codes).astype(np.int64)
    return {
        meaning: (whole & int(mask) == int(value)) & np.isfinite(codes)
        for meaning, value, mask in zip(meanings, values, masks, strict=False)
        if _BAD.fullmatch(meaning)
    }


def _first_part(variable: xr.Variable) -> dict[Hashable, slice]:
    """Return the indexers of a variable's first values, up to `_MOST_VALUES` or so."""
    part = {}
    size = variable.size
    for dim, length in variable.sizes.items():
        kept = min(length, max(_MOST_VALUES * length // max(size, 1), 1))
        part[dim] = slice(kept)
        size = size // length * kept
    return part


def warn_of_bad_quality(ds: xr.Dataset, name: Hashable, owner: str = "") -> None:
    """Warn if values are being fitted that a quality flag beside them calls bad."""
    for key in _flags_of(ds, name):
        flags = ds.variables[key]
        if flags.dtype.kind not in "OUS" and "flag_meanings" not in flags.attrs:
            continue
        part = _first_part(ds.variables[name])
        values = numeric(ds.variables[name].isel(part), name, use_valid_range=False)
        codes = flags.isel(part, missing_dims="ignore").set_dims(values.sizes).values
        if not (marks := _bad_marks(flags, codes)):
            continue
        is_known = np.isfinite(values.values)
        if found := {
            meaning: one & is_known for meaning, one in marks.items() if np.any(one & is_known)
        }:
            share = np.any(list(found.values()), axis=0).sum() / is_known.sum()
            warn(
                f"{key!r}{owner} marks {share:.1%} of the values of {name!r} as {listing(found)}, "
                f"and they are being fitted. To leave them out, select the good values of {key!r}."
            )
