"""The commands. Each imports its work when run, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from xfrk.cli.cluster import running
from xfrk.cli.flags import (
    Exceed,
    InputFlags,
    Inputs,
    ModelFlags,
    Output,
    Picture,
    ScaleFlags,
    TargetFlags,
    Variable,
    with_groups,
)
from xfrk.errors import InputError
from xfrk.version import __version__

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
) -> None:
    """Fit a variable, and predict it with its standard error onto a target or a new grid."""
    from xfrk.cli import jobs

    others = [flags.stations, model.knots, model.options["like"], target.onto, target.where]
    jobs.check_outputs([*inputs, *others], output, plot)
    with running(scale):
        ds, options = jobs.open_data(inputs, variable, flags, model, scale)
        onto = jobs.open_target(flags, target, jobs.trend_variables(options))
        fitted = ds.frk.fit(variable, **options)
        if not scale.quiet:
            print(fitted)
        result = jobs.predicted(fitted, onto, flags, target, scale)
        jobs.deliver(result, variable, output, plot, scale)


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
        str | None, typer.Option(help="Fill only where this variable, or this file, is above zero.")
    ] = None,
    exceed: Exceed = None,
    plot: Picture = None,
) -> None:
    """Fill a variable's gaps on its own grid, leaving observed cells unchanged."""
    from xfrk.cli import jobs, values

    jobs.check_outputs(
        [*inputs, flags.stations, model.knots, model.options["like"], where], output, plot
    )
    with running(scale):
        ds, options = jobs.open_data(inputs, variable, flags, model, scale)
        allowed = jobs.mask(ds, where, flags)
        levels = values.number_list("--exceed", exceed)
        filled = ds.frk.fill(variable, where=allowed, exceed=levels, **options)
        jobs.deliver(filled, variable, output, plot, scale)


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

    jobs.check_outputs([*inputs, flags.stations, model.knots], output)
    if output.suffix.lower() in (".tif", ".tiff", ".zarr"):
        raise InputError(
            f"a model is a NetCDF file, so {output} would mislead. End the name in .nc."
        )
    with running(scale):
        ds, options = jobs.open_data(inputs, variable, flags, model, scale)
        fitted = ds.frk.fit(variable, **options)
        fitted.save(output)
    if not scale.quiet:
        print(f"{fitted}\nwrote {output}")


@app.command(cls=_Command)
@with_groups
def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A file from `xfrk fit`.")],
    output: Output,
    flags: InputFlags,
    target: TargetFlags,
    scale: ScaleFlags,
    plot: Picture = None,
) -> None:
    """Predict from a saved model onto a target or a new grid. The input flags read the target."""
    from dataclasses import replace

    from xfrk.cli import jobs
    from xfrk.model import load

    jobs.check_outputs([str(model), target.onto, target.where], output, plot)
    target = replace(
        target,
        onto_coords=target.onto_coords or flags.coords,
        onto_crs=target.onto_crs or flags.crs,
    )
    with running(scale):
        fitted = load(model)
        onto = jobs.open_target(flags, target, fitted._fit.spec.trend.variables)
        result = jobs.selected(jobs.predicted(fitted, onto, flags, target, scale), flags)
        jobs.deliver(result, fitted._fit.field.name, output, plot, scale)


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
) -> None:
    """Cross-validate a fit, and print its scores."""
    from xfrk.cli import jobs
    from xfrk.cli.values import number_or_text
    from xfrk.operations.validate import FAMILY_SCORES, score_of

    side = None if block is None else number_or_text(block)
    with running(scale):
        ds, options = jobs.open_data(inputs, variable, flags, model, scale)
        held = ds.frk.cross_validate(
            variable, folds=number_or_text(folds), block=side, seed=seed, **options
        )
    print(f"{variable}: {int(held[variable].count()):,} observations held out")
    for name in (
        "mae",
        "rmse",
        "bias",
        "crps",
        "interval_score",
        "coverage",
        *(k for k in FAMILY_SCORES if k in held and not held[k].ndim),
    ):
        score = score_of(held, name)
        print(f"  {name:<16}{float(score):<12.5g}{score.attrs['long_name']}")


@app.command(cls=_Command)
@with_groups
def info(
    file: Annotated[str, typer.Argument(metavar="FILE", help="NetCDF, CSV or Zarr.")],
    flags: InputFlags,
) -> None:
    """List the variables that can be kriged, and the positions and CRS that were found."""
    from xfrk.cli import jobs, values
    from xfrk.cli.info import describe_file
    from xfrk.core.options import FitOptions
    from xfrk.io.datasets import open_inputs

    coords = values.names(flags.coords)
    needed = ["value"] * bool(flags.stations) + (coords or [])
    ds = jobs.selected(open_inputs([file], {}, values.dialect(flags, wide=True), needed), flags)
    print(describe_file(ds, FitOptions.read({"coords": coords, "crs": flags.crs})))
