"""The prior variance that stands in for each term where its functions have faded out."""

from collections.abc import Callable
from dataclasses import dataclass

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Far:
    """The variances that stand in. They cost a factor, so wait until they are needed.

    The covariance is made again for them, since a series holds many posteriors at once.
    """

    make_variances: Callable[[], Floats]

    @cached_property
    def variances(self) -> Floats:
        """One for each term."""
        return self.make_variances()

    def __getstate__(self) -> dict[str, Floats]:
        return {"variances": self.variances}  # So that no other machine factors K again.


@dataclass(frozen=True, eq=False)
class ScaledFar:
    """That of a covariance which is some `factor` times another."""

    other: Far
    factor: float

    @property
    def variances(self) -> Floats:
        """One for each term."""
        return self.factor * self.other.variances
