"""The largest break in a station's residuals: a step, or a spell that steps out and back again.

Every span of times is tried as a covariate, beside a mean and any seasons. Residuals linger, and
many spans are tried, so a break counts only far beyond what the long-run variance allows.
"""

from typing import NamedTuple

import numpy as np

from xfrk.core.arrays import Floats, Ints

# Spans are first tried between so many edges, and the best is then moved a time at a time.
_EDGES = 120
_SHORTEST = 5
_FEWEST_YEARS = 1.9
_BATCHES = 24


class Break(NamedTuple):
    """A break `at` the first time after it, its `size`, and that size in standard errors.

    `share` is the size over the spread of what is left.
    """

    at: int
    size: float
    score: float
    share: float


def _usual_basis(years: Floats) -> Floats:
    """Return orthonormal columns for a mean, and for a yearly cycle if the record can show one."""
    columns = [np.ones(len(years))]
    if np.ptp(years) >= _FEWEST_YEARS:
        columns += [np.cos(2 * np.pi * years), np.sin(2 * np.pi * years)]
    vectors, sizes, _ = np.linalg.svd(np.column_stack(columns), full_matrices=False)
    return vectors[:, sizes > 1e-3 * sizes[0]]


def _best_span(sums: Floats, starts: Ints, stops: Ints) -> tuple[int, int]:
    """Return the span that explains most, given running sums of the residuals and of the basis."""
    within = sums[stops] - sums[starts, None]
    lengths = stops - starts[:, None]
    freedom = lengths - np.sum(within[..., 1:] ** 2, axis=2)
    is_allowed = (lengths >= _SHORTEST) & (lengths < len(sums) - _SHORTEST) & (freedom > 1)
    gains = np.where(is_allowed, within[..., 0] ** 2 / np.maximum(freedom, 1), -1)
    start, stop = np.unravel_index(np.argmax(gains), gains.shape)
    return int(starts[start]), int(stops[stop])


def _long_run_variance(residuals: Floats) -> float:
    """Return n times the variance of a mean of n: the most that white noise, an autoregression or
    the means of batches give.
    """
    variance = float(np.mean(residuals**2))
    rho = np.clip(np.mean(residuals[1:] * residuals[:-1]) / (variance + 1e-300), 0, 0.95)
    batches = np.array_split(residuals, min(_BATCHES, len(residuals)))
    of_batches = np.mean([batch.sum() ** 2 / len(batch) for batch in batches])
    return max(variance * (1 + rho) / (1 - rho), float(of_batches))


class _Spell(NamedTuple):
    """A span of times as a `covariate`, without what is usual."""

    start: int
    stop: int
    covariate: Floats

    def size(self, values: Floats) -> float:
        """Return how far some values lie above the rest within it."""
        return float(self.covariate @ values / (self.covariate @ self.covariate + 1e-300))

    def gain(self, values: Floats) -> float:
        """Return the sum of squares that it explains."""
        return self.size(values) * float(self.covariate @ values)


def largest_break(years: Floats, scores: Floats, residuals: Floats) -> Break | None:
    """Find it in some standardised residuals, and measure it in the plain ones; None if too few."""
    count = len(scores)
    if count < 4 * _SHORTEST:
        return None
    basis = _usual_basis(years)
    scores = scores - basis @ (basis.T @ scores)
    sums = np.cumsum(np.pad(np.column_stack([scores, basis]), ((1, 0), (0, 0))), axis=0)
    every = np.arange(count + 1)

    def best(starts: Ints, stops: Ints) -> _Spell:
        start, stop = _best_span(sums, starts, stops)
        inside = 1.0 * ((every[:-1] >= start) & (every[:-1] < stop))
        return _Spell(start, stop, inside - basis @ (basis.T @ inside))

    edges = np.unique(np.linspace(0, count, _EDGES).round().astype(int))
    rough = best(edges, edges)
    reach = np.arange(-(count // _EDGES) - 1, count // _EDGES + 2)
    spell = best((rough.start + reach).clip(0, count), (rough.stop + reach).clip(0, count))
    left = scores - spell.size(scores) * spell.covariate
    variance = _long_run_variance(left) + 1e-300
    # Two edges fit noise better than one, so they must gain over a step by Schwarz's criterion.
    step = best(every, every[-1:])
    if spell.gain(scores) - step.gain(scores) < 2 * np.log(count) * variance:
        spell = step
    sign, at = (1, spell.start) if spell.start else (-1, spell.stop)
    score = float(np.sqrt(spell.gain(scores) / variance))
    share = abs(spell.size(scores)) / float(left.std() + 1e-300)
    return Break(at, sign * spell.size(residuals), score, share)
