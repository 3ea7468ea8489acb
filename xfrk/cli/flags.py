"""The flags that several commands share, in groups, and the way a command takes a group."""

import functools
import glob
import inspect
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from xfrk.core.keywords import OPTIONS


def _flag(panel: str) -> Callable[..., Any]:
    return lambda text, *names, **more: typer.Option(
        *names, help=text, rich_help_panel=panel, show_default=False, **more
    )


_input, _model, _basis, _target, _cluster = map(
    _flag, ("Input", "Model", "Basis", "Target", "Scale")
)

Inputs = Annotated[
    list[str],
    typer.Argument(
        metavar="IN...", help="NetCDF, Zarr, GRIB, rasters, CSV, Excel, Parquet or vector files."
    ),
]
Variable = Annotated[str, typer.Argument(metavar="VARIABLE", help="The variable or column.")]
Output = Annotated[
    Path, typer.Option("--output", "-o", help="The file: NetCDF, or .zarr, .tif, .csv, .parquet.")
]
ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A file from `xfrk fit`.")]
ModelFiles = Annotated[
    list[Path],
    typer.Argument(metavar="MODEL", help="Files from `xfrk fit`, one for each variable."),
]
Order = Annotated[
    str | None, typer.Option(help="Variables that never decrease in turn, such as tmin,tmax.")
]
Append = Annotated[
    bool, typer.Option("--append", help="Add the result's times to a NetCDF file or a Zarr store.")
]
Period = Annotated[
    str | None,
    _target("With --time: the mean over each period, such as MS or YS; month or season; or all."),
]
Statistic = Annotated[
    str, _target("With --period: mean or sum; or for some variables, as in prcp=sum.")
]
Exceed = Annotated[
    str | None, _target("Values, such as 0.1,20: give the probability of one above each.")
]
Picture = Annotated[
    Path | None, typer.Option("--plot", help="Also draw the map and its error to this file.")
]


def named_file(text: str) -> tuple[str | None, str]:
    """Split NAME=FILE. A bare file has no name, even if its path holds an equals sign."""
    name, equals, path = text.partition("=")
    if not equals or glob.glob(os.path.expanduser(text)) or Path(text).exists():
        return None, text
    return name.strip(), path.strip()


@dataclass(frozen=True)
class InputFlags:
    """How to read the files."""

    sel: Annotated[
        list[str] | None, _input("Select, as in time=1990-04 or lat=30:45. Repeatable.")
    ] = None
    coords: Annotated[str | None, _input("The positions' names, east first: x,y.")] = None
    crs: Annotated[str | None, _input("Their coordinate system, such as EPSG:28992.")] = None
    decimal: Annotated[str | None, _input("A CSV file's decimal mark, if it is unclear.")] = None
    day_first: Annotated[
        bool | None,
        _input("The order in a CSV file's dates, if it is unclear.", "--day-first/--month-first"),
    ] = None
    encoding: Annotated[str | None, _input("A CSV file's encoding, if it is misread.")] = None
    missing: Annotated[
        list[str] | None, _input("A further code for a missing value. Repeatable.")
    ] = None
    covariates: Annotated[
        list[str] | None,
        _input("A grid to sample the trend's variables from: FILE or NAME=FILE. Repeatable."),
    ] = None
    stations: Annotated[
        str | None, _input("A list of the stations' positions, for a table that only names them.")
    ] = None
    sheet: Annotated[str | None, _input("The sheet of a workbook that has several.")] = None
    layer: Annotated[str | None, _input("The layer of a vector file that has several.")] = None
    standard_name: Annotated[
        str | None, _input("The variable's CF name, such as wind_from_direction for a direction.")
    ] = None

    @property
    def files(self) -> list[str | None]:
        """What the flags name that may be files."""
        return [self.stations, *(named_file(text)[1] for text in self.covariates or ())]


class SourceFlag(NamedTuple):
    """One `--source`: its name, its file, and the settings that follow them."""

    name: str
    path: str
    settings: dict[str, str]

    @classmethod
    def read(cls, text: str) -> "SourceFlag":
        """Split a flag's text. A bare file gives the source its name."""
        first, *rest = re.split(r",\s*(variable|noise_sd|family|support)=", text)
        name, path = named_file(first)
        return cls(name or Path(path).stem, path, dict(zip(rest[::2], rest[1::2], strict=True)))


def _with_fit_options(group: type) -> type:
    """Give a group a flag for each option of a fit that has one."""
    flags = {}
    for name, option in OPTIONS.items():
        if option.flag:
            kind = str if option.flag_type is float else option.flag_type
            names = [f"--{name}/--no-{name}"] * (kind is bool)
            flags[name] = Annotated[kind | None, _model(option.flag, *names)]
            setattr(group, name, None)
    group.__annotations__ = flags | group.__annotations__
    return group


