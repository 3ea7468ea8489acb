"""What estimation finds of one slice."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from xfrk.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Parameters:
    """K's θ, σδ², and the σε² that observations without their own share.

    `status` is "fitted"; "white" if no spatial structure was found; "exact" if the trend leaves
    no residual; or "empty" if the slice could not be fitted, for too few observations or
    else for the `cause` given. A search fills in the fields up to `objective`, and
    `Recipe.conclude` the rest. They are small enough to keep for every slice.

    `extras` holds, as matrices by name, what a part of the model adds: "local" is the logs of the
    variance maps, "pseudo" a family's stand-ins, and "wild" the gross errors.
    """

    theta: Floats
    fine: float
    noise: float
    converged: bool = True
    iterations: int = 0
    objective: float = np.nan
    status: str = "fitted"
    count: int = 0
    log_likelihood: float = np.nan
    coefficients: Floats = field(default_factory=lambda: np.empty(0))
    errors: Floats = field(default_factory=lambda: np.empty(0))
    mean_noise: float = np.nan
    variance: float = np.nan
    cause: str = ""
    extras: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def is_local(self) -> bool:
        """Whether the slice has variance maps, of its field or of what moves in it."""
        return "local" in self.extras or "moving" in self.extras

    def adding(self, **extras: Floats) -> Self:
        """Return the parameters with more extras."""
        return replace(self, extras={**self.extras, **extras})
