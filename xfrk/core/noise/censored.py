"""Values that pile up at a limit, as rain does at zero and sea ice at none and at full cover.

The normal field goes on beyond a limit, and a value at that limit says only that it lies there.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.special import log_ndtr, ndtr, ndtri

from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Observations
from xfrk.core.noise.families import Likelihood, by_threshold
from xfrk.core.noise.transforms import Transform, clamped_lognormal

# A normal density is integrated between the limits by these, within so many of its own spreads.
_NODES, _WEIGHTS = special.roots_legendre(24)
_REACH = 6.0


@dataclass(frozen=True)
class Censored(Likelihood):
    """The transformed value is f, unless that is at or below the floor."""

    floor: float = 0.0
    family = "censored"

    @property
    def level(self) -> float:
        """The floor on the normal scale."""
        return float(super().forward(np.array(self.floor)))

    @property
    def mark(self) -> float:
        return self.floor

    def sides(self, values: Floats) -> Floats:
        """Return -1 for values on the normal scale that are at the floor, 1 at a ceiling, or 0."""
        return np.where(values <= self.level, -1.0, 0.0)

    def limits(self, sides: Floats) -> Floats:
        """Return the limit on each of some sides, on the normal scale."""
        return np.full(np.shape(sides), self.level)

    def mean_square_inside(self, values: Floats) -> float:
        """Return how far some values lie from the limit that they are nearest to on the whole."""
        return float(np.mean((values - self.level) ** 2))

    def outside(self, y: Floats) -> Any:
        return np.zeros(y.shape, bool)

    def forward(self, y: Floats) -> Floats:
        # A floor in single precision, as files hold it, is the floor too.
        is_low = y <= max(self.floor, float(np.float32(self.floor)))
        return super().forward(np.where(is_low, self.floor, y))

    def slope(self, y: Floats) -> Floats:
        return super().slope(np.maximum(y, self.floor))

    def start(self, observations: Observations, noise: Floats) -> tuple[Floats, Floats]:
        values = observations.value
        sides = self.sides(values)
        inside = abs(values - self.limits(sides.sum()))
        step = 0.5 * inside[inside > 0].mean() if inside.any() else 1e-3 * (abs(self.level) or 1)
        return values + sides * step, noise + abs(sides) * step**2 / 4

    def tilted(
        self, observations: Observations, noise: Floats, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats]:
        sides = self.sides(observations.value)
        centre, spread = by_threshold(mean, variance, noise, self.limits(sides), sides)
        return np.where(sides == 0, np.nan, centre), spread

    def inverse(self, z: Floats, noise: float) -> Floats:
        return np.where(
            z <= self.level, self.floor, np.maximum(super().inverse(z, 0.0), self.floor)
        )

    def quantile(self, z: Floats, noise: float) -> Floats:
        return self.inverse(z, noise)

    def threshold(self, y: Floats, noise: float) -> Floats:
        return np.where(y < self.floor, -np.inf, super().forward(np.maximum(y, self.floor)))

    def moments(self, mean: Floats, variance: Floats, noise: float) -> tuple[Floats, Floats]:
        if self.name == "log":
            return clamped_lognormal(mean, variance, self.level, self.cutoff)
        variance = np.maximum(variance, 1e-200)
        sd = np.sqrt(variance)
        above = mean - self.level
        z = np.clip(above / sd, -1e100, 1e100)
        # E[u^k; u > 0] for u = f - level, of which the excess is a u² + b u.
        raw = [ndtr(z), above * ndtr(z) + sd * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)]
        for k in range(2, 5):
            raw.append(above * raw[-1] + (k - 1) * variance * raw[-2])
        a = 0.0 if self.name is None else self._square(0.0)[0]
        b = 1.0 if self.name is None else 2 * a * self.level
        first = a * raw[2] + b * raw[1]
        second = a * a * raw[4] + 2 * a * b * raw[3] + b * b * raw[2]
        return self.floor + np.maximum(first, 0), np.sqrt(np.maximum(second - first**2, 0))

    def residual(self, observations: Observations, mean: Floats, variance: Floats) -> Floats:
        """Return normal scores. That of a value at a limit is of the middle of its tail."""
        z = super().residual(observations, mean, variance)
        sides = self.sides(observations.value)
        return np.where(sides == 0, z, -sides * special.ndtri_exp(log_ndtr(-sides * z) - np.log(2)))

    def probabilities(
        self, observations: Observations, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats]:
        below = super().probabilities(observations, mean, variance)[1]
        sides = self.sides(observations.value)
        return np.where(sides < 0, 0, below), np.where(sides > 0, 1, below)

    def sampled(self, generator: np.random.Generator, normal: Floats, size: Floats) -> Floats:
        return np.maximum(normal, self.level)

    def scores(self, y: Floats, mean: Floats, size: Floats, chance: Floats) -> dict[str, Floats]:
        return {"brier": (chance - (self.forward(y) > self.level)) ** 2}


@dataclass(frozen=True)
class Bounded(Censored):
    """The same with a `ceiling`. Between the limits the scale is stretched towards each of them.

    A share p of the way from the floor to the ceiling, f goes as Φ⁻¹(a + (1 - 2a) p). With a
    `warp` of zero, a is a half and that is a straight line. Otherwise a = Φ(-warp).
    """

    ceiling: float = 1.0
    warp: float = 0.0

    @property
    def top(self) -> float:
        """The ceiling on the normal scale."""
        return float(Transform.forward(self, np.array(self.ceiling)))

    def warped(self, z: Floats) -> Floats:
        """Return transformed values between the limits on the normal scale."""
        if not self.warp:
            return z
        share = (z - self.level) / (self.top - self.level)
        edge = ndtr(-self.warp)
        share = 0.5 + ndtri(edge + (1 - 2 * edge) * share) / (2 * self.warp)
        return self.level + (self.top - self.level) * share

    def stretch(self, f: Floats) -> Floats:
        """Return the slope of `warped`, where it gives some values."""
        if not self.warp:
            return np.ones(np.shape(f))
        score = self.warp * (2 * (f - self.level) / (self.top - self.level) - 1)
        density = np.exp(-score * score / 2) / np.sqrt(2 * np.pi)
        return (1 - 2 * ndtr(-self.warp)) / (2 * self.warp * density)

    def _unwarped(self, f: Floats) -> Floats:
        if not self.warp:
            return f
        share = (f - self.level) / (self.top - self.level)
        edge = ndtr(-self.warp)
        share = (ndtr(self.warp * (2 * share - 1)) - edge) / (1 - 2 * edge)
        return self.level + (self.top - self.level) * share

    def sides(self, values: Floats) -> Floats:
        return np.where(values >= self.top, 1.0, super().sides(values))

    def limits(self, sides: Floats) -> Floats:
        return np.where(sides > 0, self.top, self.level)

    def mean_square_inside(self, values: Floats) -> float:
        return min(super().mean_square_inside(values), float(np.mean((self.top - values) ** 2)))

    def says_little(self, values: Floats) -> bool:
        return super().says_little(values) or super().says_little(-values)

    def log_rates(self, observations: Observations) -> Floats | None:
        return None  # The ceiling is the cutoff.

    def forward(self, y: Floats) -> Floats:
        is_high = y >= min(self.ceiling, float(np.float32(self.ceiling)))
        z = super().forward(np.minimum(y, self.ceiling))
        return np.where(is_high, self.top, np.where(z > self.level, self.warped(z), z))

    def inverse(self, z: Floats, noise: float) -> Floats:
        inside = Transform.inverse(self, self._unwarped(np.clip(z, self.level, self.top)), 0.0)
        inside = np.clip(inside, self.floor, self.ceiling)
        return np.where(z <= self.level, self.floor, np.where(z >= self.top, self.ceiling, inside))

    def threshold(self, y: Floats, noise: float) -> Floats:
        return np.where(
            y < self.floor, -np.inf, np.where(y < self.ceiling, self.forward(y), np.inf)
        )

    def moments(self, mean: Floats, variance: Floats, noise: float) -> tuple[Floats, Floats]:
        sd = np.sqrt(np.maximum(variance, 1e-200))
        low, high = (np.clip((at - mean) / sd, -_REACH, _REACH) for at in (self.level, self.top))
        usual = self.inverse(mean, 0.0)  # Moments about it keep their precision.
        mass = np.zeros(np.shape(usual))
        first = np.zeros(np.shape(usual))
        second = np.zeros(np.shape(usual))

        def add(chance: Floats, value: Floats | float) -> None:
            mass[...] += chance
            first[...] += chance * (value - usual)
            second[...] += chance * (value - usual) ** 2

        add(ndtr((self.level - mean) / sd), self.floor)
        add(ndtr((mean - self.top) / sd), self.ceiling)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            z = low + (high - low) * (node + 1) / 2
            density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
            add(weight * (high - low) / 2 * density, self.inverse(mean + sd * z, 0.0))
        spread = np.sqrt(np.maximum(second / mass - (first / mass) ** 2, 0))
        return np.clip(usual + first / mass, self.floor, self.ceiling), spread

    def sampled(self, generator: np.random.Generator, normal: Floats, size: Floats) -> Floats:
        return np.clip(normal, self.level, self.top)
