"""Keeping dear results, in ways that threads can compute side by side.

Python 3.11's `cached_property` holds one lock for all instances of a class, which would run slices
one at a time.
"""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

__all__ = ["Latest", "cached_property"]

_Value = TypeVar("_Value")

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property:
        """Computed once an instance, without a lock."""

        def __init__(self, compute):
            self._compute = compute
            self.__doc__ = compute.__doc__

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


class Latest(Generic[_Value]):
    """The latest result of something dear, and the very objects that it was made from."""

    def __init__(self) -> None:
        self._entry: tuple[tuple[Any, ...], _Value] | None = None

    def get(self, inputs: tuple[Any, ...], make: Callable[[], _Value]) -> _Value:
        """Return the result for some inputs. Bytes are compared by value, the rest by identity."""
        entry = self._entry
        if entry is None or not all(map(_is_same, entry[0], inputs)):
            entry = self._entry = None  # So that two results are never held at once.
            entry = self._entry = (inputs, make())
        return entry[1]

    def clear(self) -> None:
        """Let go of the result."""
        self._entry = None


def _is_same(first: Any, second: Any) -> bool:
    return first == second if isinstance(first, bytes) else first is second
