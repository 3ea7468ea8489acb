"""What a model file calls each array of a series, and the record that it is read back into.

The names in these tables are the format. If a field is renamed, only the right of its pair changes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count, takewhile
from typing import Any

import numpy as np

from xfrk.core.arrays import Array
from xfrk.core.estimation.parameters import CovarianceParameters
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import UsualTrend
from xfrk.core.series.anomalies.model import AnomalyModel, WindowSize
from xfrk.core.series.anomalies.patterns import Patterned
from xfrk.core.series.anomalies.persistent import Persistent
from xfrk.core.series.anomalies.sites.neighbourhoods import Neighbourhood
from xfrk.core.series.anomalies.sites.series import SiteAutoregression
from xfrk.core.series.anomalies.sites.smoother import Dynamics
from xfrk.core.series.anomalies.sites.spans import LocalAutoregression
from xfrk.core.series.climate import Climate
from xfrk.core.series.comparison import Comparison
from xfrk.core.series.lasting import LastingField, Normals, OwnLocations
from xfrk.core.series.periodic.factor import LastingFactor
from xfrk.core.series.periodic.field import Wave
from xfrk.core.series.periodic.seasons import Seasons
from xfrk.core.series.state import SeriesModel, SeriesState
from xfrk.fits.lines import Steps
from xfrk.fits.series import SeriesFit
from xfrk.fits.slices import Fit
from xfrk.io.models import results
from xfrk.io.models.legacy import series as legacy
from xfrk.io.models.legacy.offsets import PatternsOfSlices
from xfrk.io.models.legacy.site_covariance import SiteCovariance
from xfrk.io.models.packing import Arrays, pack, unpack


@dataclass(frozen=True)
class Schema:
    """A `record`'s `arrays` and single `numbers`, from their names in the file to its fields.

    Its `parts` are records too, and their arrays have the part's name in front. Those of its
    `lists` of records also have their number. What is None is left out of the file.
    """

    record: type
    arrays: Mapping[str, str] = field(default_factory=dict)
    numbers: Mapping[str, str] = field(default_factory=dict)
    parts: Mapping[str, tuple[str, "Schema"]] = field(default_factory=dict)
    lists: Mapping[str, tuple[str, "Schema"]] = field(default_factory=dict)

    def written(self, record: Any, prefix: str = "") -> Arrays:
        """Return a record's arrays by their names in the file."""
        named = {}
        for name, own in {**self.arrays, **self.numbers}.items():
            if (values := getattr(record, own)) is not None:
                named[prefix + name] = np.asarray(values)
        for name, (own, schema) in self.parts.items():
            if (part := getattr(record, own)) is not None:
                named |= schema.written(part, f"{prefix}{name}_")
        for name, (own, schema) in self.lists.items():
            for number, item in enumerate(getattr(record, own)):
                named |= schema.written(item, f"{prefix}{name}_{number}_")
        return named

    def is_in(self, named: Mapping[str, Array], prefix: str) -> bool:
        """Say whether some arrays hold such a record."""
        return any(prefix + name in named for name in (*self.arrays, *self.numbers))

    def read(self, named: Mapping[str, Array], prefix: str = "", **given: Any) -> Any:
        """Return the record, with any fields that are `given`. What it lacks takes its default."""
        for name, own in {**self.arrays, **self.numbers}.items():
            if (values := named.get(prefix + name)) is not None:
                given[own] = values.item() if name in self.numbers else values
        for name, (own, schema) in self.parts.items():
            if schema.is_in(named, f"{prefix}{name}_"):
                given[own] = schema.read(named, f"{prefix}{name}_")
        for name, (own, schema) in self.lists.items():
            prefixes = (f"{prefix}{name}_{number}_" for number in count())
            present = takewhile(partial(schema.is_in, named), prefixes)
            given[own] = [schema.read(named, one) for one in present]
        return self.record(**given)


USUAL_TREND = Schema(
    UsualTrend, {"coefficients": "coefficients", "errors": "errors", "spreads": "spreads"}
)
_COVARIANCE = Schema(
    CovarianceParameters,
    {
        "theta": "theta",
        "maps": "variance_maps",
        "pattern_variances": "pattern_variances",
        "motion": "motion",
        "motion_maps": "motion_maps",
        "block_length": "block_length",
    },
    {"fine": "fine", "noise": "noise"},
)
_WINDOW = Schema(WindowSize, numbers={"core": "core", "halo": "halo", "past": "past"})
_CLIMATE = Schema(
    Climate,
    {"weights": "weights", "memory": "memory", "field_memory": "field_memory"},
    {"rest": "rest"},
)
_COMPARISON = Schema(Comparison, {"held_out_errors": "errors"})
_LOCATIONS = Schema(
    OwnLocations,
    {
        "xy": "xy",
        "counts": "counts",
        "rows": "rows",
        "fine_weights": "fine_weights",
        "heights": "heights",
        "terms": "terms",
        "is_changing": "is_changing",
    },
)
_NORMALS = Schema(
    Normals,
    {
        "means": "means",
        "own_slopes": "own_slopes",
        "values": "values",
        "noise": "noise",
        "slopes": "slopes",
    },
    {"is_smooth": "is_smooth"},
    {"at": ("locations", _LOCATIONS), "covariance": ("covariance", _COVARIANCE)},
)
_WAVE = Schema(
    Wave,
    {"values": "values", "noise": "noise", "means": "means", "variances": "variances"},
    {"order": "order", "phase": "phase"},
    {"covariance": ("covariance", _COVARIANCE)},
)
_SEASONS = Schema(
    Seasons,
    numbers={"year": "year"},
    parts={"at": ("locations", _LOCATIONS)},
    lists={"wave": ("waves", _WAVE)},
)
_PERIODIC = {"seasons_": _SEASONS, "factor_": replace(_SEASONS, record=LastingFactor)}

