"""A run of slices at one block of places. One slice is a run of one.

Slices of one kind share a basis, a trend and any lasting field. A `Block` evaluates those once,
and the slices' weights are stacked, so that their fields are one dense product.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self, TypeVar

from xfrk.core.arrays import Floats, Ints
from xfrk.core.places import Places
from xfrk.core.prediction.predictor import Draws, Normal, Predictor

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def by_kind(
    run: Sequence[_Item],
    kind_of: Callable[[_Item], Hashable],
    function: Callable[[list[Any]], Sequence[_Result]],
) -> list[_Result]:
    """Return a result for each item, from a function that takes all those of one kind."""
    kinds = defaultdict(list)
    for number, item in enumerate(run):
        kinds[kind_of(item)].append(number)
    results: dict[int, _Result] = {}
    for numbers in kinds.values():
        results.update(zip(numbers, function([run[at] for at in numbers]), strict=True))
    return [results[number] for number in range(len(run))]


def fields_at(run: Sequence[Predictor], places: Places, variance: bool = True) -> list[Normal]:
    """Return the field of each slice at places."""

    def of_alike(alike: Sequence[Predictor]) -> list[Normal]:
        return alike[0].all_at(alike, places, variance)

    return by_kind(run, lambda one: one.kind, of_alike)


class RunDraws(ABC):
    """`Draws` that are cheaper beside those of other slices."""

    @property
    @abstractmethod
    def kind(self) -> Hashable:
        """What is equal among the draws that `all_at` can take together."""

    @classmethod
    @abstractmethod
    def all_at(
        cls, run: Sequence[Self], places: Places, numbers: Ints, members: slice
    ) -> list[Floats]:
        """Return some members of each slice, on (place, member)."""

    def __call__(self, places: Places, numbers: Ints, members: slice) -> Floats:
        """Return some members of this slice."""
        return self.all_at([self], places, numbers, members)[0]


def draws_at(run: Sequence[Draws], places: Places, numbers: Ints, members: slice) -> list[Floats]:
    """Return some members of each slice, on (place, member)."""

    def of_alike(alike: Sequence[Any]) -> list[Floats]:
        if isinstance(first := alike[0], RunDraws):
            return first.all_at(alike, places, numbers, members)
        return [draws(places, numbers, members) for draws in alike]

    return by_kind(run, lambda one: one.kind if isinstance(one, RunDraws) else None, of_alike)
