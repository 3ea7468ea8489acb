"""The options of a fit, checked before any data are read."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import Any, Self, cast

import numpy as np

from xfrk.core.basis.functions import Functions
from xfrk.core.estimation.search import Held
from xfrk.core.keywords import OPTIONS, TIME_MODELS
from xfrk.core.noise.choice import make_transform
from xfrk.core.noise.families import FAMILIES
from xfrk.core.noise.transforms import TRANSFORMS, Transform
from xfrk.core.trend.formula import Trend
from xfrk.errors import LARGEST, InputError, check_choice, check_count, listing, refuse_pair, warn
from xfrk.settings import SAR, CovarianceChoice, MethodChoice, Moments, Source, name_of, pair

# Entries of `model.parameters` that describe a fit, so that all of it can be passed as `fixed`.
_RESULTS = (
    "log_likelihood reduced_log_likelihood n_observations converged iterations level_sd "
    "longest_range shortest_range local_variance moving_variance moving_range moving_time_scale"
).split()
SUPPORTS = ("points", "cells")
FAMILY_OPTIONS = {
    "exposure": "poisson",
    "trials": "binomial",
    "floor": "censored",
    "ceiling": "censored",
}
"""The options that belong to one family, and that family."""
_MOST_SEASONS = 12


def _number(name: str, value: Any, power: int = 2) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "fiu" or not 0 <= array.item() < LARGEST**power:
        raise InputError(
            f"{name} must be one number that is not negative, and below {LARGEST**power:g}; "
            f"not {value!r}."
        )
    return float(array.item())


def _of_one_slice(name: str, value: Any) -> Any:
    """Return a labelled parameter of a cube as that of one slice, if its slices agree."""
    dims = getattr(value, "dims", ())
    levels = "basis_level" if "basis_level" in dims else "level"
    if not (others := [dim for dim in dims if dim != levels]):
        return value
    least = value.min(others)
    greatest = value.max(others)
    if not np.allclose(least, greatest, rtol=1e-9, atol=0, equal_nan=True):
        raise InputError(
            f"fixed {name} differs along {listing(others)}. Select one slice's parameters, or pass "
            "like=model to use all that the model learnt."
        )
    return greatest


def _read_fixed(fixed: Any, noise_sd: Any) -> tuple[Held, Any]:
    """Return what is held, and `noise_sd`, which a fixed noise variance may set."""
    if fixed is None:
        return Held(), noise_sd
    if not isinstance(fixed, Mapping):
        raise InputError(
            f'fixed must map names to values, such as {{"nugget_ratio": 0.05}}; not {fixed!r}.'
        )
    given = {str(k): _of_one_slice(k, value) for k, value in fixed.items() if k not in _RESULTS}
    # All of a model's parameters may be passed, and then what follows from them is held too.
    is_whole = {"fine_scale_variance", "log_likelihood"} <= set(fixed)
    if not is_whole and (idle := set(fixed) & set(_RESULTS) - {"local_variance"}):
        warn(
            f"fixed names {listing(sorted(idle))}, which follows from the parameters and is not "
            "held. Fix variance, range or anisotropy."
        )
    fine, noise, ratio = (
        _number(name, given.pop(name)) if name in given else None
        for name in ("fine_scale_variance", "noise_variance", "nugget_ratio")
    )
    if noise is not None:
        if noise_sd == "nugget":
            fine = noise + (fine or 0)
        elif noise_sd is None or noise_sd == "variogram":
            noise_sd = noise**0.5 if noise else None
        elif not isinstance(noise_sd, str) and not np.isclose(noise_sd**2, noise):
            raise InputError("noise_sd and the fixed noise_variance disagree. Give one of them.")
        elif isinstance(noise_sd, str) and not is_whole:
            warn(f"the fixed noise_variance is not used, since {noise_sd!r} gives each error.")
    if (fine == 0 and noise_sd in (None, "nugget", 0)) or ratio == 0:
        raise InputError("the nugget cannot be zero. Fix it at a small value, or give noise_sd.")
    try:
        of_k = {name: np.array(value, dtype=float) for name, value in given.items()}
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"fixed must hold numbers, not {given!r}.") from None
    return Held(of_k, fine, ratio), noise_sd


def _read_family(name: Any, plain: dict[str, Any]) -> Transform:
    """Check the family and its own options, whose numbers become floats."""
    family = check_choice("family", plain["family"], FAMILIES)
    for option, owner in FAMILY_OPTIONS.items():
        if (value := plain[option]) is None:
            continue
        if family != owner:
            raise InputError(f"{option} belongs to family={owner!r}. Add that, or leave it out.")
        if isinstance(value, numbers.Real) and -LARGEST < cast(float, value) < LARGEST:
            plain[option] = float(value)
        elif owner == "censored" or not isinstance(value, str):
            kinds = "a number" if owner == "censored" else "a number or the name of a variable"
            raise InputError(f"{option} must be {kinds}, not {value!r}.")
    name = None if name is None else check_choice("transform", name, TRANSFORMS)
    floor, ceiling = plain["floor"], plain["ceiling"]
    if ceiling is not None and ceiling <= (floor or 0):
        raise InputError(
            f"the ceiling of {ceiling:g} must lie above the floor of {floor or 0:g}. Give a lower "
            "floor, or a higher ceiling."
        )
    return make_transform(name, family, floor, ceiling)


def read_varying(given: Any) -> tuple[str, ...]:
    """Check the option `varying`."""
    names = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"varying must name one or more variables of the trend, not {given!r}.")
    return tuple(dict.fromkeys(names))


def read_pool(given: Any) -> tuple[tuple[Hashable, ...], bool]:
    """Check the option `pool`. Return its dimensions, and whether slices share their ranges."""
    if not isinstance(given, bool | np.bool_):
        is_several = isinstance(given, list | tuple | set)
        return () if given is None else tuple(given) if is_several else (given,), True
    if given:
        raise InputError('pool must be False, or name dimensions, as in pool="time"; not True.')
    return (), False


def read_sources(given: Any) -> dict[str, Source]:
    """Check the option `sources`."""
    if given is None:
        return {}
    is_named = isinstance(given, Mapping) and all(isinstance(key, str) and key for key in given)
    if not is_named or hasattr(given, "data_vars"):
        raise InputError(
            'sources must map names to data, such as {"satellite": swaths}; '
            f"not be a {type(given).__name__}."
        )
    return {name: one if isinstance(one, Source) else Source(one) for name, one in given.items()}


def _read_plain(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that are kept as they were given, each in its one spelling."""
    plain: dict[str, Any] = {
        name: option.default if given.get(name) is None else given.get(name)
        for name, option in OPTIONS.items()
        if option.plain
    }
    if isinstance(plain["stationary"], np.bool_ | int) and plain["stationary"] in (0, 1):
        plain["stationary"] = bool(plain["stationary"])
    if plain["tiles"] is not None:
        is_off = isinstance(plain["tiles"], numbers.Real | np.bool_) and plain["tiles"] == 0
        plain["tiles"] = (
            False if is_off else check_count("tiles, unless False,", plain["tiles"], 100)
        )
    if plain["time_model"] is not None:
        chosen = check_choice("time_model", plain["time_model"], ("auto", *TIME_MODELS))
        plain["time_model"] = None if chosen == "auto" else chosen
    if plain["seasons"] is not None:
        plain["seasons"] = check_count("seasons", plain["seasons"], 0, _MOST_SEASONS)
    if isinstance(plain["time"], bool | np.bool_):
        plain["time"] = bool(plain["time"]) or None
    vertical = plain["vertical"]
    if vertical is not None and not isinstance(vertical, str):
        raise InputError(f"vertical must be the name of a variable, not {vertical!r}.")
    return plain


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The options that `fit` documents, with their defaults filled in."""

    trend: Trend
    basis: Any
    covariance: CovarianceChoice
    method: MethodChoice
    noise_sd: float | str | None
    fine_scale_weights: str | None
    transform: Transform
    pool: tuple[Hashable, ...]
    held: Held
    coords: Any
    crs: Any
    progress: bool | None
    stationary: bool | None
    support: str
    time: bool | str | None
    time_step: str | float | None
    family: str
    exposure: float | str | None
    trials: float | str | None
    floor: float | None
    tiles: int | bool | None
    time_model: str | None = None  # None leaves it to the data.
    seasons: int | None = None  # So does this.
    ceiling: float | None = None
    shares_ranges: bool = True  # Not with `pool=False`.
    vertical: str | None = None
    varying: tuple[str, ...] = ()
    sources: Mapping[str, Source] = field(default_factory=dict)
    like: Any = None
    covariates: Any = None

    def __post_init__(self) -> None:
        check_choice("support", self.support, SUPPORTS)
        if self.stationary not in (None, True, False):
            raise InputError(f"stationary must be True, False or None, not {self.stationary!r}.")
        if self.stationary is False and not self.may_be_local:
            refuse_pair("stationary=False", "another covariance or method than SAR by REML or ML")
        if self.support == "cells" and self.transform.name:
            refuse_pair('support="cells"', "a transform, which changes the mean of a cell")
        for name in ("vertical", "varying", "sources"):
            if getattr(self, name) and not self.may_be_local:
                refuse_pair(name, "another covariance or method than SAR by REML or ML")
        if self.transform.family:
            self._check_family()
        if self.tiles and self.bars_tiles:
            refuse_pair("tiles", self.bars_tiles)
        if self.time is not None:
            self._check_time()
        for name in ("time_step", "time_model", "seasons"):
            if self.time is None and getattr(self, name) is not None:
                raise InputError(f"{name} belongs to time=True. Add that, or leave it out.")
        if self.support == "cells" and isinstance(self.method, Moments):
            refuse_pair('support="cells"', 'method="moments"')

    @property
    def bars_tiles(self) -> str:
        """Names an option that needs one solve, if there is one."""
        others = {
            "basis": self.basis is not None,
            "sources": self.sources,
            "fixed, other than the nugget": self.held.of_k or self.held.nugget_ratio,
            "pool": self.pool,
            "seasons": self.seasons,
            "another covariance or method than SAR by REML or ML": not self.may_be_local,
        }
        return next((name for name, is_given in others.items() if is_given), "")

    def without_data(self) -> Self:
        """Return the options without the grids and the sources' data, to send to every task."""
        sources = {name: replace(source, data=None) for name, source in self.sources.items()}
        return replace(self, covariates=None, sources=sources)

    def _check_time(self) -> None:
        if self.time is not True and not isinstance(self.time, str):
            raise InputError(f"time must be True or a name, not {self.time!r}.")
        for other, is_given in {
            "pool": self.pool,
            "another covariance or method than SAR by REML or ML": not self.may_be_local,
        }.items():
            if is_given:
                refuse_pair("time", other)
        if self.time_model == "sites" and (self.sources or self.support == "cells"):
            refuse_pair('time_model="sites"', "sources" if self.sources else 'support="cells"')
        for other, is_given in {
            "sources": self.sources,
            'support="cells"': self.support == "cells",
            'time_model="independent"': self.time_model == "independent",
        }.items():
            if is_given and self.seasons:
                refuse_pair("seasons", other)

    def _check_family(self) -> None:
        mine = f"family={self.family!r}"
        for other, is_given in {
            'support="cells"': self.support == "cells" and self.family != "student",
            f"method={name_of(self.method)!r}": self.method not in ("reml", "ml"),
            "noise_sd": self.has_noise and self.family in ("poisson", "binomial"),
            f"noise_sd={self.noise_sd!r}": self.family == "censored"
            and self.noise_sd in ("nugget", "variogram"),
        }.items():
            if is_given:
                refuse_pair(mine, other)
        if self.family == "censored" and Transform(self.transform.name).outside(
            np.array(self.floor or 0.0)
        ):
            raise InputError(
                f"transform={self.transform.name!r} cannot take the floor of {self.floor or 0:g}. "
                'Give a floor above zero, or use transform="sqrt".'
            )

    @property
    def size(self) -> float | str | None:
        """The exposure or the trials, if either is given."""
        return self.trials if self.exposure is None else self.exposure

    @property
    def may_be_local(self) -> bool:
        """Whether the covariance and the method are those that variance maps need."""
        is_default = isinstance(self.covariance, SAR) and self.covariance.a_wght is None
        return is_default and self.method in ("reml", "ml")

    def is_local(self, basis: Functions) -> bool | None:
        """Say whether the variance follows the place on a basis; None leaves it to the data."""
        if self.stationary is None:
            return None if self.may_be_local and basis.is_automatic and not self.held else False
        return not self.stationary

    @staticmethod
    def check_names(given: Mapping[str, Any]) -> None:
        """Refuse a keyword that is no option."""
        for name in given:
            if name not in OPTIONS:
                near = get_close_matches(name, OPTIONS, n=1)
                hint = (
                    f"Did you mean {near[0]!r}?"
                    if near
                    else f"The options are: {listing(OPTIONS)}."
                )
                raise InputError(f"{name!r} is not an option of a fit. {hint}")

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        """Check the user's keywords."""
        cls.check_names(given)
        get = given.get
        plain = _read_plain(given)
        covariance, method = pair(get("covariance"), get("method"))
        noise_sd = get("noise_sd")
        if noise_sd is not None and not isinstance(noise_sd, str):
            if np.ndim(noise_sd):
                raise InputError(
                    "noise_sd must be a number or a name. "
                    "Add the errors to the dataset and name them."
                )
            noise_sd = _number("noise_sd", noise_sd, 1)
        held, noise_sd = _read_fixed(get("fixed"), noise_sd)
        if plain["stationary"] is None and held and np.all(given["fixed"].get("local_variance", 0)):
            plain["stationary"] = False  # The same data and parameters give the same maps again.
        weights = get("fine_scale_weights")
        transform = get("transform")
        pool, shares_ranges = read_pool(get("pool"))
        if weights is not None and not isinstance(weights, str):
            raise InputError("fine_scale_weights must be the name of a variable of the dataset.")
        if pool and isinstance(method, Moments):
            raise InputError('moments cannot pool slices. Use method="em", or leave pool out.')
        vertical = plain["vertical"]
        return cls(
            replace(Trend.parse(get("trend")), carried=(vertical,) if vertical else ()),
            get("basis"),
            covariance,
            method,
            noise_sd,
            weights,
            _read_family(transform, plain),
            pool,
            held,
            get("coords"),
            get("crs"),
            get("progress"),
            shares_ranges=shares_ranges,
            covariates=get("covariates"),
            varying=read_varying(get("varying")),
            sources=read_sources(get("sources")),
            **plain,
        )

    @property
    def plain(self) -> dict[str, Any]:
        """The options that are saved and reported just as they were given."""
        return {name: getattr(self, name) for name, option in OPTIONS.items() if option.plain}

    @property
    def variables(self) -> list[str]:
        """The variables that the options name."""
        named = (self.fine_scale_weights, self.noise_variable, self.size)
        return [*self.trend.variables, *(name for name in named if isinstance(name, str))]

    @property
    def has_noise(self) -> bool:
        """Whether any of the nugget is measurement error."""
        return bool(self.noise_sd)

    @property
    def noise_variable(self) -> str | None:
        """The variable that holds each observation's error, if one is named."""
        is_name = isinstance(self.noise_sd, str) and self.noise_sd not in ("nugget", "variogram")
        return str(self.noise_sd) if is_name else None

    @property
    def common_noise(self) -> float | None:
        """The error variance that all observations share; None if the variogram is to give it."""
        if self.noise_sd == "variogram":
            return None
        return float(self.noise_sd) ** 2 if isinstance(self.noise_sd, numbers.Real) else 0.0
