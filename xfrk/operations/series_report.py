"""What `time` learnt of a series: `Model.series`."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xfrk.core.arrays import Floats
from xfrk.core.keywords import TIME_MODELS
from xfrk.core.series.comparison import Comparison
from xfrk.core.series.state import SeriesState
from xfrk.errors import InputError
from xfrk.fits.slices import Fit

_LAGS = np.arange(1, 11, dtype=np.int32)


class _Report(NamedTuple):
    """The figures of one series. A cube has a series for each label of its other dimensions."""

    score: Floats
    chosen: str
    variance_factor: float
    persistence: tuple[float, float] = (np.nan, np.nan)
    correlation: Floats = np.full(len(_LAGS), np.nan)
    seasons: int = 0


def _of_slices(state: SeriesState | None) -> _Report:
    if state is None:
        return _Report(Comparison().errors, "", np.nan)
    return _Report(
        state.comparison.errors,
        state.anomalies.name,
        state.variance_factor,
        state.anomalies.persistence,
        state.climate.correlation(_LAGS.astype(float)),
        state.periodic.harmonics if state.periodic else 0,
    )


def series_report(fit: Fit) -> xr.Dataset:
    """Return `Model.series`."""
    field = fit.field
    if field.time_name is None:
        raise InputError("series needs a model that was fitted with time=True. Fit it so.")
    axes = [axis for axis in range(len(field.extra_dims)) if axis != field.time_axis]
    dims = [field.extra_dims[axis] for axis in axes]
    shape = [field.extra_shape[axis] for axis in axes]
    out = field.slice_frame().drop_dims(set(field.extra_dims) - set(dims), errors="ignore")
    out = out.drop_vars([field.time_name], errors="ignore")
    out.coords["candidate"] = np.array(TIME_MODELS)

    if field.has_own_times:
        scales = np.reshape(
            [fit.spec.engine.time_scale(one.covariance) for one in fit.parameters.flat], shape
        )
        clock = field.clock
        assert clock is not None
        units = "days" if clock.calendar else clock.units
        attrs = {"long_name": "time in which the field changes by its own size"}
        out["time_scale"] = dims, scales / clock.day, attrs | ({"units": units} if units else {})
        reports = [_Report(Comparison().errors, "tracks", 1.0)] * scales.size
    else:
        reports = [_of_slices(state) for state in fit.series]
        out.coords["part"] = np.array(["broad", "fine"])
        rhos = np.reshape([one.persistence for one in reports], (*shape, -1))
        out["persistence"] = (*dims, "part"), rhos, {"long_name": "autoregression over one step"}
        out.coords["lag"] = "lag", _LAGS, {"long_name": "time steps apart"}
        correlations = np.reshape([one.correlation for one in reports], (*shape, -1))
        out["correlation"] = (*dims, "lag"), correlations, {"long_name": "correlation of anomalies"}
        seasons = np.reshape([one.seasons for one in reports], shape).astype(np.int32)
        out["seasons"] = dims, seasons, {"long_name": "yearly harmonics in the lasting field"}

    scores = np.reshape([one.score for one in reports], (*shape, -1))
    chosen = np.reshape([one.chosen for one in reports], shape)
    factors = np.reshape([one.variance_factor for one in reports], shape)
    out["score"] = (*dims, "candidate"), scores, {"long_name": "held-out root mean square error"}
    out["chosen"] = dims, chosen, {"long_name": "method of time"}
    out["variance_factor"] = dims, factors, {"long_name": "factor that calibrates the variances"}
    return out
