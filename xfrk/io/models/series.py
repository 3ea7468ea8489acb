"""What a model file calls each array of a series, and the record that it is read back into.

The names in these tables are the format. If a field is renamed, only the right of its pair changes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xfrk.core.arrays import Array
from xfrk.core.estimation.usual import UsualTrend
from xfrk.core.series.climate import Climate
from xfrk.core.series.comparison import Comparison
from xfrk.core.series.grids import GridSeries
from xfrk.core.series.lasting import LastingField
from xfrk.core.series.learning import Learnt
from xfrk.core.series.method import Method
from xfrk.core.series.sites.series import SiteSeries
from xfrk.fits.series import SeriesFit, Steps
from xfrk.fits.slices import Fit
from xfrk.io.models import results
from xfrk.io.models.legacy import migration
from xfrk.io.models.legacy.site_covariance import SiteCovariance
from xfrk.io.models.packing import Arrays, pack, unpack


@dataclass(frozen=True)
class Schema:
    """A `record`'s `arrays`, from their names in the file to its fields.

    Its `parts` are records too, and their arrays have the part's name in front.
    """

    record: type
    arrays: Mapping[str, str]
    parts: Mapping[str, tuple[str, "Schema"]] = field(default_factory=dict)

    def written(self, record: Any, prefix: str = "") -> Arrays:
        """Return a record's arrays by their names in the file."""
        named = {prefix + name: getattr(record, own) for name, own in self.arrays.items()}
        for name, (own, schema) in self.parts.items():
            if (part := getattr(record, own)) is not None:
                named |= schema.written(part, f"{prefix}{name}_")
        return named

    def read(self, named: Mapping[str, Array], prefix: str = "") -> Any:
        """Return the record. What an earlier format lacks takes its default."""
        given = {
            own: named[prefix + name] for name, own in self.arrays.items() if prefix + name in named
        }
        for name, (own, schema) in self.parts.items():
            if any(f"{prefix}{name}_{key}" in named for key in schema.arrays):
                given[own] = schema.read(named, f"{prefix}{name}_")
        return self.record(**given)


USUAL_TREND = Schema(
    UsualTrend, {"coefficients": "coefficients", "errors": "errors", "spreads": "spreads"}
)
_CLIMATE = Schema(
    Climate,
    {
        "weights": "weights",
        "rest": "rest",
        "memory": "memory",
        "cells": "cells",
        "offsets": "offsets",
    },
)
_COMPARISON = Schema(Comparison, {"held_out_errors": "errors"})
_LASTING_FIELD = Schema(
    LastingField,
    {
        "cells": "cells",
        "counts": "counts",
        "noise": "noise",
        "parameters": "parameters",
        "coefficients": "coefficients",
        "weights": "weights",
        "offsets": "offsets",
        "steps": "steps",
        "unexplained": "unexplained",
    },
)
_GRID_SERIES = Schema(
    GridSeries,
    {
        "first": "first",
        "second": "second",
        "ridges": "ridges",
        "rho": "rho",
        "inflation": "inflation",
        "limits": "limits",
        "offset_prior": "offset_prior",
    },
    {
        "lasting_field": ("lasting_field", _LASTING_FIELD),
        "usual_trend": ("usual_trend", USUAL_TREND),
    },
)
_SITE_SERIES = Schema(
    SiteSeries,
    {
        "rows": "rows",
        "xy": "xy",
        "points": "points",
        "fine_weights": "fine_weights",
        "terms": "terms",
        "is_changing": "is_changing",
        "counts": "counts",
        "mean": "mean",
        "mean_root": "mean_root",
        "slopes": "slopes",
        "transition": "transition",
        "precision": "precision",
        "start_precision": "start_precision",
        "weight": "weight",
        "inflation": "inflation",
        "noise": "noise",
        "lasting": "lasting",
        "lasting_maps": "lasting_maps",
        "lasting_values": "lasting_values",
        "mean_noise": "mean_noise",
        "coefficients": "coefficients",
        "anomaly": "anomaly",
        "anomaly_maps": "anomaly_maps",
        "spatial": "spatial",
        "spreads": "spreads",
        "error_memory": "error_memory",
        "window_size": "window_size",
        "heights": "heights",
        "slopes_elsewhere": "slopes_elsewhere",
    },
)
_SITE_COVARIANCE = Schema(
    SiteCovariance,
    {
        "first": "first",
        "rows": "rows",
        "points": "points",
        "mean": "mean",
        "precision": "precision",
        "inflation": "inflation",
        "weight": "weight",
    },
)

_METHODS = {
    "independent": Schema(Method, {}),
    "fields": _GRID_SERIES,
    "site series": _SITE_SERIES,
    "sites": _SITE_COVARIANCE,
}


def _written(learnt: Learnt) -> tuple[str, Arrays]:
    """Return the name of a line's method, and all its arrays."""
    name = next(name for name, one in _METHODS.items() if one.record is type(learnt.method))
    arrays = _METHODS[name].written(learnt.method) | _CLIMATE.written(learnt.climate)
    return name, arrays | _COMPARISON.written(learnt.comparison)


def _read(name: str, arrays: Arrays, knots: int) -> Learnt:
    if name == "fields" and "limits" not in arrays:
        arrays = arrays | {"limits": np.array(migration.grid_series_limits(arrays["rho"], knots))}
    return Learnt(_METHODS[name].read(arrays), _CLIMATE.read(arrays), _COMPARISON.read(arrays))


def series_record(fit: SeriesFit, arrays: Arrays) -> dict[str, Any]:
    """Return the record of what a series learnt, and add its arrays to `arrays`."""
    lines: Sequence[tuple[str | None, Arrays]] = [
        (None, {}) if learnt is None else _written(learnt) for learnt in fit.learnt
    ]
    arrays["counts"] = fit.counts
    return {
        "methods": [name for name, _ in lines],
        "steps": {"start": fit.steps.start, "step": fit.steps.step},
        "learnt": pack("learnt_", [own for _, own in lines], arrays),
        "first": pack("first_", [results.parameter_arrays(fit.first)], arrays),
    }


def read_series(record: Mapping[str, Any], arrays: Mapping[str, Array], fit: Fit) -> SeriesFit:
    """Return a fit with what its series learnt."""
    lines = zip(record["methods"], unpack("learnt_", record["learnt"], arrays), strict=True)
    (first,) = unpack("first_", record["first"], arrays)
    steps = record.get("steps")
    return SeriesFit(
        **vars(fit),
        learnt=[name and _read(name, own, fit.knots) for name, own in lines],
        first=results.read_parameters(first, fit.spec.prior, fit.parameters.shape),
        counts=arrays["counts"],
        steps=Steps.of(fit.field) if steps is None else Steps(steps["start"], steps["step"]),
    )
