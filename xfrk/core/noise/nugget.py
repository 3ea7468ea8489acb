"""D = σδ² Vδ + σε² Vε: the part of an observation's variance that no other shares.

σδ² Vδ is the fine scale, which belongs to the field. σε² Vε is measurement error, which does not.
The data cannot tell them apart, so the user's `noise_sd` says where the line falls.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from xfrk.core.arrays import Floats
from xfrk.core.basis.cells import areas
from xfrk.core.basis.functions import Functions
from xfrk.core.data.observations import Observations, Places
from xfrk.core.noise.local import FINE, VarianceMap

# The least σδ², over the data's variance. Below it the likelihood is lost in rounding.
NUGGET_FLOOR = 1e-7


_Places = TypeVar("_Places", bound=Places)


@dataclass(frozen=True, eq=False)
class Roughness:
    """What shapes the fine scale, beside the user's weights: a variance map, and a cell's area."""

    basis: Functions
    local: VarianceMap | None = None

    def __call__(self, places: _Places) -> _Places:
        """Return places whose Vδ includes both. δ is as wide as a finest knot's cell."""
        if self.local is not None:
            places = replace(places, weight=places.weights() * self.local.at(places.xy)[FINE])
        if places.corners is not None:
            grains = areas(self.basis.surface, places.corners) / self.basis.levels[-1].spacing ** 2
            places = replace(places, weight=places.weights() / (1 + grains))
        return places


@dataclass(frozen=True, eq=False)
class Nugget:
    """σδ², and the σε² of observations without their own. With `is_noise`, σδ² is error too."""

    fine: float
    noise: float
    is_noise: bool
    roughness: Roughness

    @property
    def split(self) -> tuple[float, float]:
        """The variances as users see them: the field's, and the measurement's."""
        return (0 * self.fine, self.fine + self.noise) if self.is_noise else (self.fine, self.noise)

    def fine_scale(self, places: Places) -> Floats:
        """Return σδ² Vδ."""
        return self.fine * self.roughness(places).weights()

    def of_field(self, places: Places) -> Floats:
        """Return the variance that belongs to the field, and so to its standard error."""
        return np.zeros(len(places)) if self.is_noise else self.fine_scale(places)

    def of_measurement(self, observations: Observations) -> Floats:
        """Return the rest of D."""
        own = observations.noises(self.noise)
        return own + self.fine_scale(observations) if self.is_noise else own

    def diagonal(self, observations: Observations) -> Floats:
        """Return the diagonal of D."""
        return self.fine_scale(observations) + observations.noises(self.noise)
