"""The terms of the latent vector. Each is a level's field f(s), times a strength h at each place.

    y = x'β + Σ h(s) f(s) + δ

The flat levels have h = 1. Terms of one `group` share a variance and a range.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from xfrk.core.arrays import Floats
from xfrk.core.basis.level import Level
from xfrk.core.linalg.rows import Rows
from xfrk.core.places import Places
from xfrk.core.trend.formula import Trend


@dataclass(frozen=True, eq=False)
class Term:
    """A flat level."""

    level: Level

    is_field: ClassVar[bool] = True
    """Whether it is part of the field that is mapped."""

    @property
    def group(self) -> str:
        """What its parameters are named after. Those of the flat levels are numbered instead."""
        return ""

    @property
    def variables(self) -> list[str]:
        """The covariates that its strength depends on."""
        return []

    def strength(self, places: Places) -> Floats | None:
        """Return h, or None if that is one everywhere."""
        return None

    def fine_scale(self, places: Places) -> Floats | None:
        """Return the factor that it puts on the fine scale's variance, if any."""
        return None

    def meets(self, other: "Term") -> bool:
        """Say whether one observation can see both terms."""
        return True

    def append(self, places: Places, points: Floats, offset: int, rows: Rows) -> Floats:
        """Append the term to the rows of S, from column `offset`. `points` are placed positions.

        Return h² (1 - s²), with s the sum of its functions: the share of its variance that is lost
        where they fade.
        """
        strength = self.strength(places)
        if strength is None:
            return _shortfall(self.level.append(points, offset, rows))
        seeing = np.flatnonzero(strength)
        own = Rows.empty(len(seeing), self.level.width)
        sums = self.level.append(points[seeing], offset, own)
        row, entry = np.nonzero(np.arange(self.level.width) < own.counts[:, None])
        at = seeing[row], rows.counts[seeing[row]] + entry
        rows.columns[at] = own.columns[row, entry]
        rows.values[at] = own.values[row, entry] * strength[seeing[row]]
        rows.counts[seeing] += own.counts
        lost = np.zeros(len(points))
        lost[seeing] = strength[seeing] ** 2 * _shortfall(sums)
        return lost


def _shortfall(sums: Floats) -> Floats:
    shortfall = 1 - sums * sums
    return np.where(shortfall > 1e-12, shortfall, 0)


class Heights(NamedTuple):
    """A variable's values at the middles of the layers, rising."""

    variable: str
    middles: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Layer(Term):
    """A field that counts near one height. The squares of all the layers' strengths add to one."""

    heights: Heights
    number: int

    @property
    def group(self) -> str:
        return "vertical"

    @property
    def variables(self) -> list[str]:
        return [self.heights.variable]

    def strength(self, places: Places) -> Floats:
        middles = self.heights.middles
        z = np.interp(places.covariates[self.heights.variable], middles, np.arange(len(middles)))
        apart = abs(z - self.number)
        return np.where(apart < 1, np.cos(np.pi / 2 * apart), 0)

    def meets(self, other: Term) -> bool:
        return not isinstance(other, Layer) or abs(other.number - self.number) <= 1


@dataclass(frozen=True, eq=False)
class Varying(Term):
    """How a coefficient of the trend departs from its mean: h = (x - origin) / spread.

    With `roughness` κ it has a fine scale too: the variance of δ is in proportion to 1 + κh².
    """

    trend: Trend
    column: int
    origin: float
    spread: float
    roughness: float = 0.0

    def fine_scale(self, places: Places) -> Floats | None:
        if not self.roughness:
            return None
        return (1 + self.roughness * self.strength(places) ** 2) / (1 + self.roughness)

    @property
    def group(self) -> str:
        return f"coefficient_{self.trend.names()[self.column]}"

    @property
    def variables(self) -> list[str]:
        return self.trend.variables

    def strength(self, places: Places) -> Floats:
        x = self.trend.matrix(places.covariates, len(places))[:, self.column]
        return (x - self.origin) / self.spread


@dataclass(frozen=True)
class Sensor:
    """What a model keeps of a further source: how to read it, and its unit in the solve.

    Its values are divided by `unit`. With `is_same` it measures the field's own
    quantity, so its scale stays at one unless the data contradict that.
    """

    name: str
    variable: str
    family: str
    support: str
    noise_sd: float | str | None
    units: str | None
    is_same: bool
    unit: float = 1.0


@dataclass(frozen=True, eq=False)
class Bias(Term):
    """What the source numbered `source` sees beside the field, at the scale of one `rung`."""

    sensor: Sensor
    source: int
    rung: int

    is_field = False

    @property
    def group(self) -> str:
        return f"{self.sensor.name}_bias{self.rung}"

    def strength(self, places: Places) -> Floats:
        return np.full(len(places), float(places.source == self.source))

    def meets(self, other: Term) -> bool:
        return not isinstance(other, Bias) or other.source == self.source
