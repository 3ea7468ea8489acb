"""The search for the parameters that maximise a likelihood: what is held, bounded or optional."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

import numpy as np

from xfrk._runtime.progress import tick
from xfrk.core.arrays import Bools, Floats
from xfrk.core.covariance.prior import Prior
from xfrk.core.estimation.newton import Point, maximise
from xfrk.core.estimation.parameters import CovarianceParameters, SliceFit
from xfrk.core.estimation.problem import Group, Problem, Totals
from xfrk.core.noise.nugget import NUGGET_FLOOR
from xfrk.errors import InputError

Terms: TypeAlias = Callable[[Floats, float, Problem], tuple[float, Floats, Floats]]
"""Gives one field's log-likelihood, gradient and information, by θ and then log σδ²."""


ONE_STEP = 1e9  # The factor on the tolerance that allows one step at most.
# The default model's search ends at a gain in log-likelihood that no test could detect, plus this
# much for each observation. That is about the share by which the gain would lower the errors.
_UNDETECTABLE = 0.6
_IMMATERIAL = 2e-4
# The quadratic model of a parameter's worth can be off by a factor of two or three.
_NEAR_PRICE = 6.0


@dataclass(frozen=True)
class Held:
    """The parameters that the user fixed. With `least_fine`, a free σδ² stays at its floor."""

    of_k: Mapping[str, Floats] = field(default_factory=dict)
    fine: float | None = None
    nugget_ratio: float | None = None
    least_fine: bool = False

    def __bool__(self) -> bool:
        return bool(self.of_k) or self.fine is not None or self.nugget_ratio is not None


class Space:
    """The vector [θ, log σδ²] for one group of fields: its start, its bounds and what is free."""

    def __init__(self, prior: Prior, totals: Totals, held: Held) -> None:
        self._prior = prior
        self._ratio = held.nugget_ratio
        variance = totals.variance / totals.fields
        weight = totals.weight / totals.fields
        self._noise = totals.noise / totals.fields
        nugget = np.log(np.array([0.1, NUGGET_FLOOR, 100]) * variance / weight)
        table = prior.bounds(totals.observations)
        table[prior.variances] += np.log(variance)
        self.start, self.low, self.high = np.vstack([table, nugget]).T
        with np.errstate(divide="ignore"):
            fine = np.nan if held.fine is None else np.log(held.fine)
        if held.least_fine and held.fine is None and self._ratio is None:
            fine = nugget[1]
        self._held = np.append(prior.hold(held.of_k), fine)
        self.free: Bools = np.isnan(self._held)
        if self._ratio is not None and held.fine is not None:
            implied = self._ratio * np.exp(self._held[:-1][prior.process_variances]).sum()
            if not np.isclose(implied, held.fine + self._noise):
                raise InputError("fix nugget_ratio or the nugget's variances, not both.")
            self._ratio = None
        self.free[-1] &= self._ratio is None

    def first(self, warm: CovarianceParameters | None) -> Floats:
        """Return where to begin: the default, or another fit's parameters within these bounds."""
        x = self.start
        if warm is not None:
            x = np.clip(np.append(warm.theta, np.log(max(warm.fine, 1e-300))), self.low, self.high)
        return np.where(np.isnan(self._held), x, self._held)

    def fine(self, x: Floats) -> tuple[float, Floats]:
        """Return σδ², and the Jacobian of [θ, log σδ²] by x, which a fixed ratio makes matter."""
        jacobian = np.eye(len(x))
        if self._ratio is None:
            return float(np.exp(x[-1])), jacobian
        shares = self._ratio * np.exp(x[:-1]) * self._prior.process_variances
        fine = float(shares.sum() - self._noise)
        if fine <= np.exp(self.low[-1]):
            return float(np.exp(self.low[-1])), np.diag(np.append(np.ones(len(shares)), 0))
        jacobian[-1] = np.append(shares / fine, 0)
        return fine, jacobian


def worth(point: Point, members: list[int], adjustable: Bools) -> float:
    """Return about how much log-likelihood some parameters gain over being held at zero."""
    rest = np.setdiff1d(np.flatnonzero(adjustable), members)
    h = point.information + 0.3 * np.eye(len(adjustable))  # Flat directions cannot go far.
    coupling = h[rest][:, members]
    follow = np.linalg.solve(h[rest][:, rest], coupling).T
    information = h[members][:, members] - follow @ coupling
    x = point.at[members]
    slope = point.gradient[members] - follow @ point.gradient[rest]
    if not x.any():
        return float(0.5 * slope @ np.linalg.solve(information, slope))
    return float(slope @ x + 0.5 * x @ information @ x)  # The slope remains at a bound.


