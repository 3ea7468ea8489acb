"""The results of several variables as one dataset."""

from collections.abc import Collection, Mapping

import xarray as xr

from xfrk.errors import InputError, listing


def _shared_attributes(results: Collection[xr.Dataset]) -> dict[str, str]:
    first, *others = (result.attrs for result in results)
    return {key: text for key, text in first.items() if all(o.get(key) == text for o in others)}


def merged(results: Mapping[str, xr.Dataset], unwanted: Collection[str] = ()) -> xr.Dataset:
    """Join the results of some variables on one target, without some `unwanted` statistics.

    The settings in which they differ become attributes of each variable.
    """
    shared = _shared_attributes(results.values())
    parts = []
    for name, result in results.items():
        part = result.drop_vars(unwanted, errors="ignore").copy()
        own = {key: text for key, text in result.attrs.items() if key not in shared}
        part[name].attrs |= {key: text for key, text in own.items() if key.startswith("xfrk_")}
        if f"{name}_se" in unwanted:
            part[name].attrs.pop("ancillary_variables", None)
        parts.append(part)
    try:
        out = xr.merge(parts, join="exact", compat="override", combine_attrs="override")
    except ValueError:
        raise InputError(
            f"the models of {listing(results)} have different times or other labels. Give the "
            "target those that you want, or fit the models to the same."
        ) from None
    histories = [line for one in parts for line in one.attrs["history"].splitlines()]
    out.attrs = shared | {
        "title": f"{listing(results)} by fixed rank kriging",
        "history": "\n".join(dict.fromkeys(histories)),
    }
    out.encoding = dict(parts[0].encoding)
    return out
