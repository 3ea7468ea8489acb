"""The decorator that compiles the numerical kernels."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}


class _Notice(event.Listener):
    """Explains the pause, once, when a kernel is not found in the disk cache."""

    given = False

    def on_start(self, started: Any) -> None:
        # Every user of numba comes through here, with dispatchers of every kind.
        function = getattr(started.data.get("dispatcher"), "py_func", None)
        if not self.given and str(getattr(function, "__module__", "")).startswith("xfrk."):
            self.given = True
            print("xfrk: compiling its kernels; later runs reuse them.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, with the GIL released and the result cached on disk."""
    jit: Any = numba.njit
    try:
        return cast(_Function, jit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Neither the installation nor the home folder can be written.
        return cast(_Function, jit(**_OPTIONS)(function))
