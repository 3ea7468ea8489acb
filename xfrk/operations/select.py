"""Choosing among candidate models."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfrk._runtime.threads import parallel_map
from xfrk.cf.reading import read_field
from xfrk.cf.target import own_target
from xfrk.core.data import rows
from xfrk.core.options import FitOptions
from xfrk.errors import InputError, check_choice, listing, refuse_pair, warn
from xfrk.fits.like import read_options
from xfrk.fits.slices import Fit
from xfrk.operations.fit import fit as fit_field
from xfrk.operations.lay_out import Placed, build_basis
from xfrk.operations.predict import answer
from xfrk.operations.validate import check_folds, cross_validate, score_of

CRITERIA = {
    "cv": "cross-validated root mean square error",
    "mean_se": "mean standard error at the data's locations",
    "aic": "Akaike's information criterion, by maximum likelihood",
}
_BASIS_OPTIONS = ("knots", "layout", "function", "bandwidth", "domain", "min_observations")


def _options(ds: xr.Dataset, name: str, given: Mapping[str, Any]) -> FitOptions:
    """Read a candidate, in which the options of a basis may stand for the basis."""
    of_basis = {key: given[key] for key in _BASIS_OPTIONS if key in given}
    options = read_options({key: value for key, value in given.items() if key not in of_basis})
    if not of_basis:
        return options
    if options.like is not None:
        refuse_pair("like", listing(of_basis))
    if options.basis is not None:
        raise InputError(
            f"a candidate gives both basis and {listing(of_basis)}. Give one or the other."
        )
    basis = Placed(*build_basis(ds, **of_basis, coords=options.coords, crs=options.crs))
    return replace(options, basis=basis)


def _aic(fit: Fit) -> float:
    """Return AIC for the values in their own units, summed over the slices."""
    prior = fit.spec.prior
    held = fit.spec.options.held
    total = 0.0
    estimates = {}
    paid_maps: set[int | bytes] = set()
    paid_ranges: set[bytes] = set()
    for one in fit.parameters.flat:
        if one.report.status in ("fitted", "white"):
            total += 2 * len(one.report.coefficients) - 2 * (
                one.report.log_likelihood + one.report.maps_gain
            )
            # The maps are integrated out, but for each rung's strength.
            if one.covariance.is_local:
                maps = one.covariance.variance_maps
                paid_maps.add(id(one) if maps is None else maps.tobytes())
            estimates[one.covariance.theta.tobytes()] = one.covariance.theta
    total += 2 * len(prior.pyramid.rungs) * len(paid_maps) if paid_maps else 0
    for theta in estimates.values():  # Slices pay once for the parameters that they share.
        is_charged = theta != 0
        if prior.parameters:
            ranges = theta[~prior.variances].tobytes()
            is_charged &= prior.variances | (ranges not in paid_ranges)
            paid_ranges.add(ranges)
        free = (
            np.sum(np.isnan(prior.hold(held.of_k)) & is_charged)
            if prior.parameters
            else prior.basis.size * (prior.basis.size + 1) / 2
        )
        total += 2 * (free + (held.fine is None and held.nugget_ratio is None))
    if fit.field.transform.name:
        slopes = fit.field.transform.slope(
            np.asarray(fit.field.table.columns[rows.VALUE], dtype=float)
        )
        if np.any(slopes == 0):
            raise InputError('zeros have no likelihood under transform="sqrt". Use criterion="cv".')
        total += 2 * np.nansum(np.log(slopes))
    return float(total)


def _judged(
    ds: xr.Dataset, name: str, criterion: str, folding: tuple[Any, Any, int], options: FitOptions
) -> tuple[Fit, float]:
    """Return a candidate's fit and its score."""
    if criterion == "aic":
        # Tiles have no one likelihood, and REML's is of different data for each trend.
        method = "ml" if options.method == "reml" else options.method
        fit = fit_field(ds, name, replace(options, tiles=False, method=method))
        return fit, _aic(fit)
    fit = fit_field(ds, name, options)
    if criterion == "cv":
        held = cross_validate(ds, fit, *folding, options.like, None)
        return fit, float(score_of(held, "rmse"))
    return fit, float(np.nanmean(np.asarray(answer(fit, own_target(fit.field))[1])))


def _table(
    fits: Sequence[Fit],
    scores: Sequence[float],
    candidates: Sequence[Mapping[str, Any]],
    criterion: str,
) -> xr.Dataset:
    counts = [sum(one.report.count for one in fit.parameters.flat) for fit in fits]
    if criterion == "aic" and len(set(counts)) > 1:
        raise InputError(
            f"the candidates use different observations ({listing(counts)}), so AIC cannot rank "
            "them. Drop the rows where any candidate's covariate is missing."
        )
    numbers = np.arange(len(fits))
    options = [", ".join(f"{key}={value!r}" for key, value in one.items()) for one in candidates]
    columns = {
        "score": ("candidate", list(scores), {"long_name": CRITERIA[criterion]}),
        "best": ("candidate", numbers == np.argmin(scores)),
        "n_knots": ("candidate", [fit.knots for fit in fits]),
        "n_observations": ("candidate", counts),
        "options": ("candidate", options),
    }
    return xr.Dataset(columns, {"candidate": numbers}, {"criterion": criterion})


def select(
    ds: xr.Dataset,
    name: str,
    candidates: Sequence[Mapping[str, Any]],
    criterion: str,
    folding: tuple[Any, Any, int],
    common: Mapping[str, Any],
    loaded: Callable[[Mapping[str, Any]], Mapping[str, Any]],
) -> tuple[Fit, xr.Dataset]:
    """Return the best fit and the table of `Dataset.frk.select`; `folding` sets the folds.

    `loaded` opens the files that some keywords name, and the model that they give as `like`.
    """
    check_choice("criterion", criterion, CRITERIA)
    check_folds(*folding)
    if criterion != "cv" and folding != (5, None, 0):
        warn(f'folds, block and seed belong to criterion="cv", and do nothing for {criterion!r}.')
    if (
        isinstance(candidates, Mapping)
        or not (candidates := list(candidates))
        or not all(isinstance(c, Mapping) for c in candidates)
    ):
        raise InputError(
            'candidates must be a list of option dicts, such as [{"trend": "elevation"}, {}].'
        )
    with warnings.catch_warnings():  # Candidates share covariates that only some of them use.
        warnings.filterwarnings("ignore", ".*(the trend does not use|nothing that the trend uses)")
        choices = [_options(ds, name, loaded({**common, **one})) for one in candidates]

    if criterion == "aic" and any(
        one.transform.family or one.time or one.tiles or one.like for one in choices
    ):
        refuse_pair('criterion="aic"', "a family, time, tiles or like")

    judge = partial(_judged, ds, name, criterion, folding)
    field = read_field(ds, name, replace(choices[0], time=None, time_step=None))
    # Under dask, each fit is parallel itself.
    by_dask = not field.is_single or field.table.chunks is not None
    fits, values = zip(
        *(map(judge, choices) if by_dask else parallel_map(judge, choices)), strict=True
    )
    table = _table(fits, values, candidates, criterion)
    best = int(np.argmin(values))
    same = fits[best].spec.options.method == choices[best].method
    return fits[best] if same else fit_field(ds, name, choices[best]), table
