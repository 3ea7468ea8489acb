"""Checking a prediction's arguments before the fit that it waits for, which may take long."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xfrk.cf.conforming import read_like
from xfrk.cf.field import Field
from xfrk.cf.reading import read_field
from xfrk.cf.target import located_target, read_target
from xfrk.cf.time.steps import default_step
from xfrk.core.options import FitOptions
from xfrk.core.trend.formula import Trend
from xfrk.operations.periods import periods_of
from xfrk.operations.predict import Asked


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """Stands in for the model of a `field`, which has not been fitted yet."""

    field: Field
    options: FitOptions

    @classmethod
    def of(cls, ds: xr.Dataset, name: str, options: FitOptions) -> Self:
        """Read a variable as its fit will."""
        if options.like is None:
            return cls(read_field(ds, name, options), options)
        earlier = options.like.field
        field = read_like(ds, name, options, earlier)
        if field.time_axis is not None:  # A series goes on from its model's times.
            field = replace(field, earlier_times=np.setdiff1d(earlier.solved_times, field.times))
        return cls(field, options)

    def _time_step(self) -> Any:
        """Return the step between maps. One that the fit will settle is as long as it can be."""
        field = self.field
        if self.options.time_step is None and field.has_own_times and not field.has_stamps:
            return default_step(field.time_variable, np.inf)
        return self.options.time_step

    def predict(
        self,
        target: xr.Dataset,
        *,
        chunks: Any,
        coords: Any,
        crs: Any,
        where: Any,
        support: str,
        covariates: list[xr.Dataset] | None,
        period: Any,
        statistic: Any,
        **asked: Any,
    ) -> xr.Dataset:
        """Refuse what `Model.predict` would. Return only the coordinates of its result."""
        field = self.field
        # Sampling the covariates' grids is the one costly step, so they are taken on trust.
        gridded = {name for grid in covariates or () for name in grid.data_vars}
        trend = Trend.parse([name for name in self.options.trend.variables if name not in gridded])
        located = located_target(field, trend, target, coords, crs)
        read = read_target(field, trend, located, chunks, where, support, self._time_step())
        Asked.read(field, **asked)
        periods_of(field, read, period, statistic)
        return read.frame
