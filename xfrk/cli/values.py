"""From the text of flags to the library's options."""

import re
from collections.abc import Sequence
from typing import Any

import xarray as xr

from xfrk.cli.flags import InputFlags, ModelFlags
from xfrk.cli.process import OPEN_FILES
from xfrk.core.keywords import OPTIONS
from xfrk.core.trend.formula import Trend
from xfrk.errors import InputError, listing
from xfrk.io.reading.dialect import Dialect
from xfrk.io.reading.roles import Reader
from xfrk.settings import WITH_SETTINGS, name_of, pair


def number_or_text(text: str) -> Any:
    """Return an int or a float if the text is one."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def number_list(flag: str, text: str | None) -> Any:
    """Return numbers separated by commas, or None for no text."""
    values = None if text is None else [number_or_text(word) for word in text.split(",")]
    if any(isinstance(value, str) for value in values or ()):
        raise InputError(f"{flag} takes numbers separated by commas, not {text!r}.")
    return values


def names(text: str | None) -> list[str] | None:
    """Return names separated by commas."""
    return None if text is None else [word.strip() for word in text.split(",")]


def assignments(flag: str, items: Sequence[str] | None) -> dict[str, str]:
    """Return NAME=VALUE items as a mapping, if no name has two values."""
    values: dict[str, str] = {}
    for item in items or ():
        name, equals, value = (part.strip() for part in item.partition("="))
        if not equals:
            raise InputError(f"{flag} takes NAME=VALUE, not {item!r}.")
        if values.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name} more than one value. Keep one.")
    return values


def chunk_sizes(text: str | None) -> Any:
    """Return what `--chunks` means to xarray."""
    if text is None or text == "auto":
        return text
    sizes = (
        {k: number_or_text(v) for k, v in assignments("--chunks", text.split(",")).items()}
        if "=" in text
        else number_or_text(text)
    )
    for size in sizes.values() if isinstance(sizes, dict) else [sizes]:
        if size != "auto" and not (isinstance(size, int) and (size > 0 or size == -1)):
            raise InputError(f"--chunks takes sizes such as time=12,lat=500, not {text!r}.")
    return sizes


def reader(flags: InputFlags) -> Reader:
    """Return the reader that the flags describe."""
    missing = tuple(flags.missing or ())
    dialect = Dialect(
        flags.decimal, flags.day_first, flags.encoding, missing, flags.sheet, flags.layer
    )
    return Reader(dialect, OPEN_FILES)


def trend(text: str | None) -> str | list[str] | None:
    """Return `--trend`. A heading such as "Elev (m)" is no formula, so it is a column's name."""
    if text is not None and re.fullmatch(r"\w[\w .]* [(\[][^()\[\]]+[)\]]", text):
        try:
            Trend.parse(text)
        except InputError:
            return [text]
    return text


def needed_names(variable: str, flags: InputFlags, model: ModelFlags) -> list[str]:
    """Return the variables that the flags name, the main one first."""
    others = [
        *(text for name, text in model.options.items() if OPTIONS[name].names_variable and text),
        *(names(flags.coords) or ()),
    ]
    return [
        variable,
        *Trend.parse(trend(model.options["trend"])).variables,
        *(
            name
            for name in others
            if isinstance(number_or_text(name), str) and name.lower() not in ("true", "false")
        ),
    ]


def _choices(model: ModelFlags) -> dict[str, Any]:
    """Return the covariance and the method, with the settings that flags give them."""
    chosen = [
        name_of(choice) for choice in pair(model.options["covariance"], model.options["method"])
    ]
    settings = {
        "--a-wght": (["sar"], "a_wght", model.a_wght),
        "--nu": (["sar", "matern"], "nu", model.nu),
        "--normalize": (["sar"], "normalize", model.normalize or None),
        "--isotropic": (["sar"], "anisotropy", False if model.isotropic else None),
        "--max-iterations": (["em"], "max_iterations", model.max_iterations),
        "--tolerance": (["em"], "tolerance", model.tolerance),
        "--plain-em": (["em"], "accelerate", False if model.plain_em else None),
        "--bins": (["moments"], "bins", model.bins),
        "--unweighted": (["moments"], "weighted", False if model.unweighted else None),
    }
    given: dict[str, dict[str, Any]] = {name: {} for name in chosen}
    for flag, (owners, key, value) in settings.items():
        if value is not None:
            if not (owner := set(owners) & set(chosen)):
                raise InputError(
                    f"{flag} is for {' or '.join(owners)}, but the model is {' by '.join(chosen)}."
                )
            given[owner.pop()][key] = value
    covariance, method = (
        WITH_SETTINGS[name](**given[name]) if given[name] else name for name in chosen
    )
    if model.options["like"] and not any(given.values()):  # The model's own are the defaults.
        return {}
    return {"covariance": covariance, "method": method}


def _basis(ds: xr.Dataset, flags: InputFlags, model: ModelFlags) -> Any:
    where = {"coords": names(flags.coords), "crs": flags.crs}
    keys = ("knots", "layout", "function", "bandwidth", "domain", "min_observations")
    given = {key: getattr(model, key) for key in keys if getattr(model, key) is not None}
    if model.lattice is not None:
        sizes = number_list("--lattice", model.lattice)
        if given or not 2 <= len(sizes) <= 4:
            raise InputError(
                f"--lattice takes nc,levels[,buffer[,overlap]], and none of: {listing(keys)}."
            )
        return ds.frk.lattice(
            **dict(zip(("nc", "levels", "buffer", "overlap"), sizes, strict=False)), **where
        )
    if model.knots is not None:
        is_counts = set(model.knots) <= set("0123456789, -")
        given["knots"] = (
            number_list("--knots", model.knots) if is_counts else reader(flags).dataset(model.knots)
        )
    if model.domain is not None:
        given["domain"] = (
            ds[model.domain] > 0 if model.domain in ds else number_list("--domain", model.domain)
        )
    return ds.frk.basis(**given, **where) if given else None


def fit_options(ds: xr.Dataset, flags: InputFlags, model: ModelFlags) -> dict[str, Any]:
    """Return the keywords of a fit."""
    given = {
        name: number_or_text(text) if OPTIONS[name].flag_type is float else text
        for name, text in model.options.items()
        if text is not None
    }
    if str(given.get("time")).lower() in ("true", "false"):
        given["time"] = str(given["time"]).lower() == "true"
    if [name.lower() for name in given.get("pool", ())] == ["false"]:
        given["pool"] = False
    fixed = assignments("--fixed", given.get("fixed"))
    return (
        given
        | _choices(model)
        | {
            "trend": trend(model.options["trend"]),
            "basis": _basis(ds, flags, model),
            "fixed": {name: number_list("--fixed", text) for name, text in fixed.items()} or None,
            "coords": names(flags.coords),
            "crs": flags.crs,
        }
    )
