"""From the names of a transform and a family to what takes the normal field to the data's units."""

from xfrk.core.noise.censored import Bounded, Censored
from xfrk.core.noise.families import Binomial, Poisson, Student
from xfrk.core.noise.transforms import Transform
from xfrk.errors import refuse_pair

_PLAIN = {"student": Student, "poisson": Poisson, "binomial": Binomial}


def make_transform(
    name: str | None, family: str, floor: float | None, ceiling: float | None
) -> Transform:
    """Return that of the options of those names."""
    if name and family in ("poisson", "binomial"):
        refuse_pair(f"family={family!r}", "a transform")
    if family != "censored":
        return _PLAIN.get(family, Transform)(name)
    if ceiling is None:
        return Censored(name, floor or 0.0)
    return Bounded(name, floor or 0.0, ceiling)
