"""How well each method of `time` filled the gaps that were cut into a series."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from xfrk.core.arrays import Floats
from xfrk.core.keywords import TIME_MODELS


@dataclass(frozen=True, eq=False)
class Comparison:
    """The root mean square `errors` of the `TIME_MODELS` on the same gaps; NaN if not tried."""

    errors: Floats = field(default_factory=lambda: np.full(len(TIME_MODELS), np.nan))

    def with_squares(self, **mean_squares: float) -> Self:
        """Return the comparison with the mean square errors of some further methods."""
        errors = self.errors.copy()
        for name, mean_square in mean_squares.items():
            errors[TIME_MODELS.index(name)] = np.sqrt(mean_square)
        return type(self)(errors)
