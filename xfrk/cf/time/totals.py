"""What the total of a quantity over time is. Amounts are added, and rates are integrated."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from xfrk.cf.units import is_stated, times_day

# The units of the totals of water's mass and depth, and of energy.
_INTEGRALS = ("kg m-2", "mm", "J m-2")
_STANDARD_NAMES = {
    "precipitation_flux": "precipitation_amount",
    "rainfall_flux": "rainfall_amount",
    "snowfall_flux": "snowfall_amount",
    "lwe_precipitation_rate": "lwe_thickness_of_precipitation_amount",
    "rainfall_rate": "thickness_of_rainfall_amount",
    "lwe_snowfall_rate": "lwe_thickness_of_snowfall_amount",
}


class Total(NamedTuple):
    """The `attrs` of a total. A rate of one adds so much `per_day`; that is None for an amount."""

    attrs: dict[str, Any]
    per_day: float | None

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> Self:
        """Return that of a variable with some attributes."""
        units = attrs.get("units", "")
        for integral in _INTEGRALS if is_stated(units) else ():
            if (per_day := times_day(units, integral)) is not None:
                kept = {key: value for key, value in attrs.items() if key != "standard_name"}
                if name := _STANDARD_NAMES.get(attrs.get("standard_name", "")):
                    kept["standard_name"] = name
                return cls(kept | {"units": integral}, per_day)
        return cls(dict(attrs), None)
