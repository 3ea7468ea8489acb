"""The options of a fit, declared once.

`FitKeywords` gives the signatures and docstrings of `fit` and `fill`, the command's flags, and
the entries of the model file. Importing this loads nothing heavy.
"""

import inspect
import textwrap
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Annotated, Any, NamedTuple, TypedDict, TypeVar, get_args, get_type_hints

from xfrk.settings import EM, SAR, Matern, Moments

_Method = TypeVar("_Method", bound=Callable[..., Any])

TIME_MODELS = ("independent", "persistence", "patterns", "sites")


class Option(NamedTuple):
    """An option's entry in the docstring, and its help as a flag if it is one.

    A flag arrives as the type `flag_type`; `float` also lets a name through. An option that is
    `plain` is text, a number or a truth value, and is saved and reported just as it was given.
    """

    kind: str
    text: str
    flag: str = ""
    flag_type: Any = str
    plain: bool = False
    default: Any = None
    names_variable: bool = False


class FitKeywords(TypedDict, total=False):
    """The keywords of a fit."""

    trend: Annotated[
        str | Sequence[str] | None,
        Option(
            "str or list of str",
            'A formula such as ``"bs(elevation, df=5) + lat"``, or names. It always has an '
            "intercept.",
            "A formula, such as 'bs(elevation, df=5) + lat'.",
        ),
    ]
    covariates: Annotated[
        Any,
        Option(
            "Dataset, DataArray, path, a list of them, or dict",
            "Grids, each in its own coordinate system and on its own times. The trend's variables "
            "are sampled from them where the data lack them. A dict such as "
            '``{"elevation": "srtm_*.tif"}`` says which grid is which variable. The model does not '
            "keep the grids.",
        ),
    ]
    vertical: Annotated[
        str | None,
        Option(
            "str",
            "The name of a variable such as elevation or depth. Places are then alike only if they "
            "are close in it too. A target needs it as well.",
            "A variable such as elevation. Places are alike only if they are close in it too.",
            plain=True,
            names_variable=True,
        ),
    ]
    varying: Annotated[
        str | Sequence[str] | None,
        Option(
            "str or list of str",
            "Variables of the trend whose coefficients vary smoothly from place to place. "
            "`Model.coefficient_map` gives them.",
            "A variable of the trend whose coefficient varies from place to place. Repeatable.",
            list[str],
        ),
    ]
    sources: Annotated[
        Mapping[str, Any] | None,
        Option(
            "mapping",
            "Further observations by name: each a DataArray, a Dataset or an `xfrk.Source`. Their "
            "bias, scale and noise are estimated, and the map is still of what these data measure.",
        ),
    ]
    basis: Annotated[
        Any,
        Option("Basis", "By default, levels of B-splines chosen from the data and the likelihood."),
    ]
    covariance: Annotated[
        str | SAR | Matern | None,
        Option(
            "str, SAR or Matern",
            '``"sar"`` (the default), ``"identity"``, ``"exponential"``, ``"matern"`` or '
            '``"full"``.',
            "sar, identity, exponential, matern or full.",
        ),
    ]
    method: Annotated[
        str | EM | Moments | None,
        Option(
            "str, EM or Moments",
            '``"reml"`` (the default), ``"ml"``, ``"reduced"``, ``"em"`` or ``"moments"``.',
            "reml, ml, reduced, em or moments.",
        ),
    ]
    noise_sd: Annotated[
        float | str | None,
        Option(
            "float or str",
            "Measurement error, which the standard error leaves out: a number, the name of a "
            'variable of standard deviations, ``"variogram"`` or ``"nugget"``. By default there '
            "is none, so the standard error is that against a new observation. It is on the "
            "transformed scale.",
            "Measurement error: a number, a variable, variogram or nugget.",
            float,
            names_variable=True,
        ),
    ]
    fine_scale_weights: Annotated[
        str | None,
        Option(
            "str",
            "The name of the variable Vδ, to which the fine-scale variance is proportional.",
            "The variable that weights the fine-scale variance.",
            names_variable=True,
        ),
    ]
    transform: Annotated[
        str | None,
        Option(
            '{"log", "sqrt", "anscombe"}',
            "Fit transformed values. Results come back in the original units.",
            "log, sqrt or anscombe.",
        ),
    ]
    stationary: Annotated[
        bool | None,
        Option(
            "bool",
            "True for one variance over the whole map, and False for one that follows the place. "
            "By "
            "default it follows the place where the data support that, if the basis and the "
            "covariance are the default ones and nothing is fixed.",
            "One variance for the map, or one that follows the place. By default the data decide.",
            bool,
            plain=True,
        ),
    ]
    support: Annotated[
        str,
        Option(
            '{"points", "cells"}',
            'With ``"cells"`` each value is the mean over its cell, whose edges are its CF bounds '
            "or "
            "else lie midway between centres.",
            "points, or cells if each value is the mean over its cell.",
            plain=True,
            default="points",
        ),
    ]
    time: Annotated[
        bool | str | None,
        Option(
            "bool or str",
            "Let times inform one another: True, or the name of the dimension, or of the variable "
            "that gives each observation its time. By default slices are independent.",
            "Let times inform one another. A name may follow, as in --time=date.",
            plain=True,
            names_variable=True,
        ),
    ]
    time_model: Annotated[
        str | None,
        Option(
            '{"auto", "independent", "persistence", "patterns", "sites"}',
            "With `time`: how the slices inform one another. By default, the method that best "
            "fills gaps cut into the data, as `Model.series` shows. One that cannot apply is "
            "refused.",
            "With --time: auto, independent, persistence, patterns or sites.",
            plain=True,
        ),
    ]
    seasons: Annotated[
        int | None,
        Option(
            "int",
            "With `time`: the number of yearly harmonics in the lasting field, or 0 for none. By "
            "default the likelihood decides, if the series has two years or more.",
            "With --time: the number of yearly harmonics in the lasting field.",
            int,
            plain=True,
        ),
    ]
    time_step: Annotated[
        str | float | None,
        Option(
            "str or float",
            'For points with their own times: the step between maps, such as ``"6h"``, ``"1D"`` or '
            '``"MS"``, where a target has no times. By default it follows how fast the field '
            "changes.",
            "For points with their own times: the step between maps, such as 6h, 1D or MS.",
            float,
            plain=True,
        ),
    ]
    family: Annotated[
        str,
        Option(
            '{"gaussian", "student", "poisson", "binomial", "censored"}',
            'How an observation follows from the field: ``"student"`` for gross errors, '
            '``"poisson"`` '
            'for counts, ``"binomial"`` for yes or no, ``"censored"`` for rain and detection '
            "limits.",
            "gaussian, student, poisson, binomial or censored.",
            plain=True,
            default="gaussian",
        ),
    ]
    exposure: Annotated[
        float | str | None,
        Option(
            "float or str",
            'For ``"poisson"``: the time or area that each count is over, or its name. By default '
            "1.",
            "For poisson: each count's exposure, as a number or a variable.",
            float,
            plain=True,
            names_variable=True,
        ),
    ]
    trials: Annotated[
        float | str | None,
        Option(
            "int or str",
            'For ``"binomial"``: the number of trials, or its name. By default 1.',
            "For binomial: the trials, as a number or a variable.",
            float,
            plain=True,
            names_variable=True,
        ),
    ]
    floor: Annotated[
        float | None,
        Option(
            "float",
            'For ``"censored"``: a value at or below it means "no more than this". By default 0.',
            "For censored: the value at or below which data are censored.",
            float,
            plain=True,
        ),
    ]
    ceiling: Annotated[
        float | None,
        Option(
            "float",
            'For ``"censored"``: a value at or above it means "no less than this", and results '
            "stay between the floor and it. It suits sea ice, humidity and cloud cover.",
            "For censored: the value at or above which data are censored.",
            float,
            plain=True,
        ),
    ]
    tiles: Annotated[
        int | bool | None,
        Option(
            "int or False",
            "About how many finest knots to a tile, or False for one solve. By default a map of "
            "over 300,000 knots is solved by overlapping tiles.",
            "About how many finest knots to a tile; 0 for one solve.",
            int,
            plain=True,
        ),
    ]
    pool: Annotated[
        Hashable | Sequence[Hashable] | None,
        Option(
            "str, list of str or False",
            "Extra dimensions along which slices share all their covariance parameters. By default "
            "slices along time share their ranges, and each has its own variances. With False, "
            "every slice searches for all its own parameters.",
            "Share all parameters along this dimension, or none with False. Repeatable.",
            list[str],
        ),
    ]
    fixed: Annotated[
        Mapping[Any, Any] | None,
        Option(
            "mapping",
            "Parameters to hold, by their names in `Model.parameters`.",
            "Hold a parameter, as in nugget_ratio=0.05. Repeatable.",
            list[str],
        ),
    ]
    like: Annotated[
        Any,
        Option(
            "Model or path-like",
            "A model, or its file. Take its options and all that it learnt, and condition on these "
            "data. With ``time`` they follow the model's, and the result answers for them.",
            "A model file. Take its options and all that it learnt, and condition on these data.",
        ),
    ]
    coords: Annotated[
        Sequence[str] | None, Option("(str, str)", "The names of the positions, east first.")
    ]
    crs: Annotated[Any, Option("", "Their coordinate system, as anything that pyproj accepts.")]
    progress: Annotated[
        bool | None,
        Option(
            "bool",
            "By default a bar appears in a terminal or notebook once work has lasted two seconds.",
        ),
    ]


_HINTS = {
    name: get_args(hint) for name, hint in get_type_hints(FitKeywords, include_extras=True).items()
}
OPTIONS: dict[str, Option] = {name: option for name, (_, option) in _HINTS.items()}


def with_fit_options(method: _Method) -> _Method:
    """Name the options in a method's signature, and at ``{options}`` in its docstring."""
    own = inspect.signature(method)
    *parameters, _ = own.parameters.values()
    parameters += [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=option.default, annotation=hint
        )
        for name, (hint, option) in _HINTS.items()
    ]
    method.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
    entries = (
        f"{name} : {', '.join(filter(None, [option.kind, 'optional']))}\n"
        + textwrap.indent(textwrap.fill(option.text, 88), "    ")
        for name, option in OPTIONS.items()
    )
    method.__doc__ = inspect.cleandoc(method.__doc__ or "").replace("{options}", "\n".join(entries))
    return method
