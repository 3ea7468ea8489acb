"""Consecutive steps of a network with their gaps filled, a neighbourhood at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Bools, Floats, Ints
from xfrk.core.covariance.systems import square_root
from xfrk.core.noise.white import Use, White
from xfrk.core.series.anomalies.sites.neighbourhoods import Neighbourhood, of_cores
from xfrk.core.series.anomalies.sites.smoother import Dynamics, Smoother

# The cores' errors share columns, but there are at least so many. See `Gaps.root`.
_LEAST_COLUMNS = 48


@dataclass(frozen=True, eq=False)
class LocalAutoregression:
    """What was learnt of the sites of one neighbourhood.

    Its means lie some `offsets` above the lasting field, and `mean_root` is a root of their
    covariance. Σ is worth `weight` times. Each time's innovations give it a scale, whose mean over
    the series is the `usual_scale`. `spatial` is the covariance among them of the field that is
    kriged.
    """

    around: Neighbourhood
    dynamics: Dynamics
    offsets: Floats
    mean_root: Floats
    weight: float
    usual_scale: float
    spatial: Floats


class Errors(NamedTuple):
    """Draws of errors on (site, member): `given` the sites' means, and those `of_means`."""

    given: Floats
    of_means: Floats


@dataclass(frozen=True, eq=False)
class LocalSpan:
    """One neighbourhood over some `steps`. Its results are for the unknown values of its core."""

    model: LocalAutoregression
    smoother: Smoother
    steps: Floats
    _drawn: dict[White, list[Floats]] = field(default_factory=dict)

    @cached_property
    def _responses(self) -> list[Floats]:
        return self.smoother.response(self.model.mean_root)

    def _in_core(self, step: int) -> Bools:
        return self.model.around.is_core[self.smoother.unknown[step]]

    def _factor(self, step: int) -> float:
        """Return the factor on a step's variances."""
        return float(self.smoother.scales[step]) / self.model.usual_scale

    def unknown(self, step: int) -> Ints:
        """Return the sites, as the whole network numbers them."""
        return self.model.around.sites[self.smoother.unknown[step][self._in_core(step)]]

    def covariance(self, step: int) -> Floats:
        """Return their covariance, given the sites' means."""
        in_core = self._in_core(step)
        return self._factor(step) * self.smoother.covariance(step)[in_core][:, in_core]

    def variances(self, step: int) -> Floats:
        """Return their variances, with the error of those means."""
        of_mean = np.sum(self._responses[step] ** 2, axis=1)
        whole = self._factor(step) * (np.diag(self.smoother.covariance(step)) + of_mean)
        return whole[self._in_core(step)]

    def _joint_errors(self, white: White) -> list[Floats]:
        # A site has the same noise in each neighbourhood, so adjoining cores err alike.
        def noises(use: Use) -> list[Floats]:
            sites = self.model.around.sites
            return [white.of_step(time).numbered(use, sites) for time in self.steps.tolist()]

        shocks = noises(Use.SITE_INNOVATIONS)
        is_noisy = self.smoother.weights.any()
        return self.smoother.draws(shocks, noises(Use.MEASUREMENT) if is_noisy else shocks)

    def errors(self, step: int, white: White) -> Errors:
        """Return draws of their errors."""
        lasting = white.lasting()
        sites = self.model.around.sites
        of_means = self._responses[step] @ lasting.numbered(Use.SITE_MEANS, sites)
        if white.line is None:  # One step alone is wanted.
            shocks = white.numbered(Use.SITE_INNOVATIONS, sites[self.smoother.unknown[step]])
            given: Floats = square_root(self.smoother.covariance(step)) @ shocks
        else:
            if lasting not in self._drawn:
                self._drawn[lasting] = self._joint_errors(white)
            given = self._drawn[lasting][step]
        size = np.sqrt(self._factor(step))
        return Errors(size * given[self._in_core(step)], size * of_means[self._in_core(step)])

    def left_out(self, step: int, counts: Floats) -> Floats:
        """Return the mean above the variance of every site's anomaly, without its reading.

        `counts` are the readings that each site's mean rests on.
        """
        smoother = self.smoother
        weight = self.model.weight
        mean, variance = smoother.left_out(step)
        residual = smoother.mean[step] - mean
        # Σ and the means have seen this reading, so take it out again (Sherman and Morrison).
        innovation = smoother.dynamics.innovations(smoother.mean[max(step - 1, 0) : step + 1])[-1]
        leverage = innovation @ smoother.dynamics.precision @ innovation / weight
        of_mean = counts / np.maximum(counts - 1, 0.5)
        own_share = np.mean(residual**2 / variance) / weight
        widened = residual * of_mean / max(1 - leverage + own_share, 0.1)
        mean = np.where(smoother.is_unknown[step], mean, smoother.mean[step] - widened)
        return np.array([mean + self.model.offsets, self._factor(step) * of_mean * variance])


class Gaps(NamedTuple):
    """One step's `unknown` sites, and the `covariances` of those in each core, in turn.

    `keys` are the sites' random keys.
    """

    unknown: Ints
    covariances: Sequence[Floats]
    keys: Ints

    def root(self) -> Floats:
        """Return independent errors on (unknown site, column) that have those covariances.

        A column for every gap would make a map's cost grow as the square of the network. So the
        cores share columns, in random order and with random signs. Two gaps in one column are then
        nearly always far apart, and no place feels both.
        """
        sizes = [len(covariance) for covariance in self.covariances]
        width = max(*sizes, min(sum(sizes), _LEAST_COLUMNS))
        root = np.zeros((sum(sizes), width))
        for start, covariance in zip(np.cumsum([0, *sizes]), self.covariances, strict=False):
            if not len(covariance):
                continue
            own = start + np.arange(len(covariance))
            order = np.argsort(self.keys[own], kind="stable")
            signs = np.where(self.keys[own][order] % 2, -1, 1)
            root[own[order, None], own % width] = square_root(covariance[order][:, order]) * signs
        return root


@dataclass(frozen=True, eq=False)
class SolvedSpan:
    """The `parts` of a network over some steps. The sites have `counts` and random `keys`."""

    parts: Sequence[LocalSpan]
    counts: Floats
    keys: Ints

    @property
    def _around(self) -> list[Neighbourhood]:
        return [part.model.around for part in self.parts]

    @cached_property
    def mean(self) -> Floats:
        """The anomalies with the unknown ones at their means, on (step, site)."""
        return of_cores(
            self._around, [part.smoother.mean + part.model.offsets for part in self.parts]
        )

    def gaps(self, step: int) -> Gaps:
        """Return a step's unknown values, given the sites' means."""
        unknown = np.concatenate([part.unknown(step) for part in self.parts])
        return Gaps(unknown, [part.covariance(step) for part in self.parts], self.keys[unknown])

    def variances(self, step: int) -> Floats:
        """Return those of a step's unknown values."""
        return np.concatenate([part.variances(step) for part in self.parts])

    def errors(self, step: int, white: White) -> Errors:
        """Return draws of the errors of a step's unknown values."""
        each = [part.errors(step, white) for part in self.parts]
        return Errors(*map(np.vstack, zip(*each, strict=True)))

    def left_out(self, step: int) -> Floats:
        """Return the mean above the variance of each site's anomaly, without its reading."""
        each = [part.left_out(step, self.counts[part.model.around.sites]) for part in self.parts]
        return of_cores(self._around, each)
