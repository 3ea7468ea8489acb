"""Spatial autoregressions on the knots: the default model, and LatticeKrig's."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array
from scipy.special import roots_sh_legendre

from xfrk._runtime.caching import Latest, cached_property
from xfrk.core.arrays import Floats
from xfrk.core.basis.functions import Functions, UnitVariance
from xfrk.core.basis.level import Level
from xfrk.core.basis.splines import SplineLevel
from xfrk.core.basis.terms import Term
from xfrk.core.covariance.autoregression import Autoregression
from xfrk.core.covariance.lags import Pairs, pairs_within
from xfrk.core.covariance.operators import Stencil, latticekrig_stencil, stencil
from xfrk.core.covariance.prior import Parameter, Prior, range_parameter, variance_parameter
from xfrk.core.covariance.stencils import Operators
from xfrk.errors import InputError
from xfrk.settings import SAR

# The longest range over the shortest, along either diagonal or axis. Resampled pixels need it all.
_MAX_ANISOTROPY = 20.0
# In spacings. A longer range would let an island of a trimmed level drift as a whole.
# A grid's own cells are finer beside the field, and their islands are larger.
_MAX_TRIMMED_RANGE = 30.0
_MAX_TRIMMED_CELLS = 80.0
# An added term starts with this share of the data's variance.
_ADDED_SHARE = 0.1
_OWN = ("variance", "range", "stretch")
_NODES, _WEIGHTS = roots_sh_legendre(64)


def _is_trimmed(level: Level) -> bool:
    if isinstance(level, SplineLevel):
        return level.size < level.shape[0] * level.shape[1]
    return bool(level.taper.min() < 1)


def _ripples(term: Term, is_finest: bool) -> bool:
    if is_finest:  # A grid's observations lie on its own knots.
        return not term.level.is_bilinear
    if term.group:
        return term.is_field
    return isinstance(term.level, SplineLevel)  # The globe's dips are too wide to show.


def _most_spacings(level: Level) -> float:
    return _MAX_TRIMMED_CELLS if level.is_bilinear else _MAX_TRIMMED_RANGE


def _add_outflows(coefficients: Floats, derivatives: Floats) -> None:
    """Set a term's last two coefficients, √(κ²Hxx) and √(κ²Hyy), and their derivatives by θ."""
    relative = derivatives[:3] / coefficients[:3, None]
    coefficients[4:] = np.sqrt(coefficients[0] * coefficients[1:3])
    derivatives[4:] = coefficients[4:, None] * (relative[0] + relative[1:]) / 2


