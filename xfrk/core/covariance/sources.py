"""The default covariance, with each further source's noise and scale at the end of θ."""

from collections.abc import Mapping

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats
from xfrk.core.covariance.prior import Parameter, SourceEntries, variance_parameter
from xfrk.core.covariance.sar import SARPrior

# Another quantity has been given the field's own spread and sign, so its scale is a correlation.
_FIRST_SCALE = 0.7
_GREATEST_SCALE = 20.0
# That a quantity has its own scale of one is good knowledge, so another takes strong evidence.
_SCALE_PRICE = 3.0


class SourcePrior(SARPrior):
    """K for a basis with the biases of sources. It does not depend on their noises and scales."""

    @cached_property
    def parameters(self) -> list[Parameter]:
        parameters = self.of_terms()
        for sensor in self.basis.sensors:
            noise = variance_parameter(None, 0.2)._replace(name=f"{sensor.name}_noise_variance")
            start = 0.0 if sensor.is_same else _FIRST_SCALE - 1
            bounds = -_GREATEST_SCALE - 1, _GREATEST_SCALE - 1
            parameters += [noise, Parameter(f"{sensor.name}_scale", None, start, *bounds)]
        return parameters

    @cached_property
    def sources(self) -> list[SourceEntries]:
        """Each source's entries."""
        first = self.size - 2 * len(self.basis.sensors)
        return [SourceEntries(at, at + 1) for at in range(first, self.size, 2)]

    @property
    def optional(self) -> list[list[int]]:
        return super().optional + self.shrunk

    @property
    def shrunk(self) -> list[list[int]]:
        each = zip(self.basis.sensors, self.sources, strict=True)
        return [[at.scale] for sensor, at in each if sensor.is_same]

    def price(self, members: list[int]) -> float:
        scales = self._scales().values()
        return sum(_SCALE_PRICE if at in scales else 1 for at in members)

    def _scales(self) -> dict[str, int]:
        return {self.parameters[at.scale].name: at.scale for at in self.sources}

    def report(self, theta: Floats) -> dict[str, Floats]:
        scales = {name: np.asarray(1 + theta[at]) for name, at in self._scales().items()}
        return super().report(theta) | scales

    def hold(self, fixed: Mapping[str, Floats]) -> Floats:
        scales = self._scales()
        theta = super().hold({name: value for name, value in fixed.items() if name not in scales})
        for name in scales.keys() & fixed.keys():
            theta[scales[name]] = self.per_level(name, fixed[name], 1, signed=True).item() - 1
        return theta
