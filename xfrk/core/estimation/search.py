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

    def described(self) -> list[str]:
        """Return each as name=value."""
        given = {**self.of_k, "fine_scale_variance": self.fine, "nugget_ratio": self.nugget_ratio}
        return [
            f"{name}={'/'.join(f'{one:g}' for one in np.ravel(value))}"
            for name, value in given.items()
            if value is not None
        ]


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


class _Search:
    """A search under way: its `point`, and which parameters are `free` there."""

    def __init__(
        self,
        group: Group,
        terms: Terms,
        held: Held,
        warm: CovarianceParameters | None,
        value: Callable[[Floats, float], float] | None,
    ) -> None:
        self.group = group
        self.terms = terms
        self.value = value
        totals = Totals(*group.total(Problem.totals))
        self.observations = totals.observations
        self.space = Space(group.prior, totals, held)
        self.evaluations = 0
        self.converged = True
        start = self.space.first(warm)
        self.free = self.space.free.copy()
        self.optional = [members for members in group.prior.optional if self.free[members].all()]
        for members in self.optional:
            self.free[members] = start[members].any()
        self.point = self._evaluated(start)

    def _evaluated(self, x: Floats) -> Point:
        self.evaluations += 1
        fine, jacobian = self.space.fine(x)
        total, gradient, information = self.group.total(partial(self.terms, x[:-1], fine))
        tick()
        return Point(x, total, gradient @ jacobian, jacobian.T @ information @ jacobian)

    def _value_only(self, x: Floats) -> float:
        assert self.value is not None
        return self.value(x[:-1], self.space.fine(x)[0])

    def _climbed(
        self, x: Floats, free: Bools, tolerance: float, **limit: int
    ) -> tuple[Point, bool]:
        start = self.point if x is self.point.at else self._evaluated(x)
        bounds = self.space.low, self.space.high
        value_only = self._value_only if self.value else None
        return maximise(
            self._evaluated, start, free, bounds, tolerance, value_only=value_only, **limit
        )

    def _price(self, members: list[int]) -> float:
        """Return BIC's price for some parameters, and at least AIC's."""
        return max(np.log(self.observations) / 2, 1) * self.group.prior.price(members)

    def _rough_worth(self, members: list[int]) -> float:
        x = self.point.at
        return worth(self.point, members, self.free & (x > self.space.low) & (x < self.space.high))

    def _is_worthwhile(self, members: list[int]) -> bool:
        return self._rough_worth(members) > self._price(members)

    def usual_tolerance(self) -> float:
        """Return the gain to stop at. A classic model's few parameters are cheap to pin down."""
        if self.free.sum() < 3 or not self.group.prior.basis.is_automatic:
            return (1e-11 if self.free.sum() < 3 else 1e-7) * max(self.observations, 100)
        return usual_tolerance(self.observations)

    def take_one_step(self, tolerance: float) -> None:
        """Move once."""
        self.point = self._climbed(self.point.at, self.free, tolerance, steps=1)[0]

    def climb(self, tolerance: float) -> None:
        """Find the maximum, and on the way free the optional parameters that seem worthwhile."""
        bounds = self.space.low, self.space.high
        for rough in (1 + 0.02 * self.observations, tolerance):
            if all(self.free[members].all() for members in self.optional):
                break
            if rough > tolerance:
                self.point = maximise(self._evaluated, self.point, self.free, bounds, rough)[0]
            else:
                self.point = self._climbed(self.point.at, self.free, tolerance)[0]
            for members in self.optional:
                self.free[members] |= self._is_worthwhile(members)
        self.point, self.converged = self._climbed(self.point.at, self.free, tolerance)

    def drop_doubtful(self, tolerance: float) -> None:
        """Set to zero the optional parameters that turn out not to earn their price."""
        switched = [members for members in self.optional if members not in self.group.prior.shrunk]
        freed = [members for members in switched if self.free[members].all()]
        doubtful = [one for members in freed if not self._is_worthwhile(members) for one in members]
        if not doubtful:
            return
        x = self.point.at.copy()
        x[doubtful] = 0
        fewer = self.free.copy()
        fewer[doubtful] = False
        simpler, converged = self._climbed(x, fewer, tolerance)
        if self.point.value - simpler.value < self._price(doubtful):
            self.point = simpler
            self.converged = converged
            self.free = fewer

    def shrink(self, tolerance: float) -> None:
        """Draw towards zero the optional parameters that are near their price."""

        def climb_from(x: Floats, moving: Bools) -> Point:
            return self._climbed(x, moving, tolerance)[0]

        for members in self.optional:
            if members not in self.group.prior.shrunk:
                continue
            price = self._price(members)
            # Far from its price, a group's rough worth settles it.
            is_near = price / _NEAR_PRICE < self._rough_worth(members) < price * _NEAR_PRICE
            if is_near or (self.free[members].all() and not self._is_worthwhile(members)):
                self.point = _shrunk(climb_from, self.point, self.free, members, price)
                self.free[members] = False

    def result(self) -> SliceFit:
        """Return the fit at the point."""
        x = self.point.at
        fine = self.space.fine(x)[0]
        return SliceFit.searched(x[:-1], fine, self.converged, self.evaluations, self.point.value)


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
    under_way = _Search(group, terms, held, warm, value)
    if tolerance_factor == ONE_STEP:
        under_way.take_one_step(under_way.usual_tolerance())
        return under_way.result()
    tolerance = tolerance_factor * under_way.usual_tolerance()
    under_way.climb(tolerance)
    if tolerance_factor == 1:
        under_way.drop_doubtful(tolerance)
    under_way.shrink(tolerance)
    return under_way.result()
