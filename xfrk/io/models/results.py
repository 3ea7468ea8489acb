"""The parameters of a fit as arrays, and the statistics that replace very many observations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from xfrk.core.arrays import Array
from xfrk.core.covariance.prior import Prior
from xfrk.core.data.observations import Data
from xfrk.core.data.statistics import Design, Gram
from xfrk.core.estimation.parameters import Parameters, Status
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.noise.weighting import Expansion
from xfrk.core.series.neighbours import NUGGET
from xfrk.errors import InputError
from xfrk.fits.slices import SAVED_WITHOUT_DATA
from xfrk.io.models.specifications import require

_STATUSES: tuple[Status, ...] = ("fitted", "white", "exact", "empty", "borrowed")
_EXTRA = "extra_"
_SHAPES = "shapes_"
_SAVED = (
    "theta",
    "fine",
    "noise",
    "converged",
    "iterations",
    "objective",
    "count",
    "log_likelihood",
    "coefficients",
    "errors",
    "mean_noise",
    "variance",
)
_SINCE_FORMAT_3 = ("maps_gain", "ceiling", "fingerprint")
# The arrays that a slice may have, by their names in the file, where each is a matrix.
_MATRICES = {
    "local": "variance_maps",
    "moving": "motion_maps",
    "pseudo": "pseudo_observations",
    "wild": "gross_errors",
}
_VECTORS = {
    "ridges": "pattern_variances",
    "motion": "motion",
    "blocks": "block_length",
    "source_counts": "source_counts",
    "source_biases": "source_biases",
    "source_errors": "source_errors",
}


def parameter_arrays(parameters: Any) -> dict[str, Array]:
    """Return the slices' parameters as arrays with a row a slice."""
    slices = list(parameters.flat)
    arrays = {
        name: np.array([getattr(one, name) for one in slices]) for name in _SAVED + _SINCE_FORMAT_3
    }
    for key, name in (_MATRICES | _VECTORS).items():
        given = [getattr(one, name) for one in slices]
        if any(values is not None for values in given):
            each = [
                np.empty((0, 0)) if values is None else np.atleast_2d(values) for values in given
            ]
            arrays[_EXTRA + key] = np.concatenate([values.ravel() for values in each])
            arrays[_SHAPES + key] = np.array([values.shape for values in each])
    return arrays | {"status": np.array([_STATUSES.index(one.status) for one in slices], np.int8)}


def read_parameters(arrays: Mapping[str, Array], prior: Prior, shape: Sequence[int]) -> Any:
    """Rebuild the array of parameters."""
    count = len(arrays["status"])
    require(arrays["theta"].shape == (count, prior.size), "list of parameters")
    names = [*_SAVED, *(name for name in _SINCE_FORMAT_3 if name in arrays)]
    records = [{name: arrays[name][at] for name in names} for at in range(count)]
    for key, name in (_MATRICES | _VECTORS).items():
        if _EXTRA + key not in arrays:
            continue
        shapes = arrays[_SHAPES + key]
        each = np.split(arrays[_EXTRA + key], np.cumsum(shapes.prod(axis=1))[:-1])
        for record, values, own in zip(records, each, shapes, strict=True):
            if values.size:
                record[name] = values if key in _VECTORS else values.reshape(own)
    slices = np.empty(count, object)
    for at, status in enumerate(arrays["status"]):
        slices[at] = one = Parameters(status=_STATUSES[status], **records[at])
        for logs in (one.variance_maps, one.motion_maps):
            require(logs is None or logs.shape == (2, prior.pyramid.rungs[-1].size), "variance map")
        require(one.motion is None or one.motion.shape == (NUGGET + 1,), "covariance in time")
    return slices.reshape(shape)


def statistic_arrays(problem: Problem, estimate: Parameters) -> dict[str, Array]:
    """Return the statistics at the fitted variance, and the centring of X and y that they use."""
    design = problem.trend.design
    weighted = problem.statistics.at(estimate.fine)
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
    arrays: Mapping[str, Array], spec: Specification, sample: Data, parameters: Parameters
) -> Problem:
    """Rebuild a problem that can be conditioned at the fitted parameters alone."""
    (*shift, mean), (*scale, _) = arrays["design"]
    design = Design(spec.trend, np.array(shift), np.array(scale), mean, 1.0 * np.isinf(scale))
    size = spec.prior.basis.size
    require(arrays["gram_cross"].shape == (size, len(spec.trend.names()) + 1), "statistics")
    trend = spec.problem(sample, 0.0).trend._replace(design=design)
    data = replace(sample, source=_Absent(), count=int(parameters.count))
    problem = Problem(spec.prior, data, trend, parameters.noise)
    problem.adopt(spec.engine.nugget(parameters).roughness.local)
    square = sparse.csr_array(
        (arrays["gram_square"], (arrays["gram_row"], arrays["gram_column"])), shape=(size, size)
    )
    parts = (spec.prior.pattern.pick(square), arrays["gram_cross"], arrays["gram_dense"])
    # One node, scaled so that the fitted variance gives back exactly these.
    fine = parameters.fine
    node = fine or parameters.mean_noise
    grams = Gram(*((fine + node) * part[..., None] for part in parts))
    problem.statistics = Expansion(np.array([node]), grams, np.array([data.count]), np.nan)
    return problem