class SARPrior(Prior):
    """Independent levels, each with K⁻¹ = τ B'B and B = κ²I - ∇·H∇.

    A level's range is √8 / κ spacings. Its variance, 1 / (τ κ² (4π + κ²)), is close to that of
    isotropic weights away from the boundary. With `a_wght`, B is fixed and the variance is 1 / τ.

    H = [[1 + a, b], [b, 1 - a]] with b = c √(1 - a²), so a box on the stretch a and the shear c
    keeps it positive. Holding H's trace, not its determinant, keeps τ and κ steady as H grows
    strong, and so spares Newton's method a curved ridge.
    """

    name = "sar"

    def __init__(self, basis: Functions, settings: SAR) -> None:
        super().__init__(basis)
        self.settings = settings
        self._unit_far: Latest[Floats] = Latest()

    def on(self, basis: Functions) -> Prior:
        return type(self)(basis, self.settings)

    def _key(self, term: Term, name: str) -> tuple[str, int | None]:
        """Return the name and the level of one of a term's parameters."""
        if term.group:
            return f"{term.group}_{name}", None
        return name, [level is term.level for level in self.basis.levels].index(True)

    def _of_term(self, term: Term) -> Iterator[Parameter]:
        level = term.level
        settings = self.settings
        if term.group:
            yield variance_parameter(0, _ADDED_SHARE)
        elif settings.nu is None:
            yield variance_parameter(0, 0.9 / len(self.basis.levels))
        if settings.a_wght is None:
            h = level.spacing
            longest = _most_spacings(level) * h if _is_trimmed(level) else self.basis.extent
            yield range_parameter(0, 6 * h, h, longest)
            if settings.anisotropy and isinstance(level, SplineLevel) and not term.group:
                yield from (Parameter(name, 0, 0.0, -1.0, 1.0) for name in ("stretch", "shear"))

    def of_terms(self) -> list[Parameter]:
        """Return the parameters of K: the flat levels' first."""
        parameters = [] if self.settings.nu is None else [variance_parameter(None, 0.9)]
        one_a_group = {term.group: term for term in self.basis.added}.values()
        for term in (*self.basis.flat.terms, *one_a_group):
            for parameter in self._of_term(term):
                name, level = self._key(term, parameter.name)
                parameters.append(parameter._replace(name=name, level=level))
        return parameters

    @cached_property
    def parameters(self) -> list[Parameter]:
        return self.of_terms()

    @cached_property
    def _index(self) -> dict[tuple[str, int | None], int]:
        return {(p.name, p.level): number for number, p in enumerate(self.parameters)}

    @property
    def variance_of_terms(self) -> list[int]:
        """The entry of θ that scales each term."""
        return [self._index.get(self._key(term, "variance"), 0) for term in self.basis.terms]

    @property
    def _anisotropies(self) -> list[list[int]]:
        return [[i, i + 1] for (name, _), i in self._index.items() if name == "stretch"]

    @property
    def optional(self) -> list[list[int]]:
        return self._anisotropies

    def bounds(self, count: int) -> Floats:
        table = super().bounds(count)
        # A few hundred stations often favour an extreme direction that then predicts badly.
        limit = np.tanh(np.log(np.clip(np.sqrt(count) / 7, 2, _MAX_ANISOTROPY)))
        for members in self._anisotropies:
            table[members, 1:] = -limit, limit
        return table

    def _stencils(self) -> list[Stencil]:
        a_wght = self.settings.a_wght
        if a_wght is None:
            return [stencil(term.level) for term in self.basis.terms]
        stencils = [latticekrig_stencil(level, a_wght) for level in self.basis.levels]
        degree = max(int((part.weights[0] < 0).sum(axis=1).max()) for part in stencils)
        if a_wght <= degree:
            raise InputError(f"a_wght must exceed {degree}, the neighbours that a knot has here.")
        return stencils

    @cached_property
    def _operators(self) -> Operators:
        return Operators(self.basis, self._stencils())

    @cached_property
    def rippling(self) -> dict[int, Pairs]:
        basis = self.basis
        if not basis.is_automatic or basis.cells is not None or self.settings.a_wght is not None:
            return {}
        return {
            number: pairs_within(self.pattern, term.level, span)
            for number, (term, span) in enumerate(zip(basis.terms, basis.spans, strict=True))
            if _ripples(term, term is basis.terms[-1])
        }

    def far_variances(self, theta: Floats, at_rim: bool) -> Floats:
        # They cost a factor, but slices that share their ranges share them too, up to a scale.
        unit = np.where(self.variances, 0.0, theta)
        of_unit = partial(super().far_variances, unit, at_rim)
        scales = np.exp(theta[self.variance_of_terms])
        return scales * self._unit_far.get((unit.tobytes(), at_rim), of_unit)

    def couplings(self) -> list[csr_array]:
        marks = map(self._operators.marks, self.basis.spans)
        return [(one @ one).sorted_indices() for one in marks]

    @cached_property
    def _shares(self) -> Floats:
        """LatticeKrig's weights of the levels."""
        weights = 2.0 ** (-2 * (self.settings.nu or 0) * np.arange(len(self.basis.levels)))
        return weights / weights.sum()

    def at(self, theta: Floats) -> Autoregression:
        count = len(self.basis.terms)
        index = self._index
        log_tau = np.zeros(count)
        coefficients = np.zeros((count, 6))
        jacobian = np.zeros((count, 7, self.size))
        for number, term in enumerate(self.basis.terms):
            level = term.level
            variance, reach, stretch = (self._key(term, name) for name in _OWN)
            at = index.get(variance, 0)
            share = 1.0 if variance in index else self._shares[variance[1]]
            log_tau[number] = -theta[at] - np.log(share)
            jacobian[number, 0, at] = -1
            if reach not in index:
                coefficients[number, 0] = 1
                continue
            at = index[reach]
            kappa2 = 8 * (level.spacing / np.exp(theta[at])) ** 2
            log_tau[number] -= np.log(kappa2 * (4 * np.pi + kappa2))
            coefficients[number, :4] = kappa2, 1, 1, 0
            jacobian[number, :2, at] = 2 + 2 * kappa2 / (4 * np.pi + kappa2), -2 * kappa2
            if stretch in index:
                at = index[stretch]
                a, c = theta[at : at + 2]
                root = np.sqrt(1 - a * a)
                coefficients[number, 1:4] = 1 + a, 1 - a, c * root
                jacobian[number, 2:5, at : at + 2] = [1, 0], [-1, 0], [-a * c / root, root]
            _add_outflows(coefficients[number], jacobian[number, 1:])
        operators = self._operators
        used = operators.count
        return Autoregression(
            self, operators, log_tau, coefficients[:, :used], jacobian[:, : used + 1]
        )

    def report(self, theta: Floats) -> dict[str, Floats]:
        named = super().report(theta)
        if self.settings.nu is not None:
            named["variance"] = named["process_variance"] * self._shares
        if "stretch" in named:
            a, c = theta[np.array(self._anisotropies).T]
            b = c * np.sqrt(1 - a * a)
            del named["stretch"], named["shear"]
            named["anisotropy"] = np.sqrt((1 + np.hypot(a, b)) / (1 - np.hypot(a, b)))
            named["anisotropy_angle"] = np.degrees(np.arctan2(b, a)) / 2
        return named

    def implied(self, theta: Floats) -> dict[str, Floats]:
        if self.settings.a_wght is not None:
            return {}
        named = self.report(theta)
        spacings = np.array([x.spacing for x in self.basis.levels])
        ratio = named.get("anisotropy", 1.0)
        angle = np.radians(named.get("anisotropy_angle", 0.0))
        h = (ratio**2 - 1) / (ratio**2 + 1)
        kappa2 = 8 * (spacings / named["range"]) ** 2
        a, b = h * np.cos(2 * angle), h * np.sin(2 * angle)
        # The mean of 1 / symbol(B)² over frequencies: exact along x, by Gauss's rule along y.
        y = np.pi * _NODES[:, None] ** 3
        middle = kappa2 + 2 * (1 + a) + (1 - a) * (2 - 2 * np.cos(y))
        swing = 4 * (1 + a) ** 2 + 4 * (b * np.sin(y)) ** 2
        mean = (3 * _WEIGHTS * _NODES**2) @ (middle / (middle**2 - swing) ** 1.5)
        return {
            "level_sd": np.sqrt(named["variance"] * kappa2 * (4 * np.pi + kappa2) * mean),
            "longest_range": named["range"] * np.sqrt(1 + h),
            "shortest_range": named["range"] * np.sqrt(1 - h),
        }

    def hold(self, fixed: Mapping[str, Floats]) -> Floats:
        theta = super().hold(fixed)
        count = len(self.basis.levels)
        if self.settings.nu is not None and "variance" in fixed:
            shares = self.per_level("variance", fixed["variance"], count)
            if not np.allclose(shares, np.exp(theta[0]) * self._shares):
                raise InputError("nu sets the levels' variances. Fix process_variance instead.")
        if "anisotropy" in fixed or "anisotropy_angle" in fixed:
            unset = np.array(np.nan)
            ratio = self.per_level("anisotropy", fixed.get("anisotropy", unset), count)
            stretch = np.tanh(np.log(ratio))
            angle = fixed.get("anisotropy_angle", unset)
            angle = self.per_level("anisotropy_angle", angle, count, signed=True)
            if np.any((np.isnan(stretch) != np.isnan(angle)) & (stretch != 0)):
                raise InputError(
                    "fix anisotropy and anisotropy_angle together, or anisotropy at 1."
                )
            turn = 2 * np.radians(np.nan_to_num(angle))
            a, b = stretch * np.cos(turn), stretch * np.sin(turn)
            theta[np.array(self._anisotropies).T] = a, b / np.sqrt(1 - a * a)
        return theta


def normalised(basis: Functions, a_wght: float) -> Functions:
    """Return the basis with each level's rows scaled so that its field has variance one."""
    patterns = []
    covariances = []
    for level in basis.levels:
        prior = SARPrior(Functions(basis.surface, (level,)), SAR(a_wght=a_wght))
        patterns.append(prior.pattern)
        no_data = np.zeros(prior.pattern.stored)  # P⁻¹ is then K.
        covariances.append(prior.at(np.zeros(1)).system(no_data).inverse)
    unit_variance = UnitVariance(a_wght, patterns, covariances)
    return replace(basis, unit_variance=unit_variance, is_automatic=False)
