"""One time of a series at sites, at the sites themselves and anywhere else."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from xfrk._runtime.caching import cached_property
from xfrk._runtime.threads import parallel_map
from xfrk.core.arrays import Floats, Ints
from xfrk.core.covariance.prior import Covariance
from xfrk.core.covariance.systems import System
from xfrk.core.data.observations import Data, Observations
from xfrk.core.noise.white import White
from xfrk.core.places import Places
from xfrk.core.prediction.posterior import Posterior
from xfrk.core.prediction.predictor import Draws, Normal, Predictor
from xfrk.core.prediction.regions import Cells, LinearSums, Totals, region_sums, region_totals
from xfrk.core.prediction.ripple import Ripple
from xfrk.core.prediction.runs import RunDraws, draws_at, fields_at
from xfrk.core.series.anomalies.sites.kriging import Anomalies
from xfrk.core.series.anomalies.sites.spans import SolvedSpan
from xfrk.core.series.lasting import LastingField
from xfrk.core.trend.formula import TERMS


class SiteConditioning(NamedTuple):
    """The `ConditioningData` of a time: its readings, and its step in its span."""

    data: Data
    span: SolvedSpan
    step: int

    def covariance(self) -> Covariance | None:
        """Return nothing: there is no one K."""

    def factor(self) -> System | None:
        """Return nothing: there is no one factor."""

    def forms(self, rows: sparse.csr_array) -> Floats:
        """Refuse: means over regions come from draws."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class AtSites(Predictor):
    """The `lasting` field, taken as known, plus the `anomalies`.

    A site whose value is unknown has that of the autoregression, with the `variances`, in place of
    the kriged anomaly. The anomalies are kriged only if another place is asked for, and are kept
    as `kriged` only for a large map.
    """

    lasting: LastingField
    anomalies: Anomalies
    variances: Floats
    kriged: Posterior | None = None
    left_out_at_sites: Floats | None = None  # Only once it is wanted.

    @property
    def has_exact_means(self) -> bool:
        return True

    @property
    def ripples(self) -> list[Ripple]:
        return self.kriged.ripples if self.kriged else []

    @property
    def kind(self) -> Hashable:
        return type(self), id(self.lasting)

    def _unknown_among(self, places: Places) -> tuple[Ints, Ints]:
        """Return the places that are sites without a reading, and their numbers among those."""
        site = self.lasting.network.find(places)
        at = places.shared(site, lambda: np.flatnonzero(site >= 0))
        unknown = self.anomalies.gaps.unknown
        numbers = np.full(len(self.lasting.locations.xy), -1)
        numbers[unknown] = np.arange(len(unknown))
        numbers = numbers[site[at]]
        return at[numbers >= 0], numbers[numbers >= 0]

    @property
    def _unknown_values(self) -> Floats:
        return self.anomalies.observations.value[self.anomalies.gaps.unknown]

    @property
    def _field_shares(self) -> Floats:
        """The shares of the `variances` that are not measurement error, which Σ includes."""
        return np.maximum(1 - self.nugget.measurement_variance / self.variances, 0.1)

    def for_many_places(self) -> Self:
        kriged = self.kriged or self.anomalies.for_points(variance=True).with_errors_folded()
        return replace(self, kriged=kriged)

    def for_regions(self) -> Self:
        return replace(self, kriged=self.anomalies.posterior())

    def at(self, places: Places, variance: bool = True) -> Normal:
        return self.all_at([self], places, variance)[0]

    @classmethod
    def all_at(cls, run: Sequence[Self], places: Places, variance: bool) -> list[Normal]:
        unknowns = [predictor._unknown_among(places) for predictor in run]
        if all(len(at) == len(places) for at, _ in unknowns):  # As in filling gaps.
            anomalies = [Normal(*np.zeros((3, len(places)))) for _ in run]
        else:
            kriged = parallel_map(lambda one: one.kriged or one.anomalies.for_points(variance), run)
            anomalies = fields_at(kriged, places, variance)
        lasting = run[0].lasting.at(places)
        for predictor, normal, (at, numbers) in zip(run, anomalies, unknowns, strict=True):
            if len(at):
                normal.mean[at] = predictor._unknown_values[numbers]
                normal.smooth[at] = (predictor._field_shares * predictor.variances)[numbers]
                normal.fine[at] = 0
            normal.mean[:] += lasting
        return [normal._replace(unreached=0) for normal in anomalies]

    def coefficient(self, places: Places, column: int) -> tuple[Floats, Floats]:
        mean, variance = self.anomalies.posterior().coefficient(places, column)
        if self.lasting.locations.is_changing[column]:  # That term is no part of what is kriged.
            return mean + self.lasting.normals.slopes[column], variance
        usual, error = self.lasting.kriged.coefficient(places, column)
        return mean + usual, variance + error

    @property
    def _conditioning(self) -> SiteConditioning:
        assert isinstance(self.conditioning, SiteConditioning)
        return self.conditioning

    def draw(self, white: White) -> Draws:
        _, span, step = self._conditioning
        errors = span.errors(step, white)
        of_field = np.sqrt(self._field_shares)[:, None] * (errors.given + errors.of_means)
        unknown = self._unknown_values[:, None] + of_field
        return _SiteDraws(self.without_data(), white, errors.given, unknown)

    def prior_variance(self) -> Callable[[Places], Floats]:
        parts = (
            self.lasting.kriged.prior_variance(),
            self.anomalies.as_if_known().prior_variance(),
        )
        return partial(_sum_at, parts)

    def without_data(self) -> Self:
        kriged = self.kriged and self.kriged.without_data()
        return replace(self, conditioning=None, kriged=kriged)

    def for_left_out(self) -> Self:
        if self.left_out_at_sites is not None:
            return self
        _, span, step = self._conditioning
        return replace(self.without_data(), left_out_at_sites=span.left_out(step))

    def left_out(self, observations: Observations) -> tuple[Floats, Floats]:
        at_sites = self.for_left_out().left_out_at_sites
        assert at_sites is not None
        anomalies, variances = at_sites
        site = self.lasting.network.find(observations)
        mean = self.lasting.at(observations) + anomalies[site]
        variance = variances[site] + np.maximum(observations.noises(0.0) - self.nugget.noise, 0)
        if (is_new := site < 0).any():
            new = self.anomalies_at(observations.take(is_new))
            anomaly, variance[is_new] = self.anomalies.as_if_known().left_out(new)
            mean[is_new] = observations.value[is_new] - new.value + anomaly
        return mean, variance

    def anomalies_at(self, new: Observations) -> Observations:
        """Return the anomalies at stations that are no sites, with the lasting field's error."""
        terms = self.anomalies.spec.trend.matrix(new.covariates, len(new))
        kriged = self.lasting.kriged.at(new)
        return Observations(
            new.xy,
            {**new.covariates, TERMS: terms},
            new.weights(),
            value=new.value - kriged.mean - terms @ self.lasting.normals.slopes,
            noise=new.noises(self.nugget.noise) + kriged.smooth + kriged.fine,
        )

    def with_stations(self, new: Observations) -> Self:
        """Return the predictor whose anomalies are also kriged from stations that are no sites."""
        sites = self.anomalies.observations
        every = replace(sites, noise=sites.noises(self.nugget.noise)).joined(self.anomalies_at(new))
        return replace(self, anomalies=replace(self.anomalies, observations=every, shared=None))

    def before_data(self, observations: Observations) -> tuple[Floats, Floats]:
        usual, lasting = self.lasting.kriged.before_data(replace(observations, noise=None))
        anomaly, passing = self.anomalies.as_if_known().before_data(observations)
        of_slopes = self.lasting.of_slopes(observations)
        return usual + anomaly + of_slopes, lasting + passing


