"""The interface of a model for K, and what the models with a dense K share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Bools, Floats
from xfrk.core.basis.functions import Functions
from xfrk.core.covariance.lags import Pairs
from xfrk.core.covariance.systems import DenseSystem, System, square_root
from xfrk.core.linalg.analysis import Analysis, analyse
from xfrk.core.linalg.pattern import Pattern
from xfrk.core.noise.local import Pyramid
from xfrk.errors import LARGEST, InputError, listing


class Parameter(NamedTuple):
    """One entry of θ. Variances and ranges are logarithms; a variance is relative to the data's."""

    name: str
    level: int | None
    start: float
    low: float
    high: float

    @property
    def is_variance(self) -> bool:
        """Whether it scales with the square of the data's units."""
        return self.name.endswith("variance")


def variance_parameter(level: int | None, share: float) -> Parameter:
    """Return a variance that starts at a share of the data's. Without a level it covers all."""
    name = "process_variance" if level is None else "variance"
    return Parameter(name, level, np.log(share), np.log(share * 1e-7), np.log(share * 1e5))


def range_parameter(level: int | None, start: float, low: float, high: float) -> Parameter:
    """Return a range between two distances."""
    return Parameter("range", level, np.log(min(start, high)), np.log(low), np.log(max(high, low)))


class SourceEntries(NamedTuple):
    """Where θ has a source's log noise variance, and its scale less one."""

    noise: int
    scale: int


class Slope(NamedTuple):
    """The log-likelihood's gradient by θ, and the columns (∂K/∂θ) K⁻¹η for its information."""

    gradient: Floats
    directions: Floats


class Covariance(ABC):
    """K at given parameters."""

    @abstractmethod
    def system(self, square: Floats, times: float = 1.0) -> System:
        """Factor K⁻¹ plus S'D⁻¹S, which is so many `times` the `square`."""

    @abstractmethod
    def matrix(self) -> Floats:
        """Return K."""

    @abstractmethod
    def slope(self, system: Any, fields: Floats, pulls: Callable[[], Floats]) -> Slope:
        """Differentiate the likelihood.

        The columns of `fields` are η and, for REML, W√C. `pulls` gives K⁻¹ times them.
        """

    @abstractmethod
    def greatest_variances(self) -> Floats:
        """Return the largest diagonal entry of K on each level."""

    def rim_variances(self) -> Floats:
        """Return the variance that each level's field has where it begins to fade.

        The coarsest level has its greatest, so that errors never fall with distance.
        """
        return self.greatest_variances()

    def semivariances(self, term: int) -> Floats:
        """Return those of a `rippling` term's weights at its lags, without any variance map."""
        raise NotImplementedError

    def precision_plus(self, square: Floats, times: float = 1.0) -> Floats | None:
        """Return K⁻¹ + `times` · `square` on the basis's pattern, if K⁻¹ is sparse."""
        return None

    def scaled(self, variances: Floats) -> "Covariance":
        """Return K with each knot's innovation given so many times its variance."""
        raise NotImplementedError

    def evidence(self, system: System, fields: Floats) -> Floats:
        """Return each knot's energy and degrees of freedom, whose sums agree at the best scale."""
        raise NotImplementedError

    def times(self, x: Floats) -> Floats:
        """Return Kx."""
        return self.matrix() @ x

    def derivatives(self) -> list[Floats]:
        """Return ∂K/∂θ as dense matrices, where the model offers them."""
        raise NotImplementedError


