"""Gaps cut into a series. They serve twice: to choose among finished candidates, and to give one
factor on the winner's variances. No parameter is estimated from them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import ndtri

from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.data import rows
from xfrk.core.data.observations import scramble
from xfrk.core.estimation.specification import Specification
from xfrk.core.series.keys import place_keys
from xfrk.core.series.time_slice import SliceRows, TimeSlice, spread_out

# The share of a grid's slice that is held out follows the series' own gaps, between these bounds.
_HIDDEN_SHARES = (0.3, 0.8)
# At stations about this share of the readings is held out, in runs of at most so many times.
_HIDDEN_READINGS = 1 / 8
_LONGEST_RUN = 10
# The most slices in which candidates are scored. Each costs a solve for every candidate.
_MOST_SCORED = 24
# The logarithm of the variance factor has a prior of this spread, which is worth so many
# independent values. The factor stays within bounds.
_PRIOR_SPREAD, _PRIOR_VALUES = 0.5, 100
_FACTORS = (0.8, 4)
_BLOCKS = 12  # The jackknife leaves out one in so many blocks of time.


class Errors(NamedTuple):
    """Held-out errors, their `times`, and their stated variances in two parts."""

    values: Floats
    times: Floats
    anomalies: Floats
    rest: Floats

    def variance_factor(self) -> float:
        """Return the factor on the first part with which 95% intervals would have covered 95%.

        The errors in one gap are alike, so even thousands of them say little. The factor is drawn
        towards one as far as it differs between times, by a jackknife.
        """
        needed = ((self.values / ndtri(0.975)) ** 2 - self.rest) / (self.anomalies + 1e-300)

        def logarithm(some: Floats) -> float:
            return float(np.log(np.quantile(some, 0.95).clip(0.1)))

        times, rank = np.unique(self.times, return_inverse=True)
        count = min(len(times), _BLOCKS)
        block = rank * count // len(times)
        variance = _PRIOR_SPREAD**2 * _PRIOR_VALUES / len(needed)
        if count > 1:
            variance += (count - 1) * np.var([logarithm(needed[block != n]) for n in range(count)])
        weight = _PRIOR_SPREAD**2 / (_PRIOR_SPREAD**2 + variance)
        return float(np.clip(np.exp(weight * logarithm(needed)), *_FACTORS))


@dataclass(frozen=True, eq=False)
class HoldOut:
    """Slices that lack some values, and the rows that are `held` out of each, by its number.

    Candidates are compared in the slices that are `scored`.
    """

    slices: Sequence[TimeSlice]
    held: Mapping[int, SliceRows]
    scored: Sequence[int]

    @classmethod
    def of(cls, slices: Sequence[TimeSlice], held: Mapping[int, SliceRows]) -> Self:
        """Take some rows out of some whole slices."""
        kept = [
            time_slice.without(held[number].numbers) if number in held else time_slice
            for number, time_slice in enumerate(slices)
        ]
        scored = spread_out(np.array(sorted(held), int))[:_MOST_SCORED]
        return cls(kept, held, sorted(scored.tolist()))

    def with_seasons(self) -> Self:
        """Return the same gaps in the slices as they were given, for a model without seasons."""
        held = dict(self.held)
        for number, (observations, numbers) in self.held.items():
            if (season := self.slices[number].season) is not None:
                values = observations.value + season.at_rows[numbers]
                held[number] = SliceRows(replace(observations, value=values), numbers)
        return replace(self, slices=[one._replace(season=None) for one in self.slices], held=held)

    def mean_square(self, errors: Sequence[Floats]) -> float:
        """Return that of the errors in the scored slices; NaN if there are none.

        A value with a large error of its own says little, so it weighs little.
        """
        if not self.scored:
            return np.nan
        held = [self.held[number].observations for number in self.scored]
        noises = np.concatenate([one.noises(0.0) for one in held])
        values = np.concatenate([one.value for one in held])
        spread = np.quantile((values - np.median(values)) ** 2, 0.7) + 1e-300
        return float(np.average(np.concatenate(errors) ** 2, weights=1 / (1 + noises / spread)))


def _least_kept(spec: Specification) -> int:
    return len(spec.trend.names()) + 4


def _usual_gaps(points: Sequence[Floats], keys: Sequence[Ints]) -> tuple[float, float]:
    """Return the share of places that slices lack, and how many of them a typical gap holds."""
    every = np.vstack(points)[np.unique(np.concatenate(keys), return_index=True)[1]]
    some = every[:3000]  # They are in the order of their keys, which is as if at random.
    distances = np.concatenate([cKDTree(own).query(some)[0] for own in points])
    if not distances.any():
        return 0.0, 1.0
    radius = 2.5 * np.median(distances[distances > 0])
    sizes = cKDTree(every).query_ball_point(some[:300], radius * (1 + 1e-6), return_length=True)
    return float(np.mean(distances > 0)), float(np.median(sizes))


def _round_gaps(points: Floats, keys: Ints, share: float, size: float) -> Bools:
    """Mark a share of a slice's places: a few in round gaps of about a size, and most in two."""
    order = np.argsort(keys, kind="stable")
    hidden = np.zeros(len(points), bool)
    wanted = share * len(points)
    small = order[2 : 3 + int(wanted / 4 / size)]
    for count, centres in ((int(wanted / 4), small), (int(wanted), order[:2])):
        distance = np.where(hidden, 0, cKDTree(points[centres]).query(points)[0])
        # Cells at one distance go together, whatever rounding says.
        hidden = distance <= np.partition(distance, count)[count] * (1 + 1e-6)
    return hidden


