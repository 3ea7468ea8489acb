"""D = σδ² Vδ + σε² Vε: the part of an observation's variance that no other shares.

σδ² Vδ is the fine scale, which belongs to the field. σε² Vε is measurement error, which does not.
The data cannot tell them apart, so the user's `noise_sd` says where the line falls.
"""

from dataclasses import dataclass

from xfrk.core.arrays import Floats
from xfrk.core.data.observations import Observations, Places

# The least σδ², over the data's variance. Below it the likelihood is lost in rounding.
NUGGET_FLOOR = 1e-7


@dataclass(frozen=True, eq=False)
class Nugget:
    """σδ², and the σε² of observations without their own. With `is_noise`, σδ² is error too."""

    fine: float
    noise: float
    is_noise: bool = False

    @property
    def split(self) -> tuple[float, float]:
        """The variances as users see them: the field's, and the measurement's."""
        return (0 * self.fine, self.fine + self.noise) if self.is_noise else (self.fine, self.noise)

    def _fine_scale(self, places: Places) -> Floats:
        return self.fine * places.weights()

    def of_field(self, places: Places) -> Floats:
        """Return the variance that belongs to the field, and so to its standard error."""
        return self._fine_scale(places) * (not self.is_noise)

    def diagonal(self, observations: Observations) -> Floats:
        """Return the diagonal of D."""
        return self._fine_scale(observations) + observations.noises(self.noise)
