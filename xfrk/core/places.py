"""Places at which the field is observed or wanted."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from xfrk.core.arrays import Array, Floats


@dataclass(frozen=True, eq=False)
class Places:
    """Positions, with what the trend and the fine scale need there."""

    xy: Floats
    covariates: Mapping[str, Array] = field(default_factory=dict)
    weight: Floats | None = None  # Vδ
    corners: Floats | None = None  # on (place, corner, axis), if each stands for a cell's mean
    size: Floats | None = None  # the exposure or the trials of a count
    time: Floats | None = None  # where each has its own
    row: Floats | None = None  # which fitted location each is: -1 for none, NaN if not known
    source: int = 0  # which of the further sources sees these places; 0 for the field itself

    def __len__(self) -> int:
        return len(self.xy)

    def take(self, which: slice | Array) -> Self:
        """Return some of the rows."""
        columns: Any = {k: v[which] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        covariates = {name: column[which] for name, column in self.covariates.items()}
        return replace(self, covariates=covariates, **columns)

    def sizes(self) -> Floats:
        """Return the exposures or the trials."""
        return np.ones(len(self)) if self.size is None else self.size

    def weights(self) -> Floats:
        """Return Vδ."""
        return np.ones(len(self)) if self.weight is None else self.weight
