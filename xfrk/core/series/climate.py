"""What a series' anomalies are like: their modes in space, and their correlation in time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xfrk.core.arrays import Bools, Floats
from xfrk.core.basis.functions import Functions
from xfrk.core.places import Places
from xfrk.core.series.time_slice import SliceSummary
from xfrk.core.trend.formula import Trend


class UsualField(NamedTuple):
    """A series at some places: its mean, its `modes` a column each, and the variance they leave."""

    mean: Floats
    modes: Floats
    rest: Floats

    def with_variances(self, which: Bools, variances: Floats) -> Self:
        """Return the field with some places' modes and rest scaled to their own variances."""
        factor = np.ones(len(self.mean))
        factor[which] = variances / (np.sum(self.modes[which] ** 2, axis=1) + self.rest[which])
        return self._replace(modes=self.modes * np.sqrt(factor)[:, None], rest=self.rest * factor)


def fit_memory(steps: Floats, values: Floats, spread: float) -> Floats:
    """Return the scale and the power, from the differences of slices one and two apart.

    `values` has a row a slice, and may have gaps. `spread` is the variance of the anomalies.
    """
    decays = []
    for lag in (1, 2):
        squares = (values[lag:] - values[:-lag]) ** 2
        if np.isfinite(squares).any() and spread > 0:
            correlation = np.clip(1 - np.nanmean(squares) / (2 * spread), 0.01, 0.999)
            decays.append([np.median(steps[lag:] - steps[:-lag]), -np.log(correlation)])
    if not decays:
        return np.array([0.2, 1.0])
    near, first = decays[0]
    far, second = decays[-1]
    power = np.clip(np.log(second / first) / np.log(far / near), 0.3, 1.7) if far > near else 1.0
    return np.array([near / first ** (1 / power), power])


@dataclass(frozen=True, eq=False)
class Climate:
    """The mean and the modes of the anomalies, as `weights` on [x, a]: the trend, then the basis.

    The first column is the mean, which is zero about a lasting field. The rest have the modes at
    one standard deviation. `rest` is the variance that they leave. `memory` has the scale and the
    power of the correlation in time, exp(-(Δ / scale)^power). `field_memory` has those of the
    anomalies without their trends, if the coefficients drift.
    """

    weights: Floats
    rest: float
    memory: Floats
    field_memory: Floats | None = None

    @classmethod
    def of(cls, summaries: Sequence[SliceSummary], design: Floats) -> Self:
        """Summarise some slices. The modes are weighed at places whose [x, a] are in `design`."""
        fields = np.array([np.append(summary.beta, summary.eta) for summary in summaries]).T
        mean = fields.mean(axis=1, keepdims=True)
        anomalies = (fields - mean) / np.sqrt(max(len(summaries) - 1, 1))
        at_places = design @ anomalies
        modes = anomalies @ np.linalg.eigh(at_places.T @ at_places)[1][:, :0:-1]
        modes *= np.where((design @ modes).sum(axis=0) < 0, -1, 1)
        rest = np.median([np.quantile(summary.variance, 0.25) for summary in summaries])
        return cls(np.hstack([mean, modes]), float(rest), np.array([1.0, 1.0]))

    @property
    def modes(self) -> int:
        """How many modes there are."""
        return self.weights.shape[1] - 1

    def centred(self) -> Self:
        """Return the climate of anomalies about a lasting field, which holds their mean."""
        return replace(self, weights=self.weights * (np.arange(1 + self.modes) > 0))

    def with_trend_modes(self, modes: Floats) -> Self:
        """Return the climate of anomalies whose trends have only some modes, on (term, mode)."""
        weights = np.pad(self.weights, ((0, 0), (0, modes.shape[1])))
        weights[: len(modes), 1:] = 0
        weights[: len(modes), -modes.shape[1] :] = modes
        memory = self.memory if self.field_memory is None else self.field_memory
        return replace(self, weights=weights, memory=memory)

    def at(self, trend: Trend, basis: Functions, places: Places) -> UsualField:
        """Return the mean and the modes at places."""
        x = trend.matrix(places.covariates, len(places))
        basis_rows = basis.matrix(replace(places, corners=None))
        fields = x @ self.weights[: x.shape[1]] + basis_rows @ self.weights[x.shape[1] :]
        return UsualField(fields[:, 0], fields[:, 1:], np.full(len(places), self.rest))

    def correlation(self, lag: Floats | float) -> Floats:
        """Return the correlation of anomalies so many steps apart."""
        return np.exp(-((np.abs(lag) / self.memory[0]) ** self.memory[1]))
