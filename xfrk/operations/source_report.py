"""What a fit learnt of its further sources: `Model.sources`."""

import numpy as np
import xarray as xr

from xfrk.core.arrays import Floats
from xfrk.core.estimation.parameters import SliceFit
from xfrk.fits.slices import Fit

_LONG_NAMES = {
    "count": "number of observations merged",
    "bias": "mean excess over the field, times the scale if it is another quantity",
    "scale": "what the source shows for one unit of the field",
    "noise": "standard deviation of the source's own noise",
}


_UNUSED = (0, np.nan, 0, np.nan)


def _learnt(fit: Fit, one: SliceFit) -> Floats:
    """Return a slice's figures on (figure, source), in each source's units."""
    prior = fit.spec.prior
    unit = np.array([sensor.unit for sensor in prior.basis.sensors])
    if (
        one.report.source_counts is None
        or one.report.source_biases is None
        or one.report.source_errors is None
    ):
        return np.array([0, np.nan, np.nan, np.nan])[:, None] * unit
    noise, scale = one.covariance.theta[np.array(prior.sources).T]
    sd = np.sqrt(np.exp(noise) + one.report.source_errors)
    scale = np.where(one.report.source_counts > 0, 1 + scale, np.nan)
    return np.array(
        [one.report.source_counts, unit * one.report.source_biases, unit * scale, abs(unit) * sd]
    )


def learnt_of_sources(fit: Fit) -> xr.Dataset:
    """Return `Model.sources`."""
    field = fit.field
    sensors = fit.spec.prior.basis.sensors
    names = list(fit.spec.options.sources)
    used = [names.index(sensor.name) for sensor in sensors]
    values = np.empty((len(_LONG_NAMES), *field.extra_shape, len(names)))
    values.T[...] = _UNUSED
    for index, one in np.ndenumerate(fit.parameters) if sensors else ():
        values[:, *index, used] = _learnt(fit, one)
    dims = (*field.extra_dims, "source")
    units = {sensor.name: sensor.units for sensor in sensors}
    out = field.slice_frame().assign_coords(
        source=np.array(names, str),
        units=("source", np.array([units.get(name) or "" for name in names], str)),
    )
    for (name, long_name), column in zip(_LONG_NAMES.items(), values, strict=True):
        out[name] = dims, column.astype(int if name == "count" else float), {"long_name": long_name}
    return out


def summary_lines(fit: Fit) -> list[str]:
    """Return what the summary says of each source; for a cube, the medians of its slices."""
    lines = []
    table = learnt_of_sources(fit)
    sensors = {sensor.name: sensor for sensor in fit.spec.prior.basis.sensors}
    for name in fit.spec.options.sources:
        if (sensor := sensors.get(name)) is None:
            lines.append(f"{name}: not used, since it does not help")
            continue
        own = table.sel(source=name)
        is_seen = own["count"].values > 0
        text = f"{sensor.name}: {int(own['count'].sum()):,} observations"
        if is_seen.any():
            bias, scale, noise = (
                np.median(own[key].values[is_seen]) for key in ("bias", "scale", "noise")
            )
            is_plain = not (sensor.is_same and fit.field.transform.name)
            units = f" {sensor.units}" if sensor.units and is_plain else ""
            text += f"; bias {bias:+.3g}{units}, scale {scale:.3g}, noise sd {noise:.2g}{units}"
        lines.append(text)
    return lines
