"""The package's error and warning, and the checks that raise them most often."""

import importlib
import keyword
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Hashable, Iterable
from types import FrameType, ModuleType
from typing import Any, NoReturn, cast

_PACKAGE = os.path.dirname(__file__) + os.sep
# The square of an option, or of a ratio of two, must not overflow.
LARGEST = 1e60


class InputError(ValueError):
    """A fault in the data or the options. The message names the cause and the cure."""


class TooFewError(InputError):
    """Too few observations or places for a fit. In a tile that is no fault."""


class FRKWarning(UserWarning):
    """Something about the data or the fit that may change how a result should be read."""


def this_worker() -> Any:
    """Return the worker of a distributed cluster that runs the calling thread, if one does."""
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, AttributeError, ValueError):
        return None


def warn(message: str) -> None:
    """Issue an `FRKWarning` that points at the caller's own line, or send it from a worker."""
    if this_worker() is not None:
        sys.modules["distributed"].warn(message, FRKWarning)
        return
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        depth = depth + 1
    warnings.warn(message, FRKWarning, stacklevel=depth)


def listing(names: Iterable[object], most: int = 20) -> str:
    """Join names for a message, cutting a long list short."""
    words = [str(name) for name in names]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more if words else "nothing"


def refuse_pair(first: str, second: str) -> NoReturn:
    """Refuse two features that do not work together."""
    raise InputError(f"{first} cannot be combined with {second}. Leave one of them out.")


def check_choice(option: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option}={value!r} is unknown. Use one of: {listing(choices)}.")
    return value


def check_count(option: str, value: Any, least: int = 1, most: float = 1e12) -> int:
    """Return `value` if it is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number of {least} or more, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{option} is {value}, past the limit of {most:,.0f}. Lower it.")
    return int(value)


def check_positive(option: str, value: Any) -> float:
    """Return `value` if it is a finite number above zero."""
    if not isinstance(value, numbers.Real) or not 0 < cast(float, value) < math.inf:
        raise InputError(f"{option} must be a number above zero, not {value!r}.")
    if not 1 / LARGEST < cast(float, value) < LARGEST:
        raise InputError(f"{option} must lie between {1 / LARGEST:g} and {LARGEST:g}.")
    return float(value)


def require_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Install it with `pip install {package}`, "
            f'or with `pip install ".[{extra}]"` in a clone of xfrk.'
        ) from error


def how_to_assign(owner: str, name: Hashable) -> str:
    """Return Python that gives a dataset a variable, whatever characters its name has."""
    if isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name):
        return f"{owner}.assign({name}=...)"
    return f"{owner}.assign({{{name!r}: ...}})"
