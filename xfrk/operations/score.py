"""Scores of predictions and their standard errors."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from xfrk.errors import InputError

_LONG_NAMES = {
    "mae": "mean absolute error",
    "rmse": "root mean square error",
    "bias": "mean of prediction minus truth",
    "crps": "continuous ranked probability score",
    "interval_score": "interval score of the 95% intervals",
    "coverage": "share of the 95% intervals that hold the truth",
}


def _flat(*given: Any) -> list[Any]:
    try:
        if all(isinstance(item, xr.DataArray) or np.ndim(item) == 0 for item in given):
            given = xr.broadcast(*xr.align(*map(xr.DataArray, given), join="exact"))
        return [np.asarray(item, dtype=float).ravel() for item in np.broadcast_arrays(*given)]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"truth, prediction and se must be numbers on the same grid: {error}"
        ) from None


def scores(truth: Any, prediction: Any, se: Any) -> xr.Dataset:
    """Score Gaussian predictions against the truth, as in Heaton et al. (2019).

    Places where any of the three is missing are left out. Lower is better, except that bias
    should be near 0 and coverage near 0.95.

    Parameters
    ----------
    truth, prediction, se : DataArray or array_like
        DataArrays must have the same labels; they are broadcast by dimension name.

    Returns
    -------
    Dataset
        ``mae``, ``rmse``, ``bias``, ``crps``, ``interval_score`` and ``coverage``; the last two
        are for 95% intervals.

    Examples
    --------
    >>> float(xfrk.scores([1.0, 2.0], [1.5, 1.5], [0.5, 0.5]).rmse)
    0.5
    """
    truth, prediction, se = _flat(truth, prediction, se)
    valid = np.isfinite(truth) & np.isfinite(prediction) & np.isfinite(se)
    if not valid.any():
        raise InputError("no place has a truth, a prediction and an se. Check that they overlap.")
    error = (prediction - truth)[valid]
    se = se[valid]
    if np.any(se < 0):
        raise InputError("se holds negative values. The order is truth, prediction, se.")
    miss = np.abs(error)
    half_width = ndtri(0.975) * se
    z = miss / np.maximum(se, 1e-100 * np.maximum(miss, 1e-100))
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    values = (
        miss.mean(),
        np.sqrt(np.mean(error**2)),
        error.mean(),
        np.mean(miss * (2 * ndtr(z) - 1) + se * (2 * density - 1 / np.sqrt(np.pi))),
        np.mean(2 * half_width + 2 / 0.05 * np.maximum(miss - half_width, 0)),
        np.mean(miss <= half_width),
    )
    labelled = zip(_LONG_NAMES.items(), values, strict=True)
    return xr.Dataset(
        {name: ((), value, {"long_name": label}) for (name, label), value in labelled}
    )
