"""Where a command's result goes."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import xarray as xr

from xfrk.cli.flags import ScaleFlags
from xfrk.errors import InputError, listing, require_extra
from xfrk.io import rasters, tables
from xfrk.io.archives.append import append, warn_of_lost_times
from xfrk.io.atomic import check_destination, replacing
from xfrk.io.reading.datasets import expand
from xfrk.io.reading.roles import Reader
from xfrk.io.results import OTHER_ENDINGS, write
from xfrk.lazy.graphs import compute
from xfrk.plot.maps import draw_result


@dataclass(frozen=True)
class Destination:
    """The `output` file, any `picture` of it, and whether the result is added to the file."""

    output: Path
    picture: Path | None = None
    append: bool = False

    @property
    def is_table(self) -> bool:
        """Whether the output is CSV or Parquet."""
        return self.output.suffix.lower() in tables.SUFFIXES

    @property
    def _is_raster(self) -> bool:
        return self.output.suffix.lower() in rasters.SUFFIXES

    def checked(self, inputs: list[str | None]) -> Self:
        """Refuse outputs that cannot be written, or that would replace a file among `inputs`."""
        taken: list[Path] = []
        for name in filter(None, inputs):
            with suppress(InputError):  # A variable's name, or a missing file, reported later.
                taken += expand([name])
        for path in filter(None, (self.output, self.picture)):
            taken.append(check_destination(path, taken))
        if self.output.suffix.lower() in OTHER_ENDINGS:
            raise InputError(
                f"that format is not written, so {self.output} would mislead. End the name in "
                ".nc, .zarr, .tif, .csv or .parquet."
            )
        if self.append and (self.is_table or self._is_raster):
            raise InputError(f"--append is for NetCDF and Zarr, and not for {self.output}.")
        if self._is_raster:
            rasters.require_rasters()
        if self.is_table:
            tables.require_tables(self.output)
        if (picture := self.picture) is not None:
            figure = require_extra("matplotlib.figure", "plot", "--plot").Figure()
            if picture.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
                raise InputError(
                    f"--plot {picture} has no picture's ending. Use .png, .pdf or .svg."
                )
        return self

    def deliver(self, result: xr.Dataset, name: str, scale: ScaleFlags) -> None:
        """Write a result. It is drawn from the file where it can be, to compute it only once."""
        if self.picture is not None and f"{name}_se" not in result:
            raise InputError("--plot draws the standard error too. Leave out --no-se.")
        positions = result.encoding.get("positions")
        is_read_back = not (self._is_raster or self.is_table or self.append)
        if self.picture is not None and not is_read_back:
            (result,) = compute(result)
        if self.append:
            written = append(result, self.output)
        else:
            warn_of_lost_times(result, self.output)
            written = write(result, self.output)
        if self.picture is not None:
            if is_read_back:
                result = Reader().dataset(self.output)
                name = written
                positions = positions if set(positions or ()) <= set(result.variables) else None
            with result, replacing(self.picture) as draft:
                draw_result(result, name, positions, headless=True).savefig(draft, dpi=130)
        if not scale.quiet:
            print(f"wrote {listing(filter(None, (self.output, self.picture)))}")
