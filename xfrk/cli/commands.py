"""The commands. Each imports its work when run, so that `--help` is quick."""

from dataclasses import replace
from typing import Annotated, Any, TypeVar

import typer
from typer.core import TyperCommand

from xfrk.cli.cluster import running
from xfrk.cli.flags import (
    Append,
    Exceed,
    InputFlags,
    Inputs,
    ModelFile,
    ModelFiles,
    ModelFlags,
    Order,
    Output,
    Period,
    Picture,
    PlaceFlags,
    ScaleFlags,
    Statistic,
    TargetFlags,
    Variable,
    with_groups,
)
from xfrk.errors import InputError
from xfrk.version import __version__

_Places = TypeVar("_Places", bound=PlaceFlags)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


class _Command(TyperCommand):
    """Lets --time stand alone, as well as before a name."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for at, word in enumerate(args):
            if word == "--time" and [*args, "-"][at + 1].startswith("-"):
                args[at] = "--time=true"
        return super().parse_args(ctx, args)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"xfrk {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Fixed rank kriging: maps with standard errors from stations, swaths and grids with gaps."""


@app.command(cls=_Command)
@with_groups
def krige(
    inputs: Inputs,
    variable: Variable,
    output: Output,
    flags: InputFlags,
    model: ModelFlags,
    target: TargetFlags,
    scale: ScaleFlags,
    plot: Picture = None,
    append: Append = False,
) -> None:
    """Fit a variable, and predict it with its standard error onto a target or a new grid."""
    from xfrk.cli import jobs
    from xfrk.cli.destination import Destination

    read = [*inputs, *flags.files, *model.files, *target.files, model.options["like"]]
    destination = Destination(output, plot, append).checked(read)
    with running(scale):
        ds, options = jobs.open_data(inputs, variable, flags, model, scale)
        onto = jobs.open_target(flags, target, jobs.trend_variables(options))
        grids = options["covariates"]

        def predicted(models: jobs.Models) -> Any:
            return jobs.predicted(models, onto, flags, target, scale, destination.is_table, grids)

        jobs.rehearse(ds, variable, options, predicted)
        fitted = ds.frk.fit(variable, **options)
        if not scale.quiet:
            print(fitted)
        destination.deliver(predicted(jobs.Models.of([fitted])), variable, scale)


@app.command(cls=_Command)
@with_groups
def fill(
    inputs: Inputs,
    variable: Variable,
    output: Output,
    flags: InputFlags,
    model: ModelFlags,
    scale: ScaleFlags,
    where: Annotated[
        str | None,
        typer.Option(
            help="Fill only in these polygons, or where this variable or file is above zero."
        ),
    ] = None,
    exceed: Exceed = None,
    plot: Picture = None,
    append: Append = False,
) -> None:
    """Fill a variable's gaps on its own grid, leaving observed cells unchanged."""
    from xfrk.cli import jobs, values
    from xfrk.cli.destination import Destination

    read = [*inputs, *flags.files, *model.files, where, model.options["like"]]
    destination = Destination(output, plot, append).checked(read)
    with running(scale):
        ds, options = jobs.open_data(inputs, variable, flags, model, scale)
        if destination.is_table:
            ds = jobs.with_own_columns(ds, variable)
        allowed = jobs.mask(ds, where, flags)
        levels = values.number_list("--exceed", exceed)
        filled = ds.frk.fill(variable, where=allowed, exceed=levels, **options)
        destination.deliver(filled, variable, scale)


@app.command(cls=_Command)
@with_groups
def fit(
    inputs: Inputs,
    variable: Variable,
    output: Output,
    flags: InputFlags,
    model: ModelFlags,
    scale: ScaleFlags,
) -> None:
    """Fit a variable, and save the model for `xfrk predict`."""
    from xfrk.cli import jobs
    from xfrk.cli.destination import Destination

    # The model given as --like may be overwritten: that is how a chain of mornings goes on.
    is_table = Destination(output).checked([*inputs, *flags.files, *model.files]).is_table
    if is_table or output.suffix.lower() in (".tif", ".tiff", ".zarr"):
        raise InputError(
            f"a model is a NetCDF file, so {output} would mislead. End the name in .nc."
        )
    with running(scale):
        ds, options = jobs.open_data(inputs, variable, flags, model, scale)
        fitted = ds.frk.fit(variable, **options)
        fitted.save(output)
    if not scale.quiet:
        print(f"{fitted}\nwrote {output}")


def _of_input_flags(target: _Places, flags: InputFlags) -> _Places:
    """Return the flags of a target, for a command whose only input it is."""
    coords = target.onto_coords or flags.coords
    return replace(target, onto_coords=coords, onto_crs=target.onto_crs or flags.crs)


@app.command(cls=_Command)
@with_groups
def predict(
    models: ModelFiles,
    output: Output,
    flags: InputFlags,
    target: TargetFlags,
    scale: ScaleFlags,
    order: Order = None,
    plot: Picture = None,
    append: Append = False,
) -> None:
    """Predict from saved models onto a target or a new grid. The input flags read the target."""
    from xfrk.cli import jobs
    from xfrk.cli.destination import Destination

    read = [*map(str, models), *flags.files, *target.files]
    destination = Destination(output, plot, append).checked(read)
    target = _of_input_flags(target, flags)
    with running(scale):
        fitted = jobs.Models.load(models, order)
        onto = jobs.open_target(flags, target, fitted.covariates)
        grids = jobs.covariate_grids(flags, fitted.covariates)
        result = jobs.predicted(fitted, onto, flags, target, scale, destination.is_table, grids)
        destination.deliver(jobs.selected(result, flags), fitted.field.name, scale)


