"""What estimation finds of one slice. These records are small enough to keep for every slice."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from xfrk.core.arrays import Floats

Status = Literal["fitted", "white", "exact", "empty", "borrowed"]


@dataclass(frozen=True, eq=False)
class CovarianceParameters:
    """All that may pass to other data of the same field.

    That is K's `theta`, the `fine` scale's σδ², and the σε² of observations without a `noise` of
    their own. The logs of the two `variance_maps` scale the first two from place to place.
    """

    theta: Floats
    fine: float
    noise: float = np.nan
    variance_maps: Floats | None = None
    # Under patterns: the variances of their coefficients.
    pattern_variances: Floats | None = None
    # For points with their own times: the logs of the space-time covariance and of its maps, and
    # the length of the blocks of time that give the mean map's error.
    motion: Floats | None = None
    motion_maps: Floats | None = None
    block_length: Floats | None = None

    @property
    def is_local(self) -> bool:
        """Whether there are variance maps, of the field or of what moves in it."""
        return self.variance_maps is not None or self.motion_maps is not None


@dataclass(frozen=True, eq=False)
class RowState:
    """What belongs to a slice's own rows, and never passes to other data.

    Under a family these are each row's `pseudo_observations` above their variances, and a hash of
    the rows as their `fingerprint`. Otherwise they are the (x, y, value) of the `gross_errors`.
    Results show no value of the normal field above the `cutoff`. In a series, `own_trend` is what
    the rows say of the coefficients without the other slices.
    """

    pseudo_observations: Floats | None = None
    fingerprint: float = np.nan
    gross_errors: Floats | None = None
    cutoff: float = np.inf
    own_trend: Floats | None = None


@dataclass(frozen=True, eq=False)
class SliceReport:
    """What a slice's summary shows. Nothing here enters a solve.

    `status` is "fitted"; "white" if no spatial structure was found; "borrowed" if the slice says
    too little, and has the usual parameters; "exact" if the trend leaves no residual and there are
    none to borrow; or "empty" if the slice could not be fitted, for too few observations or else
    for the `cause` given.
    """

    status: Status = "fitted"
    cause: str = ""
    # The search, and the value that it maximised.
    converged: bool = True
    iterations: int = 0
    objective: float = np.nan
    # Without any variance maps, and what those gain.
    log_likelihood: float = np.nan
    maps_gain: float = 0.0
    # The observations: their number, their variance about the trend, and their mean σε².
    count: int = 0
    variance: float = np.nan
    mean_noise: float = np.nan
    # The trend's, with their standard errors.
    coefficients: Floats = field(default_factory=lambda: np.empty(0))
    errors: Floats = field(default_factory=lambda: np.empty(0))
    # Of each further source: its observations, their mean bias, and a usual declared variance.
    source_counts: Floats | None = None
    source_biases: Floats | None = None
    source_errors: Floats | None = None


@dataclass(frozen=True, eq=False)
class SliceFit:
    """A slice's covariance, the state of its rows, and its report.

    A search gives the covariance and says how it went. `Engine.conclude` gives the rest.
    """

    covariance: CovarianceParameters
    rows: RowState = field(default_factory=RowState)
    report: SliceReport = field(default_factory=SliceReport)

    @classmethod
    def searched(
        cls, theta: Floats, fine: float, converged: bool, iterations: int, objective: float
    ) -> Self:
        """Return the outcome of a search."""
        report = SliceReport(converged=converged, iterations=iterations, objective=objective)
        return cls(CovarianceParameters(theta, fine), report=report)

    def with_covariance(self, **fields: Any) -> Self:
        """Return the fit with some fields of its covariance replaced."""
        return replace(self, covariance=replace(self.covariance, **fields))

    def with_rows(self, **fields: Any) -> Self:
        """Return the fit with some fields of its rows' state replaced."""
        return replace(self, rows=replace(self.rows, **fields))

    def with_report(self, **fields: Any) -> Self:
        """Return the fit with some fields of its report replaced."""
        return replace(self, report=replace(self.report, **fields))

    @property
    def is_empty(self) -> bool:
        """Whether the slice could not be fitted."""
        return self.report.status == "empty"

    @property
    def has_covariance(self) -> bool:
        """Whether θ describes a field."""
        return self.report.status not in ("empty", "exact")

    def for_other_data(self) -> Self:
        """Return the covariance, with the part of the report that says what it rests on."""
        report = SliceReport(
            status=self.report.status,
            converged=self.report.converged,
            maps_gain=self.report.maps_gain,
            count=self.report.count,
            variance=self.report.variance,
        )
        return type(self)(self.covariance, report=report)
