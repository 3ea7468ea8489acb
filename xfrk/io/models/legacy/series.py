"""What a series learnt, as formats 2 and 3 hold it, in today's records."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from xfrk.core.arrays import Array, Floats
from xfrk.core.data.observations import Observations, hashes
from xfrk.core.estimation.parameters import CovarianceParameters
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import UsualTrend
from xfrk.core.noise.white import Use, White
from xfrk.core.places import Places
from xfrk.core.series.anomalies.chain import Chain
from xfrk.core.series.anomalies.joint import Sampler
from xfrk.core.series.anomalies.model import WindowSize
from xfrk.core.series.anomalies.persistent import Persistent
from xfrk.core.series.anomalies.sites.lattice import Span
from xfrk.core.series.anomalies.sites.neighbourhoods import Neighbourhood
from xfrk.core.series.anomalies.sites.series import SiteAnomalies, SiteAutoregression
from xfrk.core.series.anomalies.sites.smoother import Dynamics
from xfrk.core.series.anomalies.sites.spans import LocalAutoregression, SolvedSpan
from xfrk.core.series.lasting import LastingField, Normals, OwnLocations
from xfrk.core.series.state import SeriesModel
from xfrk.io.models.legacy.offsets import PatternsOfSlices


class _SamplerOfFormat3(Sampler):
    """Its draws are keyed by the rows' bits, and it iterates on all the slices at once."""

    def row_noise(self, white: White, rows: Observations) -> Floats:
        return white.numbered(Use.TREND, hashes(*rows.xy.T, rows.value))

    def ridge_noise(self, white: White, count: int) -> Floats:
        return white.normal(Use.FADED_LEVELS, count)

    def solve(self, chain: Chain, right: list[Floats], tolerance: float) -> list[Floats]:
        return chain.conjugate_gradients(range(len(right)), chain.gradients, right, tolerance)


class PersistentOfFormat3(Persistent):
    """Its means rest on where its iterations stop. Under a transform they rest on its draws too."""

    sampler = _SamplerOfFormat3


class SitesOfFormat3(SiteAutoregression):
    """It kriges in time to a step without a slice, and rounds readings' error variances down."""

    solves_absent_times = False

    def solved(self, lasting: LastingField, span: Span, anomalies: SiteAnomalies) -> SolvedSpan:
        return super().solved(lasting, span, anomalies._replace(noises=np.floor(anomalies.noises)))


def covariance_of(
    packed: Floats, maps: Floats | None = None, noise: float = np.nan
) -> CovarianceParameters:
    """Return the parameters that [θ, σδ²] stand for. Maps that are empty are none."""
    has_maps = maps is not None and maps.size
    return CovarianceParameters(packed[:-1], float(packed[-1]), noise, maps if has_maps else None)


def _limits_of_format_2(rho: Array, knots: int) -> list[int]:
    """Return the window, its halo and the library of a series on a grid."""
    if not rho.any():
        return [min(max(100_000 // knots, 2), 16), 1, 32]
    return [20, 5, 32] if knots < 20_000 else [12, 4, 32] if knots < 60_000 else [6, 2, 32]


def _with_prefix(arrays: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    return {key.removeprefix(prefix): one for key, one in arrays.items() if key.startswith(prefix)}


def _grid_normals(spec: Specification, old: Mapping[str, Array]) -> Normals:
    """Return the normals that the smooth field's weights and the cells' offsets were fitted to."""
    covariance = covariance_of(old["parameters"])
    smooth = spec.prior.basis.flat.matrix(Places(old["cells"])) @ old["weights"]
    return Normals(
        OwnLocations(old["cells"], old["counts"].astype(float)),
        means=smooth + old["offsets"],
        own_slopes=old["coefficients"],
        values=smooth + old["offsets"] * (1 + old["noise"] / covariance.fine),
        noise=old["noise"],
        slopes=old["coefficients"],
        covariance=covariance,
        is_smooth=False,
    )


def of_fields(spec: Specification, arrays: Mapping[str, Array]) -> SeriesModel:
    """Return a model of a grid. Its variance factor was folded into θ, and stays there."""
    rho = arrays["rho"]
    limits = arrays.get("limits", _limits_of_format_2(rho, spec.prior.basis.size))
    core, halo, library = map(int, limits)
    old = _with_prefix(arrays, "lasting_field_")
    lasting = LastingField(spec, _grid_normals(spec, old)) if old else None
    steps = old.get("steps", np.empty(0))
    trend = _with_prefix(arrays, "usual_trend_")
    second = covariance_of(arrays["second"])
    shared: dict[str, Any] = {
        "unaided": covariance_of(arrays["first"]),
        "covariance": second,
        "usual_trend": UsualTrend(trend["coefficients"], trend["errors"], trend["spreads"])
        if trend
        else None,
        "freedom_factor": arrays["inflation"].item(),
    }
    if len(arrays["ridges"]):
        patterns = PatternsOfSlices(
            **shared,
            size=WindowSize(core, halo, library),
            residual=replace(second, pattern_variances=arrays["ridges"]),
            slices=max(len(steps), 1),
            offset_prior=arrays.get("offset_prior", np.empty(0)),
        )
        return SeriesModel(patterns, lasting)
    least = old.get("unexplained", np.empty(0))
    size = WindowSize(core, halo, past=10)
    return SeriesModel(
        PersistentOfFormat3(**shared, size=size, rho=rho, steps=steps, least_in_gaps=least), lasting
    )


def of_site_series(spec: Specification, arrays: Mapping[str, Array]) -> SeriesModel:
    """Return a model of sites."""
    sites = OwnLocations(
        arrays["xy"],
        arrays["counts"],
        arrays["rows"],
        arrays["fine_weights"],
        arrays.get("heights", np.empty(0)),
        arrays["terms"],
        arrays["is_changing"].astype(bool),
    )
    normals = Normals(
        sites,
        means=arrays["mean"] - arrays["terms"] @ arrays["slopes"],
        own_slopes=arrays["slopes"],
        values=arrays["lasting_values"],
        noise=arrays["mean_noise"],
        slopes=arrays["slopes"],
        covariance=covariance_of(arrays["lasting"], arrays["lasting_maps"]),
    )
    core, halo = arrays["window_size"].tolist()
    whole = LocalAutoregression(
        around=Neighbourhood.whole(len(sites.xy)),
        dynamics=Dynamics(arrays["transition"], arrays["precision"], arrays["start_precision"]),
        offsets=np.zeros(len(sites.xy)),
        mean_root=arrays["mean_root"],
        weight=arrays["weight"].item(),
        usual_scale=1 / arrays["inflation"].item(),
        spatial=arrays["spatial"],
    )
    anomalies = SitesOfFormat3(
        parts=[whole],
        covariance=covariance_of(arrays["anomaly"], arrays["anomaly_maps"], arrays["noise"].item()),
        spreads=arrays["spreads"],
        error_memory=arrays["error_memory"],
        size=WindowSize(core, halo, halo),
    )
    return SeriesModel(anomalies, LastingField(spec, normals))