class Prior(ABC):
    """A model for K on one basis. It owns the pattern and the analysis that fits on it share."""

    name: str

    def __init__(self, basis: Functions) -> None:
        self.basis = basis

    @property
    @abstractmethod
    def parameters(self) -> list[Parameter]:
        """The entries of θ."""

    @abstractmethod
    def at(self, theta: Floats) -> Covariance:
        """Return K at θ."""

    @property
    def size(self) -> int:
        """The length of θ."""
        return len(self.parameters)

    @property
    def optional(self) -> list[list[int]]:
        """Groups of parameters that stay at zero unless the data clearly prefer them."""
        return []

    @property
    def shrunk(self) -> list[list[int]]:
        """The optional groups that matter so much to a map that they must come in gradually."""
        return []

    def price(self, members: list[int]) -> float:
        """Return how many parameters an optional group counts as."""
        return len(members)

    def bounds(self, count: int) -> Floats:
        """Return each parameter's start and bounds, a row each, for so many observations."""
        return np.array([[p.start, p.low, p.high] for p in self.parameters]).reshape(-1, 3)

    @property
    def sources(self) -> Sequence[SourceEntries]:
        """Where θ has the parameters of each further source."""
        return ()

    @property
    def rippling(self) -> Mapping[int, Pairs]:
        """The pairs of each term whose variance dips between its knots, if δ makes up for that."""
        return {}

    def far_variances(self, theta: Floats, at_rim: bool) -> Floats:
        """Return what stands in for each term where it has faded, without any variance map."""
        covariance = self.at(theta)
        return covariance.rim_variances() if at_rim else covariance.greatest_variances()

    def couplings(self) -> list[csr_array] | None:
        """Return each level's pattern of K⁻¹, where it may pass the overlap of the functions."""
        return None

    def on(self, basis: Functions) -> "Prior":
        """Return the same model on another basis."""
        return type(self)(basis)

    @cached_property
    def pattern(self) -> Pattern:
        """The entries of P, and of P⁻¹, that are kept."""
        return self.basis.pattern(self.couplings())

    @cached_property
    def analysis(self) -> Analysis:
        """The symbolic analysis of P."""
        return analyse(self.pattern, *self.basis.layout())

    @cached_property
    def pyramid(self) -> Pyramid:
        """Where a variance map may lie."""
        return Pyramid(self.basis)

    @cached_property
    def variances(self) -> Bools:
        """Marks the variances in θ."""
        return np.array([parameter.is_variance for parameter in self.parameters], bool)

    @cached_property
    def process_variances(self) -> Bools:
        """Marks those of the flat levels."""
        return np.array([p.name in ("variance", "process_variance") for p in self.parameters], bool)

    def times(self, theta: Floats, factor: float) -> Floats:
        """Return the θ of K times a factor."""
        return theta + np.log(factor) * self.variances

    def report(self, theta: Floats) -> dict[str, Floats]:
        """Return the parameters by name in the user's units; each is one number or one a level."""
        named: dict[str, Any] = {"process_variance": np.exp(theta[self.process_variances]).sum()}
        for parameter, value in zip(self.parameters, np.exp(theta), strict=True):
            if parameter.level is None:
                named[parameter.name] = value
            else:
                named.setdefault(parameter.name, []).append(value)
        return {name: np.asarray(value) for name, value in named.items()}

    def implied(self, theta: Floats) -> dict[str, Floats]:
        """Return what follows from the parameters and is easier to read, by name."""
        return {}

    def hold(self, fixed: Mapping[str, Floats]) -> Floats:
        """Return θ with the values that `fixed` gives by name, and NaN for the rest."""
        theta = np.full(self.size, np.nan)
        names = list(self.report(np.zeros(self.size)))
        for name, values in fixed.items():
            if name not in names:
                known = [*names, "fine_scale_variance", "noise_variance", "nugget_ratio"]
                raise InputError(f"fixed names {name!r}, but this model has: {listing(known)}.")
            chosen = [i for i, parameter in enumerate(self.parameters) if parameter.name == name]
            if chosen:
                theta[chosen] = np.log(self.per_level(name, values, len(chosen)))
        total = fixed.get("process_variance")
        summed = self.process_variances
        if total is not None and np.isnan(theta[summed]).all() and sum(summed) == 1:
            theta[summed] = np.log(self.per_level("process_variance", total, 1))
        if total is not None and not np.allclose(np.exp(theta[summed]).sum(), total):
            raise InputError(
                "process_variance is the levels' sum. Fix variance, one value a level."
            )
        return theta

    @staticmethod
    def per_level(name: str, values: Floats, count: int, signed: bool = False) -> Floats:
        """Return one value, or one a level, as one a level."""
        if (
            values.size not in (1, count)
            or (abs(values) > LARGEST**2).any()
            or (not signed and (values < LARGEST**-2).any())
        ):
            more = f", or {count} of them, coarse first, with None to estimate one" * (count > 1)
            raise InputError(
                f"fixed {name} must be a positive number{more}, not {values.tolist()}."
            )
        return np.broadcast_to(values.ravel(), count)


class DenseCovariance(Covariance):
    """A K that is held whole, with a function that gives its derivatives."""

    def __init__(self, prior: Prior, k: Floats, derivatives: Callable[[], list[Floats]]) -> None:
        self._prior = prior
        self._k = k
        self._derivatives = derivatives

    def system(self, square: Floats, times: float = 1.0) -> System:
        return DenseSystem(self._prior.pattern, square_root(self._k), times * square)

    def matrix(self) -> Floats:
        return self._k

    def derivatives(self) -> list[Floats]:
        return self._derivatives()

    def slope(self, system: DenseSystem, fields: Floats, pulls: Callable[[], Floats]) -> Slope:
        pulled = pulls()
        half = system.half_solve(system.square)
        excess = pulled @ pulled.T - (system.square - half.T @ half)
        derivatives = self.derivatives()
        return Slope(
            np.array([0.5 * np.vdot(derivative, excess) for derivative in derivatives]),
            np.column_stack([derivative @ pulled[:, 0] for derivative in derivatives]),
        )

    def greatest_variances(self) -> Floats:
        return np.maximum.reduceat(np.diag(self._k), self._prior.basis.offsets[:-1])