_PARTS_OF_FIELDS = {
    "unaided": ("unaided", _COVARIANCE),
    "covariance": ("covariance", _COVARIANCE),
    "window": ("size", _WINDOW),
    "usual_trend": ("usual_trend", USUAL_TREND),
}
_PERSISTENT = Schema(
    Persistent,
    {"rho": "rho", "steps": "steps", "least_in_gaps": "least_in_gaps"},
    {"freedom_factor": "freedom_factor"},
    _PARTS_OF_FIELDS,
)
_PATTERNED = Schema(
    Patterned,
    numbers={"freedom_factor": "freedom_factor", "slices": "slices", "correlation": "correlation"},
    parts=_PARTS_OF_FIELDS | {"residual": ("residual", _COVARIANCE)},
)
_DYNAMICS = Schema(
    Dynamics,
    {"transition": "transition", "precision": "precision", "start_precision": "start_precision"},
)
_NEIGHBOURHOOD = Schema(Neighbourhood, {"sites": "sites", "is_core": "is_core"})
_LOCAL_AUTOREGRESSION = Schema(
    LocalAutoregression,
    {"offsets": "offsets", "mean_root": "mean_root", "spatial": "spatial"},
    {"weight": "weight", "usual_scale": "usual_scale"},
    {"around": ("around", _NEIGHBOURHOOD), "dynamics": ("dynamics", _DYNAMICS)},
)
_SITE_AUTOREGRESSION = Schema(
    SiteAutoregression,
    {"spreads": "spreads", "error_memory": "error_memory"},
    parts={"covariance": ("covariance", _COVARIANCE), "window": ("size", _WINDOW)},
    lists={"neighbourhood": ("parts", _LOCAL_AUTOREGRESSION)},
)
# These come only from files of earlier formats, which may be saved again.
_PERSISTENT_OF_FORMAT_3 = replace(_PERSISTENT, record=legacy.PersistentOfFormat3)
_SITES_OF_FORMAT_3 = replace(_SITE_AUTOREGRESSION, record=legacy.SitesOfFormat3)
_PATTERNS_OF_SLICES = replace(
    _PATTERNED, record=PatternsOfSlices, arrays={"offset_prior": "offset_prior"}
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

_ANOMALIES = {
    "independent": Schema(AnomalyModel),
    "persistent": _PERSISTENT,
    "patterned": _PATTERNED,
    "site autoregression": _SITE_AUTOREGRESSION,
    "persistent of format 3": _PERSISTENT_OF_FORMAT_3,
    "sites of format 3": _SITES_OF_FORMAT_3,
    "patterns of slices": _PATTERNS_OF_SLICES,
    "sites": _SITE_COVARIANCE,
}
_OF_EARLIER_FORMATS = {"fields": legacy.of_fields, "site series": legacy.of_site_series}
_LASTING = "normals_"
_VARIANCE_FACTOR = "variance_factor"


def _written(state: SeriesState) -> tuple[str, Arrays]:
    """Return the name of a line's model of anomalies, and all its arrays."""
    name = next(name for name, one in _ANOMALIES.items() if one.record is type(state.anomalies))
    arrays = _ANOMALIES[name].written(state.anomalies) | _CLIMATE.written(state.climate)
    if state.lasting is not None:
        arrays |= _NORMALS.written(state.lasting.normals, _LASTING)
    for prefix, schema in _PERIODIC.items():
        if type(state.periodic) is schema.record:
            arrays |= schema.written(state.periodic, prefix)
    arrays[_VARIANCE_FACTOR] = np.array(state.variance_factor)
    return name, arrays | _COMPARISON.written(state.comparison)


def _read(spec: Specification, name: str, arrays: Arrays) -> SeriesState:
    climate = _CLIMATE.read(arrays)
    if name in _OF_EARLIER_FORMATS:
        model = _OF_EARLIER_FORMATS[name](spec, arrays)
        climate = climate.centred() if model.lasting else climate
    else:
        lasting = None
        if _NORMALS.is_in(arrays, _LASTING):
            lasting = LastingField(spec, _NORMALS.read(arrays, _LASTING))
        factor = float(arrays.get(_VARIANCE_FACTOR, 1.0))
        model = SeriesModel(_ANOMALIES[name].read(arrays), lasting, factor)
    state = SeriesState(**vars(model), climate=climate, comparison=_COMPARISON.read(arrays))
    for prefix, schema in _PERIODIC.items():
        if schema.is_in(arrays, prefix):
            state = replace(state, periodic=schema.read(arrays, prefix, spec=spec))
    return state


def series_record(fit: SeriesFit, arrays: Arrays) -> dict[str, Any]:
    """Return the record of what a series learnt, and add its arrays to `arrays`."""
    lines: Sequence[tuple[str | None, Arrays]] = [
        (None, {}) if state is None else _written(state) for state in fit.states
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
        states=[name and _read(fit.spec, name, own) for name, own in lines],
        first=results.read_parameters(first, fit.spec.prior, fit.parameters.shape),
        counts=arrays["counts"],
        steps=Steps.of(fit.field) if steps is None else Steps(steps["start"], steps["step"]),
    )
