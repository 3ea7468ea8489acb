"""The one answer to whether two units are the same, and how to convert: UDUNITS decides.

Its library is slow to load, so it is asked only when two spellings differ.
"""

import functools
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from xfrk.core.geometry import KM_PER_DEGREE
from xfrk.errors import InputError, check_positive

METRES_PER_DEGREE = 1e3 * KM_PER_DEGREE

_DEGREE = r"(?:(?:decimal_|arc_?|angular_)?deg(?:rees?|s)?\.?|°|º)"
_COMPASS = {"e": (0, 1), "w": (0, -1), "n": (1, 1), "s": (1, -1)}
# Spellings in real files that UDUNITS lacks, or reads as something else: to it "C" is a coulomb,
# "mb" a millibarn and "nmi" a nanomile. They are tried on the whole of `_spelling`.
_USAGE = {
    rf"({_DEGREE}_?)?(c|celsius|centigrade)": "degC",
    rf"({_DEGREE}_?)?(f|fahrenheit)": "degF",
    rf"({_DEGREE}_?)?(k|kelvins?)": "K",
    r"mb|hpa": "hPa",
    r"mph": "mile/hour",
    r"nmi": "nautical_mile",
    r"gpm|m_?(asl|a\.s\.l\.?|amsl|msl)": "m",
    r"(us_)?survey_f(oo|ee)t|us_f(oo|ee)?t|foot_us|ftus": "US_survey_foot",
    r"statute_miles?": "mile",
    r"grads?|gons?": "0.9 degree",
    r"fraction|dimensionless|\(?0_?-_?1\)?": "1",
}
_COMMON_LENGTHS = {"m": 1.0, "km": 1e3}
# Words of a standard name, and methods over cells, that make a temperature a difference.
_DIFFERENCE = re.compile(
    r"anomaly|difference|change|depression|standard_error|standard_deviation|\brange\b"
)


def _text(units: Any) -> str:
    return (units.decode(errors="replace") if isinstance(units, bytes) else str(units)).strip()


def _spelling(units: Any) -> str:
    return re.sub(r"\s+|(?<=[a-z])-(?=[a-z])", "_", _text(units).lower())


def is_stated(units: Any) -> bool:
    """Say whether a units attribute says anything."""
    return _spelling(units) not in ("", "1", "none", "unknown", "-")


@functools.lru_cache(maxsize=256)
def _parsed(text: str) -> Any:
    """Return UDUNITS' reading of a unit, or None. A name may be in capitals, or in two words."""
    import cf_units

    spelling = _spelling(text)
    usual = [unit for pattern, unit in _USAGE.items() if re.fullmatch(pattern, spelling)]
    for candidate in (*usual, text, spelling, text.lower()):
        try:
            with cf_units.suppress_errors():
                unit = cf_units.Unit(candidate)
        except ValueError:
            continue
        if unit.is_udunits():
            return unit
    return None


class Rescaling(NamedTuple):
    """From one unit to another: the factor, and then the offset."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        return values if self == (1, 0) else values * self.factor + self.offset


def _rounded(number: float) -> float:
    """Return a constant of UDUNITS without the noise of its arithmetic."""
    return float(f"{number:.14g}")


@functools.lru_cache(maxsize=256)
def _between(units: str, wanted: str) -> Rescaling | None:
    source = _parsed(units)
    target = _parsed(wanted)
    if source is None or target is None or not source.is_convertible(target):
        return None
    if source.is_time_reference():  # A date is for the clock to count.
        return Rescaling() if source == target else None
    # Far apart, so that an offset costs the factor no digits.
    at_zero, at_half, at_whole = (source.convert(x, target) for x in (0.0, 2.0**19, 2.0**20))
    is_linear = math.isfinite(at_zero) and math.isclose(at_zero + at_whole, 2 * at_half)
    if not is_linear:  # UDUNITS also converts to a reciprocal, and to decibels.
        return None
    return Rescaling(_rounded((at_whole - at_zero) / 2.0**20), _rounded(at_zero))


def rescaling(units: Any, wanted: Any, is_difference: bool = False) -> Rescaling | None:
    """Return how to convert from one unit to another; None if they measure different things.

    A difference, such as an anomaly or an error, takes no offset.
    """
    units = _text(units)
    wanted = _text(wanted)
    if units == wanted:
        return Rescaling()
    if not (is_stated(units) and is_stated(wanted)):
        # "1" also stands for practical salinity and for no unit at all, so it is only a fraction.
        is_share = {units, wanted} in ({"1", "%"}, {"1", "percent"})
        return _between(units, wanted) if is_share else None
    rescale = _between(units, wanted)
    return rescale._replace(offset=0.0) if rescale and is_difference else rescale


def times_day(units: Any, wanted: str) -> float | None:
    """Return what a rate of one comes to in a day, in some units; None if it is no such rate."""
    if (rate := _parsed(_text(units))) is None or rate.is_time_reference():
        return None
    total = rate * _parsed("day")
    # UDUNITS would also convert to a reciprocal.
    is_same_kind = (total / _parsed(wanted)).is_dimensionless()
    return _rounded(total.convert(1.0, _parsed(wanted))) if is_same_kind else None


def are_same(units: Any, other: Any, is_difference: bool = False) -> bool:
    """Say whether two spellings are of one unit."""
    return rescaling(units, other, is_difference) == Rescaling()


def is_difference(*attributes: Mapping[Any, Any]) -> bool:
    """Say whether the attributes of any of some variables mark the quantity as a difference."""
    marks = ("units_metadata", "standard_name", "cell_methods")
    words = (str(attrs.get(mark, "")) for attrs in attributes for mark in marks)
    return any(_DIFFERENCE.search(text) for text in words)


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


def metres_in(units: Any) -> float | None:
    """Return the length of a unit in metres, or None if it is no length."""
    if _text(units) in _COMMON_LENGTHS or not is_stated(units) or is_degrees(units):
        return _COMMON_LENGTHS.get(_text(units))
    rescale = rescaling(units, "m")
    return rescale.factor if rescale else None


def degrees_in(units: Any) -> float | None:
    """Return the size of a unit in degrees, negative for west and south; None if it is no angle."""
    if compass := compass_of(units):
        return compass[1]
    if is_plain_degrees(units):
        return 1.0
    if _text(units) in _COMMON_LENGTHS or not is_stated(units):
        return None
    # UDUNITS would convert any pure number to an angle, since the radian has no dimension.
    unit = _parsed(_text(units))
    is_angle = unit is not None and re.fullmatch(r"(\S+ )?rad", unit.definition)
    rescale = rescaling(units, "degree") if is_angle else None
    return rescale.factor if rescale else None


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
