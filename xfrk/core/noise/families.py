"""How an observation follows from the normal field f, where it is not f plus normal noise.

Each family is a `Transform`: it takes f to the data's units. A `Likelihood` also gives the mean and
variance of a normal cavity times its likelihood, which is all that expectation propagation needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.special import log_ndtr, ndtr, ndtri

from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Observations
from xfrk.core.noise.transforms import Transform, clamped_lognormal

FAMILIES = ("gaussian", "student", "poisson", "binomial", "censored")
_GRID = np.linspace(0, 1, 41)
_NEGLIGIBLE = 18.0
_FEWEST_ABOVE = 5
_NODES, _WEIGHTS = special.roots_hermitenorm(40)


def _by_quadrature(
    log_likelihood: Callable[[Floats], Floats], mean: Floats, variance: Floats, peak: Floats
) -> tuple[Floats, Floats]:
    """Return the moments of cavity × likelihood. It has one mode, on which a grid closes in."""
    low = np.minimum(mean, peak) - 7 * np.sqrt(variance)
    width = abs(mean - peak) + 14 * np.sqrt(variance)
    for _ in range(12):
        f = low + width * _GRID[:, None]
        logs = log_likelihood(f) - (f - mean) ** 2 / (2 * variance)
        logs -= logs.max(axis=0)
        matters = logs > -_NEGLIGIBLE
        first = np.maximum(matters.argmax(axis=0) - 1, 0)
        last = len(_GRID) - 1 - np.maximum(matters[::-1].argmax(axis=0) - 1, 0)
        if np.all(last - first > len(_GRID) / 2):
            break
        low = low + width * _GRID[first]
        width = width * (_GRID[last] - _GRID[first])
    weights = np.exp(logs) / np.exp(logs).sum(axis=0)
    centre = np.sum(weights * f, axis=0)
    return centre, np.sum(weights * (f - centre) ** 2, axis=0)


def by_threshold(
    mean: Floats, variance: Floats, noise: Floats, level: Floats | float, sign: Floats
) -> tuple[Floats, Floats]:
    """Return the moments of a cavity, given the side of a level on which it lies with noise."""
    sd = np.sqrt(variance + noise)
    z = sign * (mean - level) / sd
    hazard = np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
    shrunk = variance * (1 - variance / sd**2 * np.clip(hazard * (z + hazard), 0, 1 - 1e-9))
    return mean + sign * variance * hazard / sd, shrunk


@dataclass(frozen=True)
class Student(Transform):
    """The normal field, with a few gross errors among the observations."""

    family = "student"


class Likelihood(Transform, ABC):
    """A family whose likelihood is log-concave in f."""

    @property
    def is_linear(self) -> bool:
        return False

    is_latent = True

    def roughly_normal(self, observations: Observations) -> Floats:
        return self.start(observations, observations.noises(0.0))[0]

    @abstractmethod
    def start(self, observations: Observations, noise: Floats) -> tuple[Floats, Floats]:
        """Return rough pseudo-observations, and their variances, for data with this `noise`."""

    @abstractmethod
    def tilted(
        self, observations: Observations, noise: Floats, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats]:
        """Return the mean and variance of cavity × likelihood; NaN where the start is exact."""

    def has_fine_scale(self, observations: Observations) -> bool:
        """Say whether the data can tell δ from the family's own noise."""
        return True

    def says_little(self, values: Floats) -> bool:
        """Say whether nearly all of a slice's values are its least, as on a dry day."""
        return bool(np.sum(values > values.min()) < _FEWEST_ABOVE)


class _Count(Likelihood):
    """Whole numbers, whose `size` is an exposure or a number of trials."""

    @abstractmethod
    def _below(self, count: Floats, size: Floats, f: Floats) -> Floats:
        """Return the probability of at most a count, given f."""

    def faults(self, y: Any, size: Any) -> dict[str, Any]:
        return {"are negative": y < 0, "are not whole numbers": abs(y - np.round(y)) > 1e-4}

    def quantile(self, z: Floats, noise: float) -> Floats:
        return self.inverse(z, noise)

    def residual(self, observations: Observations, mean: Floats, variance: Floats) -> Floats:
        """Return the normal score of the middle of each count's step in its distribution."""
        middle = np.mean(self.probabilities(observations, mean, variance), axis=0)
        return ndtri(np.clip(middle, 1e-15, 1 - 1e-15))

    def probabilities(
        self, observations: Observations, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats]:
        y = observations.value
        size = observations.sizes()
        f = mean + np.sqrt(variance) * _NODES[:, None]
        under = np.where(y > 0, self._below(np.maximum(y - 1, 0), size, f), 0)
        weights = _WEIGHTS / _WEIGHTS.sum()
        return weights @ under, weights @ self._below(y, size, f)

    def forward(self, y: Floats) -> Floats:
        return np.round(y)