def _sum_at(functions: tuple[Callable[[Places], Floats], ...], places: Places) -> Floats:
    return np.sum([function(places) for function in functions], axis=0)


@dataclass(frozen=True, eq=False)
class _SiteDraws(RunDraws):
    """The `Draws` of a time, given the anomalies that are `unknown` and their `errors`."""

    predictor: AtSites
    white: White
    errors: Floats
    unknown: Floats

    @cached_property
    def _anomalies(self) -> Draws:
        return self.predictor.anomalies.draw(self.white, self.errors)

    @property
    def kind(self) -> Hashable:
        return self.predictor.kind

    @classmethod
    def all_at(
        cls, run: Sequence[Self], places: Places, numbers: Ints, members: slice
    ) -> list[Floats]:
        unknowns = [draws.predictor._unknown_among(places) for draws in run]
        each: list[Floats]
        if all(len(at) == len(places) for at, _ in unknowns):
            each = [np.empty((len(places), draws.unknown[:, members].shape[1])) for draws in run]
        else:
            each = draws_at([draws._anomalies for draws in run], places, numbers, members)
        lasting = run[0].predictor.lasting.at(places)[:, None]
        for draws, values, (at, unknown) in zip(run, each, unknowns, strict=True):
            values[at] = draws.unknown[unknown, members]
            values += lasting
        return each


class _SiteSums(NamedTuple):
    """Sums over regions: of the anomalies, of the lasting field, and of the area at sites."""

    anomalies: LinearSums
    lasting: Floats
    at_sites: Floats


@region_sums.register
def _(predictor: AtSites, cells: Cells) -> _SiteSums:
    lasting = predictor.lasting
    assert predictor.kriged is not None
    is_site = lasting.network.find(cells.places) >= 0
    return _SiteSums(
        region_sums(predictor.kriged, cells),
        cells.shared(lasting, lambda: cells.areas @ lasting.at(cells.places), "means"),
        cells.shared(lasting, lambda: cells.areas @ is_site, "sites"),
    )


@region_totals.register
def _(predictor: AtSites, sums: _SiteSums) -> Totals | None:
    if sums.at_sites.any():  # The errors of gaps and of what is kriged from them are alike.
        return None
    assert predictor.kriged is not None
    totals = region_totals(predictor.kriged, sums.anomalies)
    return totals._replace(total=totals.total + sums.lasting)
