"""How well each method of `time` filled the gaps that were cut into a series."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from xfrk.core.arrays import Floats
from xfrk.core.keywords import TIME_MODELS


@dataclass(frozen=True, eq=False)
class Comparison:
    """The root mean square `errors` of the `TIME_MODELS` on the same gaps; NaN if not tried."""

    errors: Floats = field(default_factory=lambda: np.full(len(TIME_MODELS), np.nan))

    @classmethod
    def of(cls, mean_squares: Sequence[tuple[str, float]]) -> Self:
        """Record some candidates' errors by their methods. A method has that of its best."""
        errors = np.full(len(TIME_MODELS), np.nan)
        for name, mean_square in mean_squares:
            at = TIME_MODELS.index(name)
            errors[at] = np.fmin(errors[at], np.sqrt(mean_square))
        return cls(errors)