@dataclass(frozen=True)
@_with_fit_options
class ModelFlags:
    """The options of a fit, the settings of its covariance and method, and its basis."""

    @property
    def options(self) -> dict[str, Any]:
        """The options of a fit, as they were typed."""
        return {name: getattr(self, name) for name, option in OPTIONS.items() if option.flag}

    @property
    def files(self) -> list[str | None]:
        """What the flags name that may be files, but for `--like`."""
        return [self.knots, *(SourceFlag.read(text).path for text in self.source or ())]

    source: Annotated[
        list[str] | None,
        _model(
            "Further observations: NAME=FILE, then any of ,variable= ,noise_sd= ,family= "
            ",support=. Repeatable."
        ),
    ] = None
    a_wght: Annotated[float | None, _model("LatticeKrig's a_wght, for sar.")] = None
    nu: Annotated[float | None, _model("The levels' decay for sar; the smoothness for matern.")] = (
        None
    )
    normalize: Annotated[bool, _model("LatticeKrig's normalisation, for sar.", "--normalize")] = (
        False
    )
    isotropic: Annotated[bool, _model("No anisotropy, for sar.", "--isotropic")] = False
    max_iterations: Annotated[int | None, _model("The most steps, for em.")] = None
    tolerance: Annotated[
        float | None, _model("The least gain in log-likelihood a step, for em.")
    ] = None
    plain_em: Annotated[bool, _model("No acceleration, for em.", "--plain-em")] = False
    bins: Annotated[int | None, _model("About how many bins, for moments.")] = None
    unweighted: Annotated[bool, _model("Weight the bins equally, for moments.", "--unweighted")] = (
        False
    )
    knots: Annotated[
        str | None, _basis("About how many a level, as in 30,100,300; or a file of them.")
    ] = None
    layout: Annotated[str | None, _basis("triangular, square or geodesic.")] = None
    function: Annotated[str | None, _basis("bisquare, wendland, gaussian or bspline.")] = None
    bandwidth: Annotated[
        float | None, _basis("The radius over the least distance between knots.")
    ] = None
    domain: Annotated[
        str | None, _basis("Keep knots in west,south,east,north, or in a mask variable.")
    ] = None
    min_observations: Annotated[
        int | None, _basis("Drop functions that cover fewer observations.")
    ] = None
    lattice: Annotated[str | None, _basis("LatticeKrig's basis: nc,levels[,buffer[,overlap]].")] = (
        None
    )


@dataclass(frozen=True)
class PlaceFlags:
    """Where to predict or to draw."""

    onto: Annotated[str | None, _target("A file with the locations and the trend's variables.")] = (
        None
    )
    resolution: Annotated[
        str | None, _target("Or a grid over the data, such as 4km or 0.25deg.")
    ] = None
    bounds: Annotated[str | None, _target("That grid's edges: west,south,east,north.")] = None
    onto_coords: Annotated[str | None, _target("The target's positions, east first.")] = None
    onto_crs: Annotated[str | None, _target("The coordinate system of the target or the grid.")] = (
        None
    )
    where: Annotated[
        str | None,
        _target("Predict only in these polygons, or where this variable or file is above zero."),
    ] = None
    onto_support: Annotated[str, _target("points, or cells for the mean over each.")] = "points"

    @property
    def files(self) -> list[str | None]:
        """What the flags name that may be files."""
        return [self.onto, self.where]


@dataclass(frozen=True)
class TargetFlags(PlaceFlags):
    """Where and what to predict."""

    quantiles: Annotated[str | None, _target("Probabilities, such as 0.025,0.975.")] = None
    max_distance: Annotated[
        str | None, _target("NaN farther than this from the data, such as 200km.")
    ] = None
    fine_scale: Annotated[
        bool, _target("Add the predicted fine scale at observed places.", "--fine-scale")
    ] = False
    exceed: Exceed = None
    period: Period = None
    statistic: Statistic = "mean"
    no_se: Annotated[bool, _target("Leave out the standard error.", "--no-se")] = False


@dataclass(frozen=True)
class ScaleFlags:
    """Chunks and clusters."""

    chunks: Annotated[str | None, _cluster("Such as time=12,lat=500; or one number; or auto.")] = (
        None
    )
    workers: Annotated[int | None, _cluster("Start a local cluster of so many processes.")] = None
    scheduler: Annotated[str | None, _cluster("Use the dask cluster at this address.")] = None
    quiet: Annotated[
        bool, typer.Option("--quiet", "-q", help="No progress bar and no summary.")
    ] = False


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of a command's dataclass parameters as flags of their own."""
    own = inspect.signature(command).parameters
    groups = {
        name: p.annotation
        for name, p in own.items()
        if isinstance(p.annotation, type) and is_dataclass(p.annotation)
    }
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def run(**given: Any) -> None:
        grouped = {
            name: group(**{key: given.pop(key) for key in fields[name]})
            for name, group in groups.items()
        }
        command(**given, **grouped)

    flat = [p for name, p in own.items() if name not in groups]
    flat += [p for parameters in fields.values() for p in parameters.values()]
    run.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in flat}
    return run
