"""Lengths and angles, as attributes and as text such as "4km"."""

import re
from typing import Any

from xfrk.core.geometry import KM_PER_DEGREE
from xfrk.errors import InputError, check_positive

_METRES = {
    "m": 1.0, "meter": 1.0, "metre": 1.0,
    "km": 1e3, "kilometer": 1e3, "kilometre": 1e3,
    "cm": 0.01, "ft": 0.3048, "foot": 0.3048, "feet": 0.3048,
    "us_survey_foot": 1200 / 3937, "mi": 1609.344, "mile": 1609.344,
}  # fmt: skip
METRES_PER_DEGREE = 1e3 * KM_PER_DEGREE


def metres_in(units: Any) -> float | None:
    """Return the length of a unit in metres, or None if it is no length."""
    word = str(units).strip().lower().replace(" ", "_")
    return _METRES.get(word, _METRES.get(word.removesuffix("s")) if len(word) > 2 else None)


def is_degrees(units: Any) -> bool:
    """Say whether a unit is some spelling of degrees."""
    return bool(re.match(r"deg|°|arc_?deg", str(units).strip().lower()))


def is_radians(units: Any) -> bool:
    """Say whether a unit is some spelling of radians."""
    return str(units).strip().lower() in ("rad", "radian", "radians")


def split_length(option: str, value: float | str) -> tuple[float, str]:
    """Return the number and the unit, which may be empty, of a length or an angle."""
    if not isinstance(value, str):
        return check_positive(option, value), ""
    found = re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*(\D*?)\s*", value)
    if not found or (found[2] and metres_in(found[2]) is None and not is_degrees(found[2])):
        raise InputError(f'{option}={value!r} is no length. Write it like "4km" or "0.25deg".')
    return check_positive(option, float(found[1])), found[2]


def length_in(option: str, value: float | str, metres: float | None) -> float:
    """Return a length in a unit of so many `metres`. A bare number is in that unit already."""
    number, units = split_length(option, value)
    if not units:
        return number
    if metres is None:
        raise InputError(
            f"{option}={value!r} cannot be converted, because the coordinates have no units. "
            "Give a bare number in their own units, set their units attribute, or pass crs=."
        )
    return number * (metres_in(units) or METRES_PER_DEGREE) / metres
