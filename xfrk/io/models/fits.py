"""A fit of any kind, less its field, as a JSON record with arrays beside it."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from xfrk.cf.field import Field
from xfrk.core.arrays import Array
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import Usual, UsualTrend
from xfrk.core.series.climate import Climate
from xfrk.core.series.grids import GridSeries
from xfrk.core.series.lasting import LastingField
from xfrk.core.series.learning import Learnt
from xfrk.core.series.method import Method
from xfrk.core.series.site_covariance import SiteCovariance
from xfrk.core.series.sites.series import SiteSeries
from xfrk.core.tiles import Tiling
from xfrk.io.models import migration, results, specifications
from xfrk.io.models.packing import Arrays, pack, unpack
from xfrk.lazy.slices import boxed
from xfrk.operations.series import SeriesFit, Steps
from xfrk.operations.slices import Fit
from xfrk.operations.tiled import TiledFit, light, part_fields, restored
from xfrk.operations.tiling import Tiles, sampled

_METHODS: dict[str, type[Method]] = {
    "independent": Method,
    "fields": GridSeries,
    "sites": SiteCovariance,
    "site series": SiteSeries,
}
_PARTS = {"lasting_field": LastingField, "usual_trend": UsualTrend}


def _causes(parameters: Any) -> dict[int, str]:
    return {number: one.cause for number, one in enumerate(parameters.flat) if one.cause}


def _usual_record(usual: Usual, arrays: Arrays) -> dict[str, Any]:
    covariance = {}
    if usual.parameters is not None:
        covariance = results.parameter_arrays(boxed(usual.parameters, [1]))
    trend = {} if usual.trend is None else vars(usual.trend)
    return {
        "covariance": pack("usual_", [covariance], arrays),
        "trend": pack("usual_trend_", [trend], arrays),
        "is_scaled": usual.is_scaled,
        "is_handed_down": usual.is_handed_down,
    }


def _read_usual(
    record: Mapping[str, Any] | None, arrays: Mapping[str, Array], spec: Specification
) -> Usual:
    if record is None:
        return Usual()
    (covariance,) = unpack("usual_", record["covariance"], arrays)
    (trend,) = unpack("usual_trend_", record["trend"], arrays)
    parameters = results.read_parameters(covariance, spec.prior, [1])[0] if covariance else None
    flags = {name: bool(record[name]) for name in ("is_scaled", "is_handed_down")}
    return Usual(parameters, UsualTrend(**trend) if trend else None, **flags)


def _fields(record: Any) -> Arrays:
    """Return a record's arrays by name. Those of its `_PARTS` have the part's name in front."""
    named: Arrays = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if field.name not in _PARTS:
            named[field.name] = value
        elif value is not None:
            named |= {f"{field.name}_{name}": array for name, array in _fields(value).items()}
    return named


def _made(kind: Any, own: Arrays, prefix: str = "") -> Any:
    """Return the record whose arrays `_fields` gave."""
    given: dict[str, Any] = {}
    for field in fields(kind):
        name = prefix + field.name
        if field.name not in _PARTS:
            given |= {field.name: own[name]} if name in own else {}
        elif any(key.startswith(f"{name}_") for key in own):
            given[field.name] = _made(_PARTS[field.name], own, f"{name}_")
    return kind(**given)


def _series_record(fit: SeriesFit, arrays: Arrays) -> dict[str, Any]:
    kinds = {kind: name for name, kind in _METHODS.items()}
    own = [{} if one is None else _fields(one.method) | _fields(one.climate) for one in fit.learnt]
    arrays["counts"] = fit.counts
    return {
        "methods": [one and kinds[type(one.method)] for one in fit.learnt],
        "steps": asdict(fit.steps),
        "learnt": pack("learnt_", own, arrays),
        "first": pack("first_", [results.parameter_arrays(fit.first)], arrays),
    }


def _read_series(record: Mapping[str, Any], arrays: Mapping[str, Array], fit: Fit) -> SeriesFit:
    def made(kind: Any, own: Arrays) -> Any:
        if kind is GridSeries and "limits" not in own:
            own = own | {"limits": np.array(migration.grid_series_limits(own["rho"], fit.knots))}
        return _made(kind, own)

    each = zip(record["methods"], unpack("learnt_", record["learnt"], arrays), strict=True)
    (first,) = unpack("first_", record["first"], arrays)
    return SeriesFit(
        **vars(fit),
        learnt=[
            name and Learnt(made(_METHODS[name], own), made(Climate, own)) for name, own in each
        ],
        first=results.read_parameters(first, fit.spec.prior, fit.parameters.shape),
        counts=arrays["counts"],
        steps=Steps(**record["steps"]) if "steps" in record else Steps.of(fit.field),
    )


def _tiled_record(fit: TiledFit, arrays: Arrays) -> dict[str, Any]:
    tiling = fit.tiles.tiling
    kept = fit.computed().kept or ()
    each: list[Arrays] = [{} for _ in kept]
    arrays |= {"tile_boxes": tiling.boxes, "tile_halos": tiling.halos, "tile_marks": tiling.marks}
    arrays["tile_counts"] = fit.counts
    parts = [part and fit_record(part, own) for part, own in zip(kept, each, strict=True)]
    return {
        "knots": fit.tiles.knots,
        "run": fit.tiles.run,
        "sample_size": fit.tiles.sample_size,
        "parts": parts,
        "shapes": pack("part_", each, arrays),
        "failures": dict(fit.failures),
    }


def fit_record(fit: Fit, arrays: Arrays) -> dict[str, Any]:
    """Return a fit's record, and add its arrays to `arrays`."""
    if isinstance(fit, TiledFit):
        return fit_record(fit.overview, arrays) | {"tiles": _tiled_record(fit, arrays)}
    arrays |= results.parameter_arrays(fit.parameters)
    return {
        "recipe": specifications.specification_record(fit.spec, arrays),
        "noise_sd": fit.spec.options.noise_sd,
        "pool": list(fit.pool),
        "causes": _causes(fit.parameters),
        "slices": fit.parameters.shape,
        "usual": _usual_record(fit.spec.usual, arrays),
    } | ({"series": _series_record(fit, arrays)} if isinstance(fit, SeriesFit) else {})