@app.command(cls=_Command)
@with_groups
def simulate(
    models: ModelFiles,
    output: Output,
    members: Annotated[int, typer.Option(help="The number of members.")],
    flags: InputFlags,
    target: PlaceFlags,
    scale: ScaleFlags,
    seed: Annotated[int | None, typer.Option(help="The same seed gives the same members.")] = None,
    order: Order = None,
    append: Append = False,
) -> None:
    """Draw members from saved models: fields that fit the data, and differ by their errors."""
    from xfrk.cli import jobs
    from xfrk.cli.destination import Destination

    read = [*map(str, models), *flags.files, *target.files]
    destination = Destination(output, None, append).checked(read)
    if append and seed is None:
        raise InputError(
            "--append needs --seed, the same each time, so that each member goes on as it began."
        )
    target = _of_input_flags(target, flags)
    with running(scale):
        fitted = jobs.Models.load(models, order)
        result = jobs.simulated(fitted, flags, target, scale, destination.is_table, members, seed)
        destination.deliver(jobs.selected(result, flags), fitted.field.name, scale)


@app.command(cls=_Command)
@with_groups
def stations(model: ModelFile, output: Output, scale: ScaleFlags) -> None:
    """Report on each station of a saved model: its bias, and any break, lag or stuck run."""
    from xfrk.cli.destination import Destination
    from xfrk.model import load

    destination = Destination(output).checked([str(model)])
    with running(scale):
        report = load(model).stations()
        destination.deliver(report, "count", scale)
    if not scale.quiet:
        print(f"{int(report.suspect.sum()):,} of {report.suspect.size:,} stations are suspect")


@app.command(cls=_Command)
@with_groups
def average(
    models: ModelFiles,
    output: Output,
    flags: InputFlags,
    scale: ScaleFlags,
    onto: Annotated[
        str | None, typer.Option(help="A file with the cells and the trend's variables.")
    ] = None,
    resolution: Annotated[
        str | None, typer.Option(help="Or a grid over the regions, such as 4km or 0.25deg.")
    ] = None,
    regions: Annotated[
        str | None,
        typer.Option(help="A file of polygons; or a raster, or a variable of --onto, of labels."),
    ] = None,
    label: Annotated[str | None, typer.Option(help="The column that names the polygons.")] = None,
    period: Period = None,
    statistic: Statistic = "mean",
    order: Order = None,
    append: Append = False,
) -> None:
    """Give saved models' means over regions, and over periods, with their standard errors."""
    from xfrk.cli import jobs
    from xfrk.cli.destination import Destination

    destination = Destination(output, None, append).checked(
        [*map(str, models), onto, regions, *flags.files]
    )
    target = TargetFlags(onto, resolution, where=regions, period=period, statistic=statistic)
    target = _of_input_flags(target, flags)
    with running(scale):
        fitted = jobs.Models.load(models, order)
        result = jobs.averaged(fitted, flags, target, label)
        destination.deliver(jobs.selected(result, flags), fitted.field.name, scale)


@app.command(cls=_Command)
@with_groups
def validate(
    inputs: Inputs,
    variable: Variable,
    flags: InputFlags,
    model: ModelFlags,
    scale: ScaleFlags,
    folds: Annotated[
        str, typer.Option(help="The number of folds, a variable of labels, or loo.")
    ] = "5",
    block: Annotated[
        str | None, typer.Option(help="Hold out squares of this side, such as 200km.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Seeds the folds.")] = 0,
    by: Annotated[
        str | None, typer.Option(help="Score each label of this variable or dimension apart.")
    ] = None,
) -> None:
    """Cross-validate a fit, and print its scores."""
    import pandas as pd

    from xfrk.cli import jobs
    from xfrk.cli.values import number_or_text
    from xfrk.operations.validate import FAMILY_SCORES, score_of

    side = None if block is None else number_or_text(block)
    with running(scale):
        ds, options = jobs.open_data(inputs, variable, flags, model, scale)
        held = ds.frk.cross_validate(
            variable, folds=number_or_text(folds), block=side, seed=seed, by=by, **options
        )
    print(f"{variable}: {int(held[variable].count()):,} observations held out")
    names = ["mae", "rmse", "bias", "crps", "interval_score", "coverage"]
    names += [name for name in FAMILY_SCORES if name in held and held[name].ndim == bool(by)]
    if by is not None:
        columns = {name: score_of(held, name).to_series() for name in ["count", *names]}
        print(pd.DataFrame(columns).to_string(float_format="{:.4g}".format))
        return
    for name in names:
        score = score_of(held, name)
        print(f"  {name:<16}{float(score):<12.5g}{score.attrs['long_name']}")


@app.command(cls=_Command)
@with_groups
def info(
    file: Annotated[str, typer.Argument(metavar="FILE", help="Any file that xfrk reads.")],
    flags: InputFlags,
) -> None:
    """List the variables that can be kriged, and the positions and CRS that were found."""
    from xfrk.cli import jobs, values
    from xfrk.cli.info import describe_file
    from xfrk.core.options import FitOptions

    coords = values.names(flags.coords)
    ds = jobs.selected(values.reader(flags).data(file, [], {}, coords, flags.stations), flags)
    print(describe_file(ds, FitOptions.read({"coords": coords, "crs": flags.crs})))
