"""Lengths, angles and a few other units, as attributes and as text such as "4km"."""

import math
import re
from typing import Any

from xfrk.core.geometry import KM_PER_DEGREE
from xfrk.errors import InputError, check_positive

_METRES = {
    "m": 1.0, "meter": 1.0, "metre": 1.0, "ft": 0.3048, "foot": 0.3048, "feet": 0.3048,
    "international_foot": 0.3048, "international_feet": 0.3048, "yd": 0.9144, "yard": 0.9144,
    "inch": 0.0254, "inche": 0.0254, "mi": 1609.344, "mile": 1609.344, "statute_mile": 1609.344,
    "nmi": 1852.0, "nmile": 1852.0, "nautical_mile": 1852.0,
    **dict.fromkeys(
        "us_survey_foot us_survey_feet survey_foot us_foot us_feet foot_us ftus us_ft".split(),
        1200 / 3937,
    ),
}  # fmt: skip
_DEGREES = {
    "rad": math.degrees(1), "radian": math.degrees(1), "grad": 0.9, "gon": 0.9, "degree": 1.0,
    **dict.fromkeys("arcmin arcminute arc_minute angular_minute".split(), 1 / 60),
    **dict.fromkeys("arcsec arcsecond arc_second angular_second".split(), 1 / 3600),
}  # fmt: skip
_SECONDS = {
    "s": 1.0, "sec": 1.0, "second": 1.0, "nanosecond": 1e-9, "min": 60.0, "minute": 60.0,
    "h": 3600.0, "hr": 3600.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0, "week": 604800.0,
}  # fmt: skip
_PASCALS = {"pa": 1.0, "pascal": 1.0, "bar": 1e5, "mb": 100.0}
# Kelvins in one degree, and at zero degrees.
_TEMPERATURES = {
    r"k|kelvins?|(deg(rees?)?|°)_?k(elvin)?": (1.0, 0.0),
    r"celsius|(deg(rees?)?|°|º)_?c(elsius)?": (1.0, 273.15),
    r"fahrenheit|(deg(rees?)?|°|º)_?f(ahrenheit)?": (5 / 9, 459.67 * 5 / 9),
}
_PREFIXES = {
    "": 1.0, "kilo": 1e3, "k": 1e3, "hecto": 100.0, "h": 100.0, "deca": 10.0, "da": 10.0,
    "deci": 0.1, "d": 0.1, "centi": 0.01, "c": 0.01, "milli": 1e-3, "m": 1e-3, "mega": 1e6,
    "micro": 1e-6, "u": 1e-6, "µ": 1e-6, "μ": 1e-6,
}  # fmt: skip
_DEGREE = r"(?:(?:decimal_|arc_?|angular_)?deg(?:rees?|s)?\.?|°|º)"
_COMPASS = {"e": (0, 1), "w": (0, -1), "n": (1, 1), "s": (1, -1)}
METRES_PER_DEGREE = 1e3 * KM_PER_DEGREE


def _spelling(units: Any) -> str:
    text = units.decode(errors="replace") if isinstance(units, bytes) else str(units)
    return re.sub(r"\s+|(?<=[a-z])-(?=[a-z])", "_", text.strip().replace("Mm", "megam").lower())


def _size(units: Any, table: dict[str, float]) -> float | None:
    """Return the size of a unit that may have a factor and a prefix, as in "100 km"."""
    found = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?)?[_*]*(.*)", _spelling(units), re.DOTALL)
    assert found is not None
    for word in (found[2], found[2].removesuffix("s") if len(found[2]) > 2 else ""):
        for prefix, factor in _PREFIXES.items():
            if word.startswith(prefix) and (size := table.get(word.removeprefix(prefix))):
                return float(found[1] or 1) * factor * size or None
    return None


def metres_in(units: Any) -> float | None:
    """Return the length of a unit in metres, or None if it is no length."""
    return _size(units, _METRES)


def _kelvins(units: Any) -> tuple[float, float] | None:
    spelling = _spelling(units)
    return next(
        (v for pattern, v in _TEMPERATURES.items() if re.fullmatch(pattern, spelling)), None
    )


def converted(values: Any, units: Any, wanted: Any) -> Any:
    """Return lengths, durations, pressures or temperatures in other units; else None."""
    for table in (_METRES, _SECONDS, _PASCALS):
        if (size := _size(units, table)) and (wanted_size := _size(wanted, table)):
            return values * (size / wanted_size)
    if (source := _kelvins(units)) and (target := _kelvins(wanted)):
        return (values * source[0] + (source[1] - target[1])) / target[0]
    return None


def compass_of(units: Any) -> tuple[int, int] | None:
    """Return the axis, east (0) or north (1), and the sign of a unit such as degrees_west."""
    found = re.fullmatch(rf"{_DEGREE}_?(east|west|north|south|[ewns])", _spelling(units))
    return _COMPASS[found[1][0]] if found and not is_plain_degrees(units) else None


def is_plain_degrees(units: Any) -> bool:
    """Say whether a unit is degrees of angle with no point of the compass."""
    return bool(re.fullmatch(rf"{_DEGREE}(_?(true|t|lon\w*|lat\w*))?", _spelling(units)))


def is_degrees(units: Any) -> bool:
    """Say whether a unit is some spelling of degrees of angle."""
    return is_plain_degrees(units) or compass_of(units) is not None


def degrees_in(units: Any) -> float | None:
    """Return the size of a unit in degrees, negative for west and south; None if it is no angle."""
    if compass := compass_of(units):
        return compass[1]
    return 1.0 if is_plain_degrees(units) else _size(units, _DEGREES)


def is_stated(units: Any) -> bool:
    """Say whether a units attribute says anything."""
    return _spelling(units) not in ("", "1", "none", "unknown", "-")


def split_length(option: str, value: float | str) -> tuple[float, str]:
    """Return the number and the unit, which may be empty, of a length or an angle."""
    if not isinstance(value, str):
        return check_positive(option, value), ""
    found = re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*(\D*?)\s*", value)
    if not found or (found[2] and metres_in(found[2]) is None and not degrees_in(found[2])):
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
    return number * (metres_in(units) or METRES_PER_DEGREE * abs(degrees_in(units) or 1)) / metres
