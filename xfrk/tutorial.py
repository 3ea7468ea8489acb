"""Small real data sets that come with the package."""

from pathlib import Path
from typing import Any

import xarray as xr

from xfrk.errors import check_choice

__all__ = ["open_dataset"]

_SAMPLES = ("colorado_monthly", "colorado_elevation", "us_precip_1948")


def open_dataset(name: str, **options: Any) -> xr.Dataset:
    """Open a bundled sample. Nothing is downloaded.

    Parameters
    ----------
    name : str
        ``"colorado_monthly"``: ``tmax`` and ``tmin`` at 376 stations for 1,236 months (NOAA and
        NCAR). ``"colorado_elevation"``: 4 km terrain (PRISM Climate Group). ``"us_precip_1948"``:
        April ``precip`` and ``anomaly`` at 5,906 stations (NOAA and NCAR; Johns et al., 2003).
    **options
        Passed to `xarray.open_dataset`, such as ``chunks``.

    Examples
    --------
    >>> dict(xfrk.tutorial.open_dataset("colorado_monthly").sizes)
    {'time': 1236, 'station': 376}
    """
    name = check_choice("name", str(name).removesuffix(".nc"), _SAMPLES)
    reader = xr.load_dataset if options.get("chunks") is None else xr.open_dataset
    return reader(Path(__file__).parent / "samples" / f"{name}.nc", **options)
