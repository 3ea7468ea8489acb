"""The public interface is a promise. Lines may be added to interface.txt, and never removed."""

import inspect
from pathlib import Path

import typer
import xarray as xr

import xfrk
from xfrk.cli.commands import app
from xfrk.core.keywords import OPTIONS
from xfrk.plot.model import ModelPlots


def parameters(name, function):
    """Give each parameter a line, with its place if it may be passed by position."""
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(given):
        position = f"{place}: " if parameter.kind == parameter.POSITIONAL_OR_KEYWORD else ""
        yield f"{name}({position}{parameter.replace(annotation=parameter.empty)})"


def python_interface():
    yield from (f"xfrk.{name}" for name in xfrk.__all__)
    yield from (f"fit option {name}" for name in OPTIONS)
    for name in ("SAR", "Matern", "EM", "Moments", "combine", "load", "open_dataset", "scores"):
        yield from parameters(f"xfrk.{name}", getattr(xfrk, name))
    yield from parameters("xfrk.tutorial.open_dataset", xfrk.tutorial.open_dataset)
    yield from parameters("Model.plot", ModelPlots.__call__)
    owners = {
        "Dataset.frk": xr.Dataset.frk,
        "DataArray.frk": xr.DataArray.frk,
        "Model": xfrk.Model,
        "Model.plot": ModelPlots,
        "Basis": xfrk.Basis,
        "Combined": xfrk.Combined,
    }
    for owner, kind in owners.items():
        for name, member in inspect.getmembers(kind):
            if not name.startswith("_"):
                yield f"{owner}.{name}"
                yield from parameters(f"{owner}.{name}", member) if callable(member) else ()


def command_interface():
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        for place, parameter in enumerate(command.params):
            flags = "/".join(parameter.opts + parameter.secondary_opts)
            shown = flags if flags.startswith("-") else f"{place}: {parameter.metavar}"
            yield " ".join(f"xfrk {name} {shown} {'required' * parameter.required}".split())


def test_the_interface_is_the_one_that_was_promised():
    promised = set(Path(__file__).with_name("interface.txt").read_text().splitlines())
    found = {*python_interface(), *command_interface()}
    assert promised - found == set(), "a released name, argument or flag has changed"
    assert found - promised == set(), "add what is new to interface.txt, or make it private"
