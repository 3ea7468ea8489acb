"""What estimation finds of one slice."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from xfrk.core.arrays import Floats

Status = Literal["fitted", "white", "exact", "empty", "borrowed"]


@dataclass(frozen=True, eq=False)
class Parameters:
    """K's θ, σδ², and the σε² that observations without their own share.

    `status` is "fitted"; "white" if no spatial structure was found; "borrowed" if the slice says
    too little, and has the usual parameters; "exact" if the trend leaves no residual and there are
    none to borrow; or "empty" if the slice could not be fitted, for too few observations or else
    for the `cause` given. A search fills in the fields up to `objective`, and `Engine.conclude`
    the rest. They are small enough to keep for every slice.
    """

    theta: Floats
    fine: float
    noise: float
    converged: bool = True
    iterations: int = 0
    objective: float = np.nan
    status: Status = "fitted"
    count: int = 0
    log_likelihood: float = np.nan
    coefficients: Floats = field(default_factory=lambda: np.empty(0))
    errors: Floats = field(default_factory=lambda: np.empty(0))
    mean_noise: float = np.nan
    variance: float = np.nan
    cause: str = ""

    # The logs of the two variance maps, and the log-likelihood that they gain.
    variance_maps: Floats | None = None
    maps_gain: float = 0.0
    # The greatest value of the normal field that results show, if it would overshoot the data.
    ceiling: float = np.inf
    # In a series: the variances of the patterns' coefficients.
    pattern_variances: Floats | None = None
    # For points with their own times: the logs of the space-time covariance, and of its maps.
    motion: Floats | None = None
    motion_maps: Floats | None = None
    # And the length of the blocks of time that give the mean map's error.
    block_length: Floats | None = None

    # These belong to the slice's rows, and never pass to other data. Under a family: each row's
    # pseudo-observation and its variance, and a hash of the rows. Otherwise: (x, y, value) of each
    # gross error.
    pseudo_observations: Floats | None = None
    fingerprint: float = np.nan
    gross_errors: Floats | None = None
    # Of each further source: its observations, their mean bias, and a usual declared variance.
    source_counts: Floats | None = None
    source_biases: Floats | None = None
    source_errors: Floats | None = None

    @property
    def is_local(self) -> bool:
        """Whether the slice has variance maps, of its field or of what moves in it."""
        return self.variance_maps is not None or self.motion_maps is not None

    @property
    def has_covariance(self) -> bool:
        """Whether θ describes a field."""
        return self.status not in ("empty", "exact")

    def learnt(self) -> "Parameters":
        """Return what holds for other observations of the same field."""
        return Parameters(
            self.theta,
            self.fine,
            self.noise,
            self.converged,
            status=self.status,
            count=self.count,
            variance=self.variance,
            variance_maps=self.variance_maps,
            maps_gain=self.maps_gain,
            motion=self.motion,
            motion_maps=self.motion_maps,
            block_length=self.block_length,
        )
