"""What is wrong with each station of a network, judged by what its neighbours predict of it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial import cKDTree

from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.stations.breaks import Break, largest_break

_NEIGHBOURS = 8
# A standardised residual counts for no more than this, lest one wild value make a break.
_WILDEST = 4.0
# A break is suspect from so many standard errors, and from this share of the station's spread.
_BREAK_SCORE, _BREAK_SHARE = 5.5, 0.5
# A station's break shows in its neighbours' residuals too, within this share of the record.
_SAME_BREAK = 0.06
_FEWEST_PAIRS = 20
# A lag is suspect if the correlation at it is higher by so many standard errors.
_LAG_SCORE = 3.0
# A run or a count is suspect if chance would give it at fewer than this share of the stations.
_BY_CHANCE = 1e-4
# A quantity is like rain if this share of its values are its least.
_OFTEN_DRY = 0.1
_SURELY_WET = 0.8
# Between millimetres, centimetres and inches the least factor is 2.54, which terrain can give too.
_WRONG_UNITS = 4.0


class LeftOut(NamedTuple):
    """On (time, station): the `values`, and what the other stations predict of each.

    That is a mean, a standardised residual, and the chance of a value above the floor. The times
    are in order, and `years` counts them.
    """

    years: Floats
    values: Floats
    means: Floats
    scores: Floats
    wet_chances: Floats


class Findings(NamedTuple):
    """One station's largest break, the steps by which it is late, and its longest stuck run.

    It is suspect for any `reasons`.
    """

    largest_break: Break | None
    lag: int
    stuck: int
    reasons: list[str]


def _runs(marks: Bools) -> Iterator[slice]:
    """Yield the runs of marked times."""
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False))
    return map(slice, edges[::2], edges[1::2])


def _correlation(first: Floats, second: Floats) -> tuple[float, int]:
    """Return Fisher's z of the rank correlation of two series, and the pairs that it rests on."""
    both = np.isfinite(first) & np.isfinite(second)
    if both.sum() < _FEWEST_PAIRS or not (np.ptp(first[both]) and np.ptp(second[both])):
        return 0.0, _FEWEST_PAIRS
    ranks = stats.rankdata([first[both], second[both]], axis=1)
    return float(np.arctanh(0.999 * np.corrcoef(ranks)[0, 1])), int(both.sum())


def _lag(values: Floats, means: Floats) -> int:
    """Return 1 if a station's changes clearly follow its neighbours' a step late, -1 if early."""
    own, others = np.diff(values), np.diff(means)
    now, count = _correlation(own, others)
    late = _correlation(own[1:], others[:-1])[0]
    early = _correlation(own[:-1], others[1:])[0]
    if max(late, early) - max(now, 0) < _LAG_SCORE * np.sqrt(2 / count):
        return 0
    return 1 if late > early else -1


def _chances_to_go_on(repeats: Bools, may_repeat: Bools) -> Floats:
    """Return the chance at each station that a repeat follows a repeat.

    Rounding and calm spells make repeats come together. So where there are too few to tell, it is
    the root of the chance of one.
    """
    of_one = (repeats.sum(axis=0) + 1) / (may_repeat.sum(axis=0) + 2)
    again = np.sum(repeats[:-1] & repeats[1:], axis=0)
    return (again + np.sqrt(of_one)) / (np.sum(repeats[:-1] & may_repeat[1:], axis=0) + 1)


def _stuck(repeats: Bools, means: Floats, chance: float) -> tuple[slice, bool]:
    """Return the longest run of one value, and whether a `chance` of a repeat rules it out."""
    run = max(_runs(repeats), key=lambda run: run.stop - run.start, default=slice(0, 0))
    times = slice(run.start, run.stop + 1)
    meanwhile = means[times][np.isfinite(means[times])]
    has_changed = len(meanwhile) > 1 and np.ptp(meanwhile) > 0
    return times, bool(has_changed and len(repeats) * chance ** (run.stop - run.start) < _BY_CHANCE)


def _has_false_zeros(is_dry: Bools, is_sure: Bools, usual_share: float) -> bool:
    """Say whether a gauge is too often dry when it surely rained: in all, or time after time."""
    missed = is_dry[is_sure]
    longest = max((run.stop - run.start for run in _runs(missed)), default=0)
    in_all = stats.binom.sf(missed.sum() - 1, len(missed), usual_share)
    return bool(min(in_all, len(missed) * usual_share**longest) < _BY_CHANCE and missed.any())


