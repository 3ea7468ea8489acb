"""The decorator that compiles the numerical kernels."""

import functools
import hashlib
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import scipy
from numba.core import event

from xfrk.version import __version__

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from xfrk\.?([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
}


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


def blas_integer_bits() -> int:
    """Return the width of the integers that scipy's BLAS and LAPACK take."""
    build = scipy.show_config("dicts").get("Build Dependencies", {})
    return 64 if build.get("blas", {}).get("cython blas ilp64") else 32


@functools.cache
def _source(path: Path) -> tuple[bytes, list[Path]]:
    """Return a file's text, and the files of the package that it imports."""
    text = path.read_bytes() if path.is_file() else b""
    imported = []
    for module, names in _IMPORT.findall(text):
        stem = _PACKAGE.joinpath(*module.decode().split("."))
        if stem.is_dir():
            imported += [stem / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        else:
            imported.append(stem.with_suffix(".py"))
    return text, imported


@functools.cache
def _fingerprint(path: Path) -> str:
    """Return a hash of a file, of all that it imports from the package, and of scipy's build."""
    digest = hashlib.sha256(f"{__version__} {scipy.__version__} {blas_integer_bits()}".encode())
    files = [path]
    for file in files:
        text, imported = _source(file)
        digest.update(text)
        files += [other for other in dict.fromkeys(imported) if other not in files]
    return digest.hexdigest()[:12]


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, with the GIL released and the result cached on disk."""
    return _cached(function, _OPTIONS)


def in_place(function: _Function) -> _Function:
    """Make a `kernel` that makes no array. Without reference counts it compiles much sooner."""
    return _cached(function, _OPTIONS | {"_nrt": False})


def step(function: _Function) -> _Function:
    """Make an `in_place` function that only kernels call. It is cached as a part of them."""
    jit: Any = numba.njit
    return cast(_Function, jit(**_OPTIONS, _nrt=False, no_cpython_wrapper=True)(function))


def _cached(function: _Function, options: dict[str, Any]) -> _Function:
    # numba names its cache after the function, and sees changes to that function's file alone.
    function.__qualname__ += f"_{_fingerprint(Path(function.__code__.co_filename))}"
    jit: Any = numba.njit
    try:
        return cast(_Function, jit(cache=True, **options)(function))
    except RuntimeError:  # Neither the installation nor the home folder can be written.
        return cast(_Function, jit(**options)(function))
