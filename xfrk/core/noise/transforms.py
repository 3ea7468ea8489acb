"""Transforms towards normality, and the way back to the original units."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy.special import log_ndtr, ndtr

from xfrk.core.arrays import Bools, Floats
from xfrk.core.data.observations import Observations

TRANSFORMS = ("log", "sqrt", "anscombe")


def clamped_lognormal(
    mean: Floats, variance: Floats, low: float, high: float
) -> tuple[Floats, Floats]:
    """Return the mean and sd of exp(f), for a normal f that is clamped between two levels."""
    if low == -np.inf and high == np.inf:
        back = np.exp(mean + variance / 2)
        return back, back * np.sqrt(np.expm1(variance))
    sd = np.sqrt(np.maximum(variance, 1e-200))
    below, above = (np.clip((level - mean) / sd, -1e100, 1e100) for level in (low, high))
    unit = low if low > -np.inf else high

    def between(power: int) -> Floats:
        """Return E[exp(power f); low < f < high] in units of exp(unit), from the smaller tail."""
        start = below - power * sd
        end = above - power * sd
        start, end = np.where(start > 0, -end, start), np.where(start > 0, -start, end)
        logs = power * (mean - unit) + power**2 * variance / 2
        return np.exp(logs + log_ndtr(end)) - np.exp(logs + log_ndtr(start))

    # The moments of the excess over the lower level, which keep their precision when it is rare.
    base = np.exp(low - unit)
    top = np.exp(high - unit) - base if high < np.inf else 0.0
    first = between(1) - base * between(0) + top * ndtr(-above)
    second = between(2) - 2 * base * between(1) + base**2 * between(0) + top**2 * ndtr(-above)
    spread = np.sqrt(np.maximum(second - first**2, 0))
    return np.exp(unit) * (base + np.maximum(first, 0)), np.exp(unit) * spread


@dataclass(frozen=True)
class Transform:
    """`name` is one of `TRANSFORMS`, or None for the values as they are.

    Where results are the exponential of the normal field, that is cut off at the `cutoff`.
    """

    name: str | None = None
    cutoff: float = field(default=np.inf, kw_only=True)
    family: ClassVar[str | None] = None
    is_latent: ClassVar[bool] = False
    """Whether the observations only depend on the normal field, and are no values of it."""

    def roughly_normal(self, observations: Observations) -> Floats:
        """Return the observations on the scale of the normal field, as near as they come."""
        return observations.value

    @property
    def is_linear(self) -> bool:
        """Whether the normal field is in the data's units."""
        return self.name is None

    def log_rates(self, observations: Observations) -> Floats | None:
        """Return the observations on the normal scale, if results are its exponential."""
        return observations.value if self.name == "log" else None

    def outside(self, y: Floats) -> Bools:
        """Mark the values that the transform cannot take."""
        if self.name is None:
            return np.zeros(y.shape, bool)
        return y <= 0 if self.name == "log" else y < 0

    def faults(self, y: Any, size: Any) -> dict[str, Any]:
        """Mark the values that a family cannot take, by what is wrong. They may be lazy."""
        return {}

    @property
    def mark(self) -> float:
        """The value whose chance of being exceeded `scores` is given."""
        return 0.0

    def scores(self, y: Floats, mean: Floats, size: Floats, chance: Floats) -> dict[str, Floats]:
        """Return each observation's share of the scores that suit the family, by name."""
        return {}

    def forward(self, y: Floats) -> Floats:
        """Return transformed values."""
        if self.name is None:
            return y
        if self.name == "log":
            return np.log(y)
        return np.sqrt(y) if self.name == "sqrt" else 2 * np.sqrt(y + 3 / 8)

    def slope(self, y: Floats) -> Floats:
        """Return the change in y for a unit change in its transform."""
        if self.name == "log":
            return y
        return 2 * np.sqrt(y) if self.name == "sqrt" else np.sqrt(y + 3 / 8)

    def _square(self, noise: Any) -> tuple[float, Any]:
        """Return a and b in y = a z² + b, given the error variance that z leaves out.

        Counting noise has variance one under Anscombe's transform. Where it is declared as
        measurement error it still belongs to the expected count, and turns -3/8 into -1/8.
        """
        return (1.0, 0.0) if self.name == "sqrt" else (0.25, np.minimum(noise, 1.0) / 4 - 3 / 8)

    def inverse(self, z: Floats, noise: Any) -> Floats:
        """Return draws in the original units."""
        if self.name is None:
            return z
        if self.name == "log":
            return np.exp(np.minimum(z, self.cutoff))
        a, b = self._square(noise)
        return np.maximum(a * z**2 + b, 0)

    def quantile(self, z: Floats, noise: float) -> Floats:
        """Return a quantile in the original units. A negative root stands for zero."""
        return self.inverse(z if self.name in (None, "log") else np.maximum(z, 0), noise)

    def moments(self, mean: Floats, variance: Floats, noise: float) -> tuple[Floats, Floats]:
        """Return the mean and standard deviation in the original units of a normal variable."""
        if self.name is None:
            return mean, np.sqrt(variance)
        if self.name == "log":
            return clamped_lognormal(mean, variance, -np.inf, self.cutoff)
        a, b = self._square(noise)
        spread = a * np.sqrt(4 * mean**2 * variance + 2 * variance**2)
        return np.maximum(a * (mean**2 + variance) + b, 0), spread

    def observed(self, mean: Floats, variance: Floats, size: Floats) -> tuple[Floats, Floats]:
        """Return the mean and standard deviation of an observation."""
        return self.moments(mean, variance, 0.0)

    def residual(self, observations: Observations, mean: Floats, variance: Floats) -> Floats:
        """Return residuals that are standard normal if the model is right."""
        return (observations.value - mean) / np.sqrt(np.where(variance > 0, variance, np.inf))

    def probabilities(
        self, observations: Observations, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats]:
        """Return the predicted chance of a value below each observation, and of one at most it."""
        below = ndtr(Transform.residual(self, observations, mean, variance))
        return below, below

    def sampled(self, generator: np.random.Generator, normal: Floats, size: Floats) -> Floats:
        """Return observations as `forward` would give them, given the normal field with noise."""
        return normal

    def threshold(self, y: Floats, noise: float) -> Floats:
        """Return the normal value above which `quantile` passes y."""
        if self.name is None:
            return y
        if self.name == "log":
            return np.where(y > 0, np.log(np.maximum(y, 1e-300)), -np.inf)
        a, b = self._square(noise)
        return np.where(y >= 0, np.sqrt(np.maximum(y - b, 0) / a), -np.inf)

    def exceedance(self, mean: Floats, sd: Floats, y: Floats, noise: float) -> Floats:
        """Return the probability of a value above y."""
        level = self.threshold(y, noise)
        above = np.where(level < self.cutoff, mean - level, -np.inf)
        with np.errstate(over="ignore"):
            return np.where((sd == 0) & (above == 0), 0.0, ndtr(above / np.maximum(sd, 1e-300)))
