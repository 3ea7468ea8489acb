"""Fixed rank kriging for climate data. Importing it adds `.frk` to Datasets and DataArrays.

The names in `__all__` are the public interface. Every submodule but `tutorial` is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from xfrk import accessor, tutorial  # noqa: F401  (the first registers `.frk`)
from xfrk.errors import FRKWarning, InputError
from xfrk.settings import EM, SAR, Matern, Moments, Source
from xfrk.version import __version__

if TYPE_CHECKING:
    from xfrk.basis import Basis
    from xfrk.combining.models import Combined, combine
    from xfrk.io.reading.opening import open_dataset
    from xfrk.model import Model, load
    from xfrk.operations.score import scores

__all__ = [
    "EM",
    "SAR",
    "Basis",
    "Combined",
    "FRKWarning",
    "InputError",
    "Matern",
    "Model",
    "Moments",
    "Source",
    "__version__",
    "combine",
    "load",
    "open_dataset",
    "scores",
    "tutorial",
]

# These need scipy, numba and dask, which take longer to import than xarray itself.
_DEFERRED = {
    "Basis": "basis",
    "Combined": "combining.models",
    "Model": "model",
    "combine": "combining.models",
    "load": "model",
    "open_dataset": "io.reading.opening",
    "scores": "operations.score",
}


def __getattr__(name: str) -> Any:
    if name not in _DEFERRED:
        raise AttributeError(f"module 'xfrk' has no attribute {name!r}")
    return getattr(importlib.import_module(f"xfrk.{_DEFERRED[name]}"), name)


def __dir__() -> list[str]:
    return __all__