def read_fit(record: Mapping[str, Any], arrays: Mapping[str, Array], field: Field) -> Fit:
    """Rebuild a fit. One of a single slice has yet to be `restored`, unless it is tiled."""
    spec = specifications.read_specification(record, arrays, field)
    spec = spec.changed(usual=_read_usual(record["usual"], arrays, spec))
    shape = field.extra_shape if record["slices"] is None else record["slices"]
    parameters = results.read_parameters(arrays, spec.prior, shape)
    for number, cause in record["causes"].items():
        parameters.flat[int(number)] = replace(parameters.flat[int(number)], cause=str(cause))
    fit = Fit(replace(field, transform=spec.options.transform), spec, parameters)
    fit = _read_series(record["series"], arrays, fit) if "series" in record else fit
    if (tiled := record.get("tiles")) is None:
        return fit
    tiling = Tiling(
        field.system.surface, *(arrays[f"tile_{name}"] for name in ("boxes", "halos", "marks"))
    )
    tiles = Tiles(tiling, tiled["knots"], tuple(tiled["run"]), tiled["sample_size"])
    kept = []
    labelled = part_fields(fit.field, tiles)
    stored = unpack("part_", tiled["shapes"], arrays)
    for part, own, part_field in zip(tiled["parts"], stored, labelled, strict=True):
        kept.append(part and light(read_fit(part, own, part_field)))
    overview = restored(fit, sampled(fit.field, tiles.sample_size))
    whole = TiledFit.of(fit.field, overview, tiles, arrays["tile_counts"], kept)
    return replace(whole, failures={int(n): str(v) for n, v in tiled["failures"].items()})
