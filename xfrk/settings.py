"""Covariances and methods that have settings, and the pairings of them that make sense."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeAlias

from xfrk.errors import InputError, check_choice, check_count, check_positive, listing


@dataclass(frozen=True)
class SAR:
    """A spatial autoregression on each level's knots: K⁻¹ = τ B'B.

    By default each level has its own variance, range and anisotropy, all estimated. The first
    three settings give LatticeKrig's model (Nychka et al., 2015) instead.

    Parameters
    ----------
    a_wght : float, optional
        Hold B at this diagonal, with -1 for each neighbour. It must exceed the number of
        neighbours, which is 4 on a square lattice.
    nu : float, optional
        Weight level l in proportion to 2^(-2 l nu), and estimate one variance for them all.
    normalize : bool, default False
        Scale each level's basis so that its field has the same variance everywhere. B must then be
        held; `a_wght` defaults to 4.01.
    anisotropy : bool, default True
        Let a level of B-splines stretch along a direction of its own where BIC prefers that.

    Examples
    --------
    >>> xfrk.SAR(a_wght=4.5, nu=1, normalize=True)
    SAR(a_wght=4.5, nu=1, normalize=True, anisotropy=True)
    """

    _: KW_ONLY
    a_wght: float | None = None
    nu: float | None = None
    normalize: bool = False
    anisotropy: bool = True

    def __post_init__(self) -> None:
        if self.normalize and self.a_wght is None:
            object.__setattr__(self, "a_wght", 4.01)
        if self.a_wght is not None:
            check_positive("a_wght", self.a_wght)
        if self.nu is not None and self.nu != 0:
            check_positive("nu", self.nu)


@dataclass(frozen=True, eq=False)
class Source:
    """Further observations for the option ``sources`` of a fit, with settings of their own.

    A source sees b f(s) + x(s)'γ + d(s) + ε, where f is the field that is mapped. Its scale b, its
    own trend γ, its smooth bias d and the variance of ε are all estimated.

    Parameters
    ----------
    data : Dataset, DataArray, DataFrame or path
        Points, a grid or a swath, in any known coordinate system, with the trend's variables
        unless ``covariates`` has them. Each observation goes to the slice whose time it falls in.
    name : str, optional
        The variable. By default that of the fit, or else the only one.
    noise_sd : float or str, optional
        Its known measurement error, or the name of a variable of them. More may be estimated.
    family : {"gaussian", "student", "poisson", "binomial", "censored"}, default "gaussian"
        As for a fit. ``"student"`` suits private sensors, some of which are badly placed.
    support : {"points", "cells"}, default "points"
        With ``"cells"`` each value is the mean over its cell.

    Examples
    --------
    >>> april = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990-04-01")
    >>> nights = xfrk.Source(april, "tmin", family="student")
    >>> model = april.thin(station=4).frk.fit("tmax", sources={"nights": nights})
    >>> bool(model.sources.scale.sel(source="nights") > 0.3)
    True
    """

    data: Any = field(repr=False)
    name: str | None = None
    _: KW_ONLY
    noise_sd: float | str | None = None
    family: str = "gaussian"
    support: str = "points"

    def __post_init__(self) -> None:
        if self.noise_sd in ("nugget", "variogram"):
            raise InputError("a source's noise is always estimated. Give a number, or a name.")


@dataclass(frozen=True)
class Matern:
    """A Matérn covariance projected onto the basis (equation 10 of Pazdernik et al.).

    Its variance and range are estimated. K is dense, so it suits up to a thousand knots or so.

    Parameters
    ----------
    nu : float, default 1
        The smoothness; 0.5 is the exponential covariance.
    """

    nu: float = 1.0

    def __post_init__(self) -> None:
        if check_positive("nu", self.nu) > 10:
            raise InputError(f"nu={self.nu} is too smooth to compute with. Use 10 at most.")


@dataclass(frozen=True)
class EM:
    """Estimation by the EM algorithm (equation 4 of Pazdernik et al.).

    Parameters
    ----------
    accelerate : bool, default True
        Extrapolate by SQUAREM (Varadhan and Roland, 2008), wherever that raises the likelihood.
    max_iterations : int, default 1000
        The most EM steps. Stopping there gives a warning.
    tolerance : float, optional
        Stop once a step gains less log-likelihood than this. The default is 0.01 for a full K,
        whose likelihood creeps on towards a K of rank one, and 1e-7 for ρI.
    """

    _: KW_ONLY
    accelerate: bool = True
    max_iterations: int = 1000
    tolerance: float | None = None

    def __post_init__(self) -> None:
        check_count("max_iterations", self.max_iterations, most=float("inf"))
        if self.tolerance is not None:
            check_positive("tolerance", self.tolerance)


@dataclass(frozen=True)
class Moments:
    """The binned method of moments of Cressie and Johannesson (2008).

    Parameters
    ----------
    weighted : bool, default True
        Give more weight to bins that have many observations or little variance.
    bins : int, optional
        About how many bins. The default is three a knot; on the globe, the next ISEA3H grid
        with over twice as many centres as there are knots (812 for the usual 396).
    """

    _: KW_ONLY
    weighted: bool = True
    bins: int | None = None

    def __post_init__(self) -> None:
        if self.bins is not None:
            check_count("bins", self.bins, 2)


CovarianceChoice: TypeAlias = SAR | Matern | str
MethodChoice: TypeAlias = EM | Moments | str

PAIRINGS = {
    "sar": ("reml", "ml"),
    "identity": ("reml", "ml", "reduced", "em"),
    "exponential": ("reml", "ml", "reduced"),
    "matern": ("reml", "ml", "reduced"),
    "full": ("em", "moments"),
}
_USUAL_COVARIANCE = {
    "reml": "sar",
    "ml": "sar",
    "reduced": "identity",
    "em": "full",
    "moments": "full",
}
WITH_SETTINGS: dict[str, Any] = {"sar": SAR, "matern": Matern, "em": EM, "moments": Moments}


def name_of(choice: CovarianceChoice | MethodChoice) -> str:
    """Return the name by which a covariance or a method is asked for."""
    return (
        type(choice).__name__.lower() if isinstance(choice, SAR | Matern | EM | Moments) else choice
    )


def pair(
    covariance: CovarianceChoice | None, method: MethodChoice | None
) -> tuple[CovarianceChoice, MethodChoice]:
    """Fill in the defaults, and refuse a pairing that makes no sense."""
    if method is None:
        method = "em" if isinstance(covariance, str) and covariance == "full" else "reml"
    method_name = check_choice("method", name_of(method), _USUAL_COVARIANCE)
    covariance = _USUAL_COVARIANCE[method_name] if covariance is None else covariance
    name = check_choice("covariance", name_of(covariance), PAIRINGS)
    if method_name not in PAIRINGS[name]:
        suited = [other for other, methods in PAIRINGS.items() if method_name in methods]
        raise InputError(
            f"method {method_name!r} cannot estimate covariance {name!r}. For that covariance use "
            f"method {listing(PAIRINGS[name])}; for that method use covariance {listing(suited)}."
        )
    return (
        WITH_SETTINGS[name]() if covariance == name and name in WITH_SETTINGS else covariance,
        WITH_SETTINGS[method]() if method == method_name and method in WITH_SETTINGS else method,
    )
