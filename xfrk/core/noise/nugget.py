"""D = σδ² Vδ + σε² Vε: the part of an observation's variance that no other shares.

σδ² Vδ is the fine scale, which belongs to the field. σε² Vε is measurement error, which does not.
The data cannot tell them apart, so the user's `noise_sd` says where the line falls.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeVar

import numpy as np

from xfrk.core.arrays import Floats
from xfrk.core.basis.cells import areas, thinness
from xfrk.core.basis.functions import Functions
from xfrk.core.data.observations import Observations
from xfrk.core.noise.local import FINE, VarianceMap
from xfrk.core.noise.octaves import Octaves
from xfrk.core.places import Places

# The least σδ², over the data's variance. Below it the likelihood is lost in rounding.
NUGGET_FLOOR = 1e-7
# The weight of δ in an observed cell that is far thinner than the knots, as near a pole. The field
# would have to swing wildly to meet such means.
_SLIVER = 1000


_Places = TypeVar("_Places", bound=Places)


@dataclass(frozen=True, eq=False)
class Roughness:
    """What shapes the fine scale, beside the user's weights: a variance map, and a cell's area."""

    basis: Functions
    local: VarianceMap | None = None

    def __call__(self, places: _Places) -> _Places:
        """Return places whose Vδ includes both."""
        weight = self.weights(places)
        return places if weight is None else replace(places, weight=weight)

    def weights(self, places: Places) -> Floats | None:
        """Return Vδ, or None if it is one everywhere. δ is as wide as a finest knot's cell."""
        factors = [places.weight, self.local.one_at(places, FINE) if self.local else None]
        factors += [term.fine_scale(places) for term in self.basis.added]
        if places.corners is not None:
            surface = self.basis.surface
            finest = self.basis.levels[-1]
            factors.append(1 / (1 + areas(surface, places.corners) / finest.spacing**2))
            if self.basis.is_automatic and isinstance(places, Observations):
                factors.append(1 + _SLIVER * thinness(surface, finest, places.corners) ** 2)
        given = [factor for factor in factors if factor is not None]
        return reduce(np.multiply, given) if given else None


@dataclass(frozen=True, eq=False)
class Nugget:
    """σδ², and the σε² of observations without their own. With `is_noise`, σδ² is error too.

    `count` is how many observations the fit had, which bounds the width of δ.
    """

    fine: float
    noise: float
    is_noise: bool
    roughness: Roughness
    count: int = 0

    @property
    def octaves(self) -> Octaves:
        """How δ is correlated between places that are nearer than the observations."""
        return Octaves.among(self.roughness.basis.levels[-1], self.count)

    @property
    def split(self) -> tuple[float, float]:
        """The variances as users see them: the field's, and the measurement's."""
        return (0 * self.fine, self.fine + self.noise) if self.is_noise else (self.fine, self.noise)

    @property
    def measurement_variance(self) -> float:
        """The variance of a measurement that declares none of its own."""
        return self.fine + self.noise if self.is_noise else self.noise

    def fine_scale(self, places: Places) -> Floats:
        """Return σδ² Vδ."""
        weight = self.roughness.weights(places)
        return np.full(len(places), float(self.fine)) if weight is None else self.fine * weight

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