@dataclass(frozen=True)
class Poisson(_Count):
    """Counts with mean exposure × exp(f)."""

    family = "poisson"

    def faults(self, y: Any, size: Any) -> dict[str, Any]:
        return super().faults(y, size) | {
            "have an exposure that is not positive": (size <= 0) & (y == y)
        }

    def start(self, observations: Observations, noise: Floats) -> tuple[Floats, Floats]:
        size = observations.sizes()
        half = 0.5 * np.minimum(size / size.mean(), 2)  # So that all zeros are one rate.
        return np.log((observations.value + half) / size), 0.5 / (observations.value + 1)

    def tilted(
        self, observations: Observations, noise: Floats, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats]:
        y = observations.value
        offset = np.log(observations.sizes())
        return _by_quadrature(
            lambda f: y * f - np.exp(np.minimum(f + offset, 300)),
            mean,
            variance,
            np.log(y + 0.1) - offset,
        )

    def _below(self, count: Floats, size: Floats, f: Floats) -> Floats:
        return special.pdtr(count, size * np.exp(np.minimum(f, 300)))

    def inverse(self, z: Floats, noise: float) -> Floats:
        return np.exp(np.minimum(z, self.cutoff))

    def sampled(self, generator: np.random.Generator, normal: Floats, size: Floats) -> Floats:
        return generator.poisson(np.minimum(size * self.inverse(normal, 0.0), 1e15)).astype(float)

    def log_rates(self, observations: Observations) -> Floats | None:
        return np.log((observations.value + 1) / observations.sizes())

    def moments(self, mean: Floats, variance: Floats, noise: float) -> tuple[Floats, Floats]:
        return clamped_lognormal(mean, variance, -np.inf, self.cutoff)

    def threshold(self, y: Floats, noise: float) -> Floats:
        return Transform("log").threshold(y, noise)

    def observed(self, mean: Floats, variance: Floats, size: Floats) -> tuple[Floats, Floats]:
        rate, sd = self.moments(mean, variance, 0.0)
        return size * rate, np.sqrt(size * rate + (size * sd) ** 2)

    def scores(self, y: Floats, mean: Floats, size: Floats, chance: Floats) -> dict[str, Floats]:
        return {"deviance": 2 * special.kl_div(y, mean)}


@dataclass(frozen=True)
class Binomial(_Count):
    """Successes with probability Φ(f)."""

    family = "binomial"

    def sampled(self, generator: np.random.Generator, normal: Floats, size: Floats) -> Floats:
        return generator.binomial(size.astype(int), self.inverse(normal, 0.0)).astype(float)

    def faults(self, y: Any, size: Any) -> dict[str, Any]:
        wrong = ((size <= 0) | (abs(size - np.round(size)) > 1e-4)) & (y == y)
        return super().faults(y, size) | {
            "have trials that are not a whole number above zero": wrong,
            "are more successes than their trials": y > size,
        }

    def has_fine_scale(self, observations: Observations) -> bool:
        return bool(observations.sizes().max() > 1)

    def start(self, observations: Observations, noise: Floats) -> tuple[Floats, Floats]:
        size = observations.sizes()
        return ndtri((observations.value + 0.1) / (size + 0.2)), 1 / size

    def tilted(
        self, observations: Observations, noise: Floats, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats]:
        y = observations.value
        size = observations.sizes()
        if size.max() == 1:
            return by_threshold(mean, variance, size, 0.0, 2 * y - 1)
        peak = self.start(observations, noise)[0]
        return _by_quadrature(
            lambda f: y * log_ndtr(f) + (size - y) * log_ndtr(-f), mean, variance, peak
        )

    def _below(self, count: Floats, size: Floats, f: Floats) -> Floats:
        return special.bdtr(count, np.round(size).astype(int), ndtr(f))

    def inverse(self, z: Floats, noise: float) -> Floats:
        return ndtr(z)

    def moments(self, mean: Floats, variance: Floats, noise: float) -> tuple[Floats, Floats]:
        z = mean / np.sqrt(1 + variance)
        spread = ndtr(z) * ndtr(-z) - 2 * special.owens_t(z, 1 / np.sqrt(1 + 2 * variance))
        return ndtr(z), np.sqrt(np.maximum(spread, 0))

    def threshold(self, y: Floats, noise: float) -> Floats:
        return ndtri(np.clip(y, 0, 1))

    def observed(self, mean: Floats, variance: Floats, size: Floats) -> tuple[Floats, Floats]:
        p, sd = self.moments(mean, variance, 0.0)
        return size * p, np.sqrt(size * p * (1 - p) + size * (size - 1) * sd**2)

    def scores(self, y: Floats, mean: Floats, size: Floats, chance: Floats) -> dict[str, Floats]:
        deviance = 2 * (special.kl_div(y, mean) + special.kl_div(size - y, size - mean))
        p = mean / size
        return {"deviance": deviance, "brier": p * p + (1 - 2 * p) * y / size}
