"""The sufficient statistics weighted by D⁻¹, at any fine-scale variance σδ².

A search tries many values of σδ², and each changes D = σδ² Vδ + σε² Vε. One pass over the
observations serves them all, unless their errors are too varied; then each value takes a pass.
"""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Data, Observations
from xfrk.core.data.statistics import Accumulator, Gram, Mixed

# Beyond these, statistics are taken afresh at each variance instead of interpolated.
_MAX_LOG_SPREAD = 12.0
_MAX_EXPANSION_BYTES = 2**28


class Weighted(Protocol):
    """The statistics at one fine-scale variance σδ², where D = σδ² Vδ + σε² Vε."""

    @property
    def log_determinant(self) -> float:
        """log |D|."""

    @property
    def trace(self) -> float:
        """tr(D⁻¹Vδ), its derivative by σδ²."""

    @property
    def share(self) -> float | None:
        """Vδ D⁻¹, if that is one number, so that the orders of `gram` differ only by its powers."""

    def gram(self, order: int) -> Mixed:
        """Return the statistics for W = D⁻¹(Vδ D⁻¹)^order."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """Statistics at every σδ² from a single pass.

    An observation's weight is 1 / (v (σδ² + r)), with r its error variance over v. That is smooth
    in log r, so interpolating between a few Chebyshev `nodes` reproduces it to rounding error.
    Equal errors need one node.
    """

    nodes: Floats
    grams: Gram
    counts: Floats
    log_weights: float

    def at(self, fine: float) -> Weighted:
        """Return the statistics at a fine-scale variance."""
        return _Interpolated(self, fine + self.nodes)


@dataclass(frozen=True, eq=False)
class _Interpolated:
    expansion: Expansion
    variances: Floats

    @property
    def log_determinant(self) -> float:
        return float(self.expansion.counts @ np.log(self.variances)) + self.expansion.log_weights

    @property
    def trace(self) -> float:
        return float(self.expansion.counts @ (1 / self.variances))

    @property
    def share(self) -> float | None:
        return float(1 / self.variances[0]) if len(self.variances) == 1 else None

    def gram(self, order: int) -> Mixed:
        return self.expansion.grams.mix(self.variances ** -(order + 1.0))


@dataclass(frozen=True, eq=False)
class Repeated:
    """Statistics by a pass for each σδ², where an expansion would be too large."""

    data: Data
    accumulate: Accumulator
    noise: float

    def at(self, fine: float) -> Weighted:
        """Return the statistics at a fine-scale variance."""
        return _Direct(self, fine)


@dataclass(frozen=True, eq=False)
class _Direct:
    statistics: Repeated
    fine: float
    share = None

    @cached_property
    def _sums(self) -> tuple[Gram, Floats]:
        parent = self.statistics
        sums = partial(_direct_sums, parent.accumulate, parent.noise, self.fine)
        return parent.data.source.reduce(sums, _add_sums)

    @property
    def log_determinant(self) -> float:
        return float(self._sums[1][0])

    @property
    def trace(self) -> float:
        return float(self._sums[1][1])

    def gram(self, order: int) -> Mixed:
        return self._sums[0].mix(np.eye(3)[order])


def _add_sums(a: tuple[Gram, Floats], b: tuple[Gram, Floats]) -> tuple[Gram, Floats]:
    return a[0].plus(b[0]), a[1] + b[1]


def _direct_sums(
    accumulate: Accumulator, noise: float, fine: float, chunk: Observations
) -> tuple[Gram, Floats]:
    def weigh(some: Observations) -> Floats:
        v = some.weights()[:, None]
        d = fine * v + some.noises(noise)[:, None]
        return (v / d) ** np.arange(3) / d

    d = fine * chunk.weights() + chunk.noises(noise)
    return accumulate(weigh, chunk), np.array([np.log(d).sum(), (chunk.weights() / d).sum()])


def _expansion_sums(
    accumulate: Accumulator, noise: float, nodes: Floats, chunk: Observations
) -> tuple[Gram, Floats]:
    order = np.arange(len(nodes))
    barycentric = (-1.0) ** order * np.sin((2 * order + 1) * np.pi / (2 * len(nodes)))
    sums = np.zeros(len(nodes) + 1)

    def lagrange(some: Observations) -> Floats:
        gaps = np.log(some.noises(noise) / some.weights())[:, None] - np.log(nodes)
        terms = barycentric / np.where(gaps == 0, 1e-100, gaps)
        return terms / terms.sum(axis=1, keepdims=True)

    if chunk.weight is not None:
        sums[-1] = np.log(chunk.weight).sum()
    if len(nodes) == 1:
        sums[0] = len(chunk)
        return accumulate(lambda some: 1 / some.weights()[:, None], chunk), sums
    for block in accumulate.basis.blocks(slice(0, len(chunk))):
        sums[:-1] += lagrange(chunk.take(block)).sum(axis=0)
    return accumulate(lambda some: lagrange(some) / some.weights()[:, None], chunk), sums


def take_statistics(data: Data, accumulate: Accumulator, noise: float) -> Expansion | Repeated:
    """Return the statistics, from one pass where that is possible."""
    ratios = data.sample.noises(noise) / data.sample.weights()
    nodes = np.array([ratios.min()])
    if np.ptp(ratios) > 1e-14 * ratios.max():
        low, high = np.log([max(ratios.min(), 1e-300), ratios.max()])
        # The weight's nearest pole is π off the axis, which sets the rate of convergence.
        count = int(np.ceil((28 + (high - low) / 2) / np.arcsinh(2 * np.pi / (high - low)))) + 1
        size = 8 * count * accumulate.pattern.stored
        if high - low > _MAX_LOG_SPREAD or size > _MAX_EXPANSION_BYTES:
            return Repeated(data, accumulate, noise)
        angles = (2 * np.arange(count) + 1) * np.pi / (2 * count)
        nodes = np.exp((low + high) / 2 + (high - low) / 2 * np.cos(angles))
    grams, sums = data.source.reduce(partial(_expansion_sums, accumulate, noise, nodes), _add_sums)
    return Expansion(nodes, grams, sums[:-1], float(sums[-1]))
