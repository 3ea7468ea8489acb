"""A specification (basis, covariance, trend, method) as a JSON record with arrays beside it."""

from collections.abc import Mapping
from dataclasses import asdict, is_dataclass, replace
from typing import Any

import numpy as np

from xfrk._runtime.limits import MAX_GRID_CELLS
from xfrk.cf.field import Field
from xfrk.core.arrays import Array
from xfrk.core.basis.functions import Functions
from xfrk.core.basis.level import Level
from xfrk.core.basis.radial import FUNCTIONS, RadialLevel
from xfrk.core.basis.splines import SplineLevel
from xfrk.core.basis.terms import Bias, Heights, Layer, Sensor, Term, Varying
from xfrk.core.covariance.choice import make_prior
from xfrk.core.covariance.matern import MaternPrior
from xfrk.core.covariance.sar import SARPrior, normalised
from xfrk.core.estimation.search import Held
from xfrk.core.estimation.specification import Specification
from xfrk.core.geometry import Chart, Surface
from xfrk.core.noise.censored import Bounded
from xfrk.core.options import FitOptions
from xfrk.core.trend.formula import Trend
from xfrk.fitting.specifications import specification_for
from xfrk.settings import WITH_SETTINGS, Matern, name_of, pair

_OF_VARYING = ("origin", "spread", "roughness")


def require(condition: Any, what: str) -> None:
    """Refuse stored values that the compiled kernels, which check no bounds, must not see."""
    if not condition:
        raise ValueError(f"its {what} is not valid")


def _level_record(level: Level, prefix: str, arrays: dict[str, Array]) -> dict[str, Any]:
    arrays[f"{prefix}_taper"] = level.taper
    if isinstance(level, SplineLevel):
        arrays[f"{prefix}_cells"] = level.cells
        lattice = {
            "origin": level.origin.tolist(),
            "step": level.step.tolist(),
            "shape": level.shape,
        }
        return {
            "function": "bspline",
            "degree": level.degree,
            "is_open": level.is_open,
            "chart": asdict(level.chart),
            **lattice,
        }
    assert isinstance(level, RadialLevel)
    arrays[f"{prefix}_knots"] = level.knots
    return {
        "function": level.function,
        "radius": level.radius,
        "spacing": level.spacing,
        "scaled": level.scaled,
    }


def _level(
    record: Mapping[str, Any], prefix: str, arrays: Mapping[str, Array], surface: Surface
) -> Level:
    taper = np.array(arrays[f"{prefix}_taper"], dtype=float)
    require(taper.ndim == 1 and len(taper) and np.isfinite(taper).all(), "basis")
    if record["function"] == "bspline":
        cells = arrays[f"{prefix}_cells"].astype(np.int64)
        nx, ny = map(int, record["shape"])
        origin, step = np.array([record["origin"], record["step"]], dtype=float).reshape(2, 2)
        require(
            min(nx, ny) > 0 and nx * ny <= MAX_GRID_CELLS and record["degree"] in (1, 2), "lattice"
        )
        require(
            cells.shape == taper.shape and np.all(np.diff(cells, prepend=-1, append=nx * ny) > 0),
            "lattice",
        )
        require(
            np.isfinite(origin + step).all() and np.all(step > 1e-12 * np.abs(origin)), "lattice"
        )
        chart = Chart(**record["chart"])
        is_open = bool(record.get("is_open"))
        return SplineLevel(
            taper, chart, origin, step, (nx, ny), int(record["degree"]), cells, is_open
        )
    knots = np.array(arrays[f"{prefix}_knots"], dtype=float)
    radius = float(record["radius"])
    spacing = float(record["spacing"])
    require(knots.shape == (len(taper), 2) and np.isfinite(knots).all(), "list of knots")
    require(
        record["function"] in FUNCTIONS and 0 < radius * spacing < np.inf and radius > 0,
        "basis function",
    )
    return RadialLevel(
        taper, surface, knots, record["function"], radius, spacing, bool(record["scaled"])
    )


def _term_record(term: Term, prefix: str, arrays: dict[str, Array]) -> dict[str, Any]:
    record: dict[str, Any] = {"level": _level_record(term.level, prefix, arrays)}
    match term:
        case Layer(heights=heights, number=number):
            return record | {"kind": "layer", "heights": heights, "number": number}
        case Varying(column=column):
            numbers = {name: getattr(term, name) for name in _OF_VARYING}
            return record | {"kind": "varying", "column": column, **numbers}
        case Bias(sensor=sensor, source=source, rung=rung):
            return record | {
                "kind": "bias",
                "sensor": asdict(sensor),
                "source": source,
                "rung": rung,
            }
    raise TypeError(type(term))


def _term(record: Mapping[str, Any], level: Level, trend: Trend) -> Term:
    if record["kind"] == "layer":
        variable, middles = record["heights"]
        return Layer(
            level, Heights(str(variable), tuple(map(float, middles))), int(record["number"])
        )
    if record["kind"] == "varying":
        numbers = {name: float(record[name]) for name in _OF_VARYING}
        return Varying(level, trend, int(record["column"]), **numbers)
    return Bias(level, Sensor(**record["sensor"]), int(record["source"]), int(record["rung"]))


