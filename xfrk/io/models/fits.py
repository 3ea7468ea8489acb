"""A fit of any kind, less its field, as a JSON record with arrays beside it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from xfrk.cf.field import Field
from xfrk.core.arrays import Array
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import Usual
from xfrk.core.tiles import Tiling
from xfrk.fits.series import SeriesFit
from xfrk.fits.slices import Fit
from xfrk.fits.tiled import TiledFit, light, part_fields, restored
from xfrk.fitting.tiling import Tiles, sampled
from xfrk.io.models import results, specifications
from xfrk.io.models.packing import Arrays, pack, unpack
from xfrk.io.models.series import USUAL_TREND, read_series, series_record
from xfrk.lazy.slices import boxed


def _causes(parameters: Any) -> dict[int, str]:
    return {
        number: one.report.cause for number, one in enumerate(parameters.flat) if one.report.cause
    }


def _usual_record(usual: Usual, arrays: Arrays) -> dict[str, Any]:
    covariance = {}
    if usual.parameters is not None:
        covariance = results.parameter_arrays(boxed(usual.parameters, [1]))
    trend = {} if usual.trend is None else USUAL_TREND.written(usual.trend)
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
    return Usual(parameters, USUAL_TREND.read(trend) if trend else None, **flags)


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
        "pool": fit.spec.options.shares_ranges and list(fit.pool),
        "causes": _causes(fit.parameters),
        "slices": fit.parameters.shape,
        "usual": _usual_record(fit.spec.usual, arrays),
    } | ({"series": series_record(fit, arrays)} if isinstance(fit, SeriesFit) else {})


def read_fit(record: Mapping[str, Any], arrays: Mapping[str, Array], field: Field) -> Fit:
    """Rebuild a fit. One of a single slice has yet to be `restored`, unless it is tiled."""
    spec = specifications.read_specification(record, arrays, field)
    spec = spec.changed(usual=_read_usual(record["usual"], arrays, spec))
    shape = field.extra_shape if record["slices"] is None else record["slices"]
    parameters = results.read_parameters(arrays, spec.prior, shape)
    for number, cause in record["causes"].items():
        parameters.flat[int(number)] = parameters.flat[int(number)].with_report(cause=str(cause))
    fit = Fit(replace(field, transform=spec.options.transform), spec, parameters)
    fit = read_series(record["series"], arrays, fit) if "series" in record else fit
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