def _ratio_to_neighbours(amounts: Floats, of_neighbours: Floats) -> float:
    """Return the median ratio of a gauge's total to a neighbour's on the same days."""
    both = np.isfinite(amounts[:, None] + of_neighbours)
    own, others = (np.where(both, part, 0) for part in (amounts[:, None], of_neighbours))
    is_telling = np.minimum(np.sum(own > 0, axis=0), np.sum(others > 0, axis=0)) >= 5
    ratios = own.sum(axis=0)[is_telling] / others.sum(axis=0)[is_telling]
    return float(np.median(ratios)) if len(ratios) else 1.0


def _breaks(left_out: LeftOut, is_stuck: Bools) -> list[Break | None]:
    """Return each station's, at its place among all the times. A stuck run is no break."""
    found = []
    all_residuals = np.where(is_stuck, np.nan, left_out.values - left_out.means)
    for scores, residuals in zip(left_out.scores.T, all_residuals.T, strict=True):
        seen = np.flatnonzero(np.isfinite(scores + residuals))
        middle = np.median(scores[seen]) if len(seen) else 0.0
        tamed = np.clip(scores[seen] - middle, -_WILDEST, _WILDEST)
        one = largest_break(left_out.years[seen], tamed, residuals[seen])
        found.append(one and one._replace(at=int(seen[one.at])))
    return found


def _is_own(one: Break | None, nearby: list[Break | None], times: int) -> bool:
    """Say whether a break is clear, and no echo of a larger one at a neighbour."""
    if one is None or one.score < _BREAK_SCORE or one.share < _BREAK_SHARE:
        return False
    return not any(
        abs(other.at - one.at) <= _SAME_BREAK * times and -other.size / one.size > 1
        for other in nearby
        if other is not None and one.size
    )


def _nearest(points: Floats) -> Ints:
    """Return each station's neighbours. Those without a position are far from all."""
    placed = np.nan_to_num(points, nan=1e30)
    near = cKDTree(placed).query(placed, min(1 + _NEIGHBOURS, len(points)))[1]
    return np.array([row[row != own][: near.shape[1] - 1] for own, row in enumerate(near)])


def findings(left_out: LeftOut, points: Floats) -> list[Findings]:
    """Check each station of a network at some embedded points."""
    values = left_out.values
    seen = np.isfinite(values)
    amounts = values - np.nanmin(values)
    is_rain = np.mean(amounts[seen] == 0) > _OFTEN_DRY
    is_dry = (amounts == 0) & is_rain
    is_sure = seen & (left_out.wet_chances > _SURELY_WET)
    missed = np.sum(is_dry & is_sure, axis=0) / np.maximum(is_sure.sum(axis=0), 1)
    usual_missed = max(1 - _SURELY_WET, 2 * float(np.median(missed)))

    may_repeat = seen[1:] & seen[:-1] & ~is_dry[1:]
    repeats = (values[1:] == values[:-1]) & may_repeat
    chances = _chances_to_go_on(repeats, may_repeat)
    near = _nearest(points)
    is_stuck = np.zeros(values.shape, bool)
    longest = []
    for at, neighbours in enumerate(near):
        chance = float(np.median(chances[[at, *neighbours]]))
        run, is_unlikely = _stuck(repeats[:, at], left_out.means[:, at], chance)
        is_stuck[run, at] = is_unlikely
        longest.append(int(run.stop - run.start) if seen[:, at].any() else 0)
    breaks = _breaks(left_out, is_stuck)

    def of_station(at: int) -> Findings:
        lag = _lag(values[:, at], left_out.means[:, at])
        faults = {
            "break": _is_own(breaks[at], [breaks[other] for other in near[at]], len(values)),
            "late": lag > 0,
            "early": lag < 0,
            "stuck": is_stuck[:, at].any(),
        }
        if is_rain:
            ratio = _ratio_to_neighbours(amounts[:, at], amounts[:, near[at]])
            faults["false zeros"] = _has_false_zeros(is_dry[:, at], is_sure[:, at], usual_missed)
            faults["wrong units"] = not 1 / _WRONG_UNITS < ratio < _WRONG_UNITS
        reasons = [reason for reason, is_found in faults.items() if is_found]
        return Findings(breaks[at], lag, longest[at], reasons)

    return [of_station(at) for at in range(values.shape[1])]
