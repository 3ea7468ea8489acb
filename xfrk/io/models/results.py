"""The parameters of a fit as arrays, and the statistics that replace very many observations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy import sparse

from xfrk.core.arrays import Array
from xfrk.core.covariance.prior import Prior
from xfrk.core.data.observations import Data
from xfrk.core.data.statistics import Design, Gram
from xfrk.core.estimation.parameters import (
    CovarianceParameters,
    RowState,
    SliceFit,
    SliceReport,
    Status,
)
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.weighting import Expansion
from xfrk.core.series.tracks.neighbours import NUGGET
from xfrk.errors import InputError
from xfrk.fits.slices import SAVED_WITHOUT_DATA
from xfrk.io.models.specifications import require

_STATUSES: tuple[Status, ...] = ("fitted", "white", "exact", "empty", "borrowed")
_EXTRA = "extra_"
_SHAPES = "shapes_"


class _Column(NamedTuple):
    """The `part` of a `SliceFit`, and the `field` of that part, which a name in the file holds."""

    part: str
    field: str

    def of(self, fit: SliceFit) -> Any:
        return getattr(getattr(fit, self.part), self.field)


# The keys of these tables are the format. Every slice has these, though earlier formats lack some.
_ALWAYS = {
    "theta": _Column("covariance", "theta"),
    "fine": _Column("covariance", "fine"),
    "noise": _Column("covariance", "noise"),
    "ceiling": _Column("rows", "cutoff"),
    "fingerprint": _Column("rows", "fingerprint"),
    "converged": _Column("report", "converged"),
    "iterations": _Column("report", "iterations"),
    "objective": _Column("report", "objective"),
    "count": _Column("report", "count"),
    "log_likelihood": _Column("report", "log_likelihood"),
    "coefficients": _Column("report", "coefficients"),
    "errors": _Column("report", "errors"),
    "mean_noise": _Column("report", "mean_noise"),
    "variance": _Column("report", "variance"),
    "maps_gain": _Column("report", "maps_gain"),
}
_SINCE_FORMAT_3 = ("maps_gain", "ceiling", "fingerprint")
# The arrays that a slice may have. In the file each is a matrix.
_MATRICES = {
    "local": _Column("covariance", "variance_maps"),
    "moving": _Column("covariance", "motion_maps"),
    "pseudo": _Column("rows", "pseudo_observations"),
    "wild": _Column("rows", "gross_errors"),
    "own_trend": _Column("rows", "own_trend"),
}
_VECTORS = {
    "ridges": _Column("covariance", "pattern_variances"),
    "motion": _Column("covariance", "motion"),
    "blocks": _Column("covariance", "block_length"),
    "source_counts": _Column("report", "source_counts"),
    "source_biases": _Column("report", "source_biases"),
    "source_errors": _Column("report", "source_errors"),
}


def parameter_arrays(parameters: Any) -> dict[str, Array]:
    """Return the slices' fits as arrays with a row a slice."""
    slices = list(parameters.flat)
    arrays = {key: np.array([column.of(one) for one in slices]) for key, column in _ALWAYS.items()}
    for key, column in (_MATRICES | _VECTORS).items():
        given = [column.of(one) for one in slices]
        if any(values is not None for values in given):
            each = [
                np.empty((0, 0)) if values is None else np.atleast_2d(values) for values in given
            ]
            arrays[_EXTRA + key] = np.concatenate([values.ravel() for values in each])
            arrays[_SHAPES + key] = np.array([values.shape for values in each])
    statuses = [_STATUSES.index(one.report.status) for one in slices]
    return arrays | {"status": np.array(statuses, np.int8)}


def _optional(arrays: Mapping[str, Array], key: str) -> list[Array | None]:
    """Return each slice's array under a key, or None where it has none."""
    shapes = arrays[_SHAPES + key]
    each = np.split(arrays[_EXTRA + key], np.cumsum(shapes.prod(axis=1))[:-1])
    if key in _MATRICES:
        each = [values.reshape(shape) for values, shape in zip(each, shapes, strict=True)]
    return [values if values.size else None for values in each]


def read_parameters(arrays: Mapping[str, Array], prior: Prior, shape: Sequence[int]) -> Any:
    """Rebuild the array of the slices' fits."""
    count = len(arrays["status"])
    require(arrays["theta"].shape == (count, prior.size), "list of parameters")
    columns: dict[_Column, Any] = {
        column: arrays[key]
        for key, column in _ALWAYS.items()
        if key in arrays or key not in _SINCE_FORMAT_3
    }
    for key, column in (_MATRICES | _VECTORS).items():
        if _EXTRA + key in arrays:
            columns[column] = _optional(arrays, key)

    def part(name: str, at: int) -> dict[str, Any]:
        return {
            column.field: values[at] for column, values in columns.items() if column.part == name
        }

    slices = np.empty(count, object)
    for at, status in enumerate(arrays["status"]):
        covariance = CovarianceParameters(**part("covariance", at))
        for logs in (covariance.variance_maps, covariance.motion_maps):
            require(logs is None or logs.shape == (2, prior.pyramid.rungs[-1].size), "variance map")
        motion = covariance.motion
        require(motion is None or motion.shape == (NUGGET + 1,), "covariance in time")
        report = SliceReport(status=_STATUSES[status], **part("report", at))
        slices[at] = SliceFit(covariance, RowState(**part("rows", at)), report)
    return slices.reshape(shape)


def statistic_arrays(problem: Problem, estimate: SliceFit) -> dict[str, Array]:
    """Return the statistics at the fitted variance, and the centring of X and y that they use."""
    design = problem.trend.design
    weighted = problem.statistics.at(estimate.covariance.fine)
    gram = weighted.gram(0)
    pattern = problem.prior.pattern
    return {
        "gram_row": pattern.row_indices(),
        "gram_column": pattern.indices,
        "gram_square": gram.square(),
        "gram_cross": gram.cross,
        "gram_dense": gram.dense,
        "design": np.array([[*design.shift, design.mean], [*design.scale, 1]]),
    }


class _Absent:
    """The source of a model that was saved without its observations."""

    def reduce(self, function: Callable[[Any], Any], merge: Callable[[Any, Any], Any]) -> NoReturn:
        raise InputError(SAVED_WITHOUT_DATA)


def problem_from_statistics(
    arrays: Mapping[str, Array], spec: Specification, sample: Data, parameters: SliceFit
) -> Problem:
    """Rebuild a problem that can be conditioned at the fitted parameters alone."""
    (*shift, mean), (*scale, _) = arrays["design"]
    design = Design(spec.trend, np.array(shift), np.array(scale), mean, 1.0 * np.isinf(scale))
    size = spec.prior.basis.size
    require(arrays["gram_cross"].shape == (size, len(spec.trend.names()) + 1), "statistics")
    trend = spec.problem(sample, 0.0).trend._replace(design=design)
    data = replace(sample, source=_Absent(), count=int(parameters.report.count))
    problem = spec.solved(
        Problem.of(spec.prior, data, trend, parameters.covariance.noise), parameters
    )
    square = sparse.csr_array(
        (arrays["gram_square"], (arrays["gram_row"], arrays["gram_column"])), shape=(size, size)
    )
    parts = (spec.prior.pattern.pick(square), arrays["gram_cross"], arrays["gram_dense"])
    # One node, scaled so that the fitted variance gives back exactly these.
    fine = parameters.covariance.fine
    node = fine or parameters.report.mean_noise
    grams = Gram(*((fine + node) * part[..., None] for part in parts))
    return problem.with_statistics(
        Expansion(np.array([node]), grams, np.array([data.count]), np.nan)
    )