def _choice_record(choice: Any) -> dict[str, Any]:
    return {"name": name_of(choice), "settings": asdict(choice) if is_dataclass(choice) else {}}  # type: ignore[arg-type]


def _choice(record: Mapping[str, Any]) -> Any:
    name = record["name"]
    return WITH_SETTINGS[name](**record["settings"]) if name in WITH_SETTINGS else name


def specification_record(spec: Specification, arrays: dict[str, Array]) -> dict[str, Any]:
    """Return a specification's record, and add its arrays to `arrays`."""
    prior = spec.prior
    basis = spec.prior.basis
    held = spec.options.held
    covariance: Any = prior.settings if isinstance(prior, SARPrior) else prior.name
    if isinstance(prior, MaternPrior):
        covariance = Matern(prior.nu)
        arrays["anchors"] = prior.anchors
    if spec.typical is not None:
        arrays["typical"] = spec.typical
    if basis.cells is not None:
        arrays["observed_cells"] = basis.cells
    return {
        "is_smooth": spec.engine.is_smooth,
        "is_even": spec.engine.is_even,
        "follows_spelling": getattr(spec.engine, "follows_spelling", False),
        "levels": [
            _level_record(level, f"level{n}", arrays) for n, level in enumerate(basis.levels)
        ],
        "terms": [_term_record(term, f"term{n}", arrays) for n, term in enumerate(basis.added)],
        "varying": spec.options.varying,
        "sources": list(spec.options.sources),
        "open_ended": basis.is_automatic,
        "normalised_a_wght": basis.unit_variance and basis.unit_variance.a_wght,
        "covariance": _choice_record(covariance),
        "method": _choice_record(spec.options.method),
        "trend": spec.trend.record(),
        "fixed": {name: values.tolist() for name, values in held.of_k.items()},
        "fixed_fine": held.fine,
        "fixed_nugget_ratio": held.nugget_ratio,
        "options": spec.options.plain,
        "warp": getattr(spec.options.transform, "warp", 0.0),
        "ranges": dict(spec.trend.ranges),
    }


def read_specification(
    whole: Mapping[str, Any], arrays: Mapping[str, Array], field: Field
) -> Specification:
    """Rebuild a specification from the whole record."""
    record = whole["recipe"]
    surface = field.system.surface
    levels = tuple(
        _level(item, f"level{n}", arrays, surface) for n, item in enumerate(record["levels"])
    )
    vertical = record["options"].get("vertical")
    trend = Trend.from_record(record["trend"])
    trend = replace(trend, ranges=record["ranges"], carried=(vertical,) if vertical else ())
    added = tuple(
        _term(item, _level(item["level"], f"term{n}", arrays, surface), trend)
        for n, item in enumerate(record.get("terms", ()))
    )
    kinds = {type(level) for level in (*levels, *(term.level for term in added))}
    require(len(kinds) == 1, "list of levels")
    cells = arrays.get("observed_cells")
    if cells is not None:
        require(cells.shape[2:] == (2,) and cells.shape[1] > 2, "list of cells")
        require(np.isfinite(cells).all(), "list of cells")
    basis = Functions(surface, levels, bool(record["open_ended"]), cells=cells, added=added)
    if record["normalised_a_wght"] is not None:
        basis = normalised(basis, record["normalised_a_wght"])
    covariance, method = pair(_choice(record["covariance"]), _choice(record["method"]))
    anchors = np.array(arrays.get("anchors", np.empty((0, 2))), dtype=float)
    require(anchors.shape[1:] == (2,) and np.isfinite(anchors).all(), "list of anchors")
    of_k = {name: np.array(values, dtype=float) for name, values in record["fixed"].items()}
    held = Held(of_k, record["fixed_fine"], record["fixed_nugget_ratio"])
    given: dict[str, Any] = {"covariance": covariance, "method": method}
    given["transform"] = field.transform.name
    given |= {
        "noise_sd": whole["noise_sd"],
        "pool": whole["pool"],
        "fine_scale_weights": field.weights_name,
        **record["options"],
    }
    given["varying"] = record.get("varying")
    given["sources"] = dict.fromkeys(record.get("sources", ()))
    options = replace(FitOptions.read(given), held=held)
    if isinstance(options.transform, Bounded):
        require(0 <= record["warp"] < 8, "warp")
        options = replace(options, transform=replace(options.transform, warp=float(record["warp"])))
    spec = specification_for(field, make_prior(covariance, basis, anchors), trend, options)
    if field.has_own_times:
        spec = spec.changed(follows_spelling=bool(record.get("follows_spelling", True)))
    # Under a transform the mean depends on the error, so older files keep their ripples.
    spec = spec.changed(is_smooth=bool(record["is_smooth"]), is_even=bool(record.get("is_even")))
    return replace(spec, typical=arrays.get("typical"))