def cut_clouds(spec: Specification, slices: Sequence[TimeSlice], among: Sequence[int]) -> HoldOut:
    """Cut gaps like a grid's own into the richest of some consecutive slices, no two adjacent."""
    basis = spec.prior.basis
    each = {number: slices[number].solved_rows(spec) for number in among}
    tested: list[int] = []
    for number in sorted(among, key=lambda number: -len(each[number].numbers)):
        has_room = len(each[number].numbers) >= 2 * _least_kept(spec)
        if has_room and len(among) > 1 and not {number - 1, number + 1} & set(tested):
            tested.append(number)
    if not tested:
        return HoldOut.of(slices, {})
    points = {number: basis.surface.embed(one.observations.xy) for number, one in each.items()}
    keys = {number: place_keys(basis, one.observations.xy) for number, one in each.items()}
    share, size = _usual_gaps(list(points.values()), list(keys.values()))
    share = float(np.clip(share, *_HIDDEN_SHARES))
    held = {}
    for number in tested:
        own_keys = scramble(keys[number] + np.uint64(number))
        hidden = _round_gaps(points[number], own_keys, share, size)
        if np.sum(~hidden) >= _least_kept(spec):
            held[number] = each[number].take(hidden)
    return HoldOut.of(slices, held)


def cut_outages(spec: Specification, slices: Sequence[TimeSlice]) -> HoldOut:
    """Cut into stations the real gaps of another time, and runs of times if those are too few."""
    each = [time_slice.solved_rows(spec) for time_slice in slices]
    times = len(slices)
    seen = np.zeros((times, len(slices[0].columns[rows.X])), bool)
    xy = np.zeros((seen.shape[1], 2))
    for time, (observations, numbers) in enumerate(each):
        seen[time, numbers] = True
        xy[numbers] = observations.xy

    hidden = seen & np.roll(~seen, max(times // 3, 1), axis=0)
    every = max(round(hidden.sum() / seen.sum() / _HIDDEN_READINGS), 1)
    hidden[np.arange(times) // max(times // 12, 1) % every > 0] = False
    if hidden.sum() < _HIDDEN_READINGS / 2 * seen.sum():
        runs = np.arange(times) // int(np.clip(times // 12, 1, _LONGEST_RUN))
        is_site = seen.any(axis=0)
        turns = np.zeros(len(xy), int)
        turns[is_site] = place_keys(spec.prior.basis, xy[is_site]) % 997
        hidden |= seen & ((runs[:, None] + turns) % round(1 / _HIDDEN_READINGS) == 0)
    hidden &= np.any(seen & ~hidden, axis=0)
    hidden[np.sum(seen & ~hidden, axis=1) < len(spec.trend.names()) + 2] = False

    cut = np.flatnonzero(hidden.any(axis=1)).tolist()
    return HoldOut.of(
        slices, {time: each[time].take(hidden[time, each[time].numbers]) for time in cut}
    )
