"""The values that a quantity can take, by its valid range and by the kind of its units."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from xfrk.cf.units import are_same, is_difference, is_stated, rescaling
from xfrk.core.arrays import Floats
from xfrk.errors import warn

VALID = "xfrk_valid_range"
"""On a variable that has been read: its valid range, in the units of its values."""

# Amounts of water, their rates, and concentrations. Millimetres alone may be of anything.
_AMOUNTS = ("kg m-2", "kg m-2 s-1", "kg m-3")
_NEVER_NEGATIVE = re.compile(r"precipitation|rainfall|snowfall|thickness|concentration|speed")
_ROUNDING = 1e-6


def _of_kind(attrs: Mapping[Any, Any]) -> tuple[float, float]:
    """Return the limits that a variable's units and standard name imply."""
    units = attrs.get("units", "")
    name = str(attrs.get("standard_name", ""))
    if is_difference(attrs) or name.startswith("tendency"):
        return -np.inf, np.inf
    if is_stated(units) and are_same(units, "%"):
        return 0.0, 100.0
    if re.search(r"area_fraction|relative_humidity", name) and not is_stated(units):
        return 0.0, 1.0
    is_amount = is_stated(units) and any(rescaling(units, kind) for kind in _AMOUNTS)
    is_rate = is_stated(units) and any(are_same(units, rate) for rate in ("mm/d", "mm/h"))
    return 0.0 if is_amount or is_rate or _NEVER_NEGATIVE.search(name) else -np.inf, np.inf


class Possible(NamedTuple):
    """The `least` and the `greatest` value."""

    least: float = -np.inf
    greatest: float = np.inf

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> Self:
        """Return what a variable's attributes say."""
        low, high = attrs.get(VALID, (-np.inf, np.inf))
        least, greatest = _of_kind(attrs)
        return cls(max(float(low), least), min(float(high), greatest))

    @property
    def _slack(self) -> float:
        return _ROUNDING * max((abs(end) for end in self if np.isfinite(end)), default=0.0)

    def kept_by(self, values: Floats) -> Self:
        """Return the limits that some data keep. A per cent of normal, for one, may pass 100."""
        return type(self)(
            -np.inf if np.any(values < self.least - self._slack) else self.least,
            np.inf if np.any(values > self.greatest + self._slack) else self.greatest,
        )

    def _checked(self, name: str, values: Floats) -> Floats:
        is_low = np.any(values < self.least - self._slack)
        is_high = np.any(values > self.greatest + self._slack)
        if is_low or is_high:
            sides = [f"below {self.least:g}"] * bool(is_low)
            sides += [f"above {self.greatest:g}"] * bool(is_high)
            limits = zip(("floor", "ceiling"), self, strict=True)
            options = ", ".join(f"{key}={end:g}" for key, end in limits if np.isfinite(end))
            warn(
                f"some results for {name!r} are {' or '.join(sides)}, which its units or its valid "
                f'range make impossible. To keep them within that, fit with family="censored", '
                f"{options}."
            )
        return values

    def checked(self, name: str, values: Any) -> Any:
        """Return results, and warn if any is impossible. Lazy ones warn as they are computed."""
        if self == Possible():
            return values
        if isinstance(values, np.ndarray | np.generic):
            return self._checked(name, np.asarray(values))
        return values.map_blocks(partial(self._checked, name), meta=values._meta)