def usual_tolerance(observations: float) -> float:
    """Return the gain in log likelihood that is not worth another step."""
    return _UNDETECTABLE + _IMMATERIAL * observations


def _shrunk(
    climb: Callable[[Floats, Bools], Point],
    point: Point,
    free: Bools,
    members: list[int],
    price: float,
) -> Point:
    """Return the maximum with some parameters drawn towards zero, as by a firm threshold.

    They are zero while they gain under half their `price`, and free from one and a half times it.
    Between those they move in proportion, so that no small change of the data can switch them.
    """
    held = free.copy()
    held[members] = False
    loose = free.copy()
    loose[members] = True
    at_zero = point.at.copy()
    at_zero[members] = 0
    simple = climb(at_zero, held) if point.at[members].any() else point
    full = point if free[members].all() else climb(point.at, loose)
    share = (full.value - simple.value) / price - 0.5
    if not 0 < share < 1:
        return full if share >= 1 else simple
    return climb(simple.at + share * (full.at - simple.at), held)


def search(
    group: Group,
    terms: Terms,
    held: Held,
    warm: CovarianceParameters | None,
    tolerance_factor: float = 1.0,
    value: Callable[[Floats, float], float] | None = None,
) -> SliceFit:
    """Maximise the sum of `terms` over a group. A `tolerance_factor` above one stops sooner.

    `value` gives the sum without its derivatives, for when they are dear.
    """
    totals = Totals(*group.total(Problem.totals))
    space = Space(group.prior, totals, held)
    evaluations = 0

    def evaluate(x: Floats) -> Point:
        nonlocal evaluations
        evaluations += 1
        fine, jacobian = space.fine(x)
        total, gradient, information = group.total(partial(terms, x[:-1], fine))
        tick()
        return Point(x, total, gradient @ jacobian, jacobian.T @ information @ jacobian)

    x = space.first(warm)
    free = space.free.copy()
    bounds = (space.low, space.high)
    optional = [members for members in group.prior.optional if free[members].all()]
    for members in optional:
        free[members] = x[members].any()
    # The few parameters of a classic model are cheap to pin down.
    tolerance = usual_tolerance(totals.observations)
    if free.sum() < 3 or not group.prior.basis.is_automatic:
        tolerance = (1e-11 if free.sum() < 3 else 1e-7) * max(totals.observations, 100)
    tolerance *= tolerance_factor

    # BIC's price for a parameter, and at least AIC's.
    cost = max(np.log(totals.observations) / 2, 1)

    def rough_worth(members: list[int]) -> float:
        return worth(point, members, free & (point.at > space.low) & (point.at < space.high))

    def is_worthwhile(members: list[int]) -> bool:
        return rough_worth(members) > cost * group.prior.price(members)

    def value_only(x: Floats) -> float:
        assert value is not None
        return value(x[:-1], space.fine(x)[0])

    climb = partial(maximise, evaluate, value_only=value_only if value else None)
    point = evaluate(x)
    if tolerance_factor == ONE_STEP:
        point = climb(point, free, bounds, tolerance / tolerance_factor, steps=1)[0]
        return SliceFit.searched(
            point.at[:-1], space.fine(point.at)[0], True, evaluations, point.value
        )
    for rough in (1 + 0.02 * totals.observations, tolerance):
        if any(not free[members].all() for members in optional):
            point, _ = (
                maximise(evaluate, point, free, bounds, rough)
                if rough > tolerance
                else climb(point, free, bounds, tolerance)
            )
            for members in optional:
                free[members] |= is_worthwhile(members)
    point, converged = climb(point, free, bounds, tolerance)

    shrunk = [members for members in optional if members in group.prior.shrunk]
    switched = [members for members in optional if members not in shrunk]
    doubtful = [i for m in switched if free[m].all() and not is_worthwhile(m) for i in m]
    if doubtful and tolerance_factor == 1:
        x = point.at.copy()
        free[doubtful] = False
        x[doubtful] = 0
        simpler, settled = climb(evaluate(x), free, bounds, tolerance)
        if point.value - simpler.value < cost * group.prior.price(doubtful):
            point = simpler
            converged = settled
        else:
            free[doubtful] = True

    def climb_from(x: Floats, moving: Bools) -> Point:
        return climb(point if x is point.at else evaluate(x), moving, bounds, tolerance)[0]

    for members in shrunk:
        price = cost * group.prior.price(members)
        # Far from its price, a group's rough worth settles it.
        if price / _NEAR_PRICE < rough_worth(members) < price * _NEAR_PRICE or (
            free[members].all() and not is_worthwhile(members)
        ):
            point = _shrunk(climb_from, point, free, members, price)
            free[members] = False
    fine = space.fine(point.at)[0]
    return SliceFit.searched(point.at[:-1], fine, converged, evaluations, point.value)
