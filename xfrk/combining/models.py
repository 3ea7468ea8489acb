"""Several models as one data set."""

import os
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from xfrk.cf.units import are_same
from xfrk.combining.merging import merged
from xfrk.combining.ordering import in_order
from xfrk.errors import InputError, listing, refuse_pair
from xfrk.io.reading.roles import Target
from xfrk.model import Model, load
from xfrk.operations.simulate import read_seed


def _own_seed(seed: int, name: str) -> int:
    """Return a variable's seed, which does not depend on what it is combined with."""
    return int(np.random.SeedSequence([seed, zlib.crc32(name.encode())]).generate_state(1)[0])


class Combined:
    """The models of several variables, whose results come as one Dataset.

    Get one from `xfrk.combine`; it is not constructed directly. What the models' results say alike
    is in the Dataset's attributes, and the rest in each variable's.
    """

    _models: Mapping[str, Model]
    _order: tuple[str, ...]

    def __init__(self, models: Mapping[str, Model], order: tuple[str, ...]) -> None:
        vars(self).update(_models=models, _order=order)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("combined models cannot be changed; combine them again")

    def __repr__(self) -> str:
        order = f", with {' ≤ '.join(self._order)}" if self._order else ""
        title = f"<xfrk.Combined> {listing(self._models)}{order}"
        return "\n".join([title, *map(repr, self._models.values())])

    def _statistics(self, statistic: str | Mapping[str, str]) -> dict[str, str]:
        if not isinstance(statistic, Mapping):
            return dict.fromkeys(self._models, statistic)
        if unknown := statistic.keys() - self._models.keys():
            raise InputError(
                f"statistic names {listing(unknown)}, and the models are of "
                f"{listing(self._models)}."
            )
        each = {name: statistic.get(name, "mean") for name in self._models}
        if len({each[name] for name in self._order}) > 1:
            raise InputError(f"{listing(self._order)} are in order, so need the same statistic.")
        return each

    def _ordered(self, out: xr.Dataset, errors: Mapping[str, xr.Dataset]) -> xr.Dataset:
        """Return a result whose crossings are mended, given each variable's errors."""
        if not self._order:
            return out
        first = out[self._order[0]].variable
        values = [out[name].variable.transpose(*first.dims) for name in self._order]
        variances = [errors[name][f"{name}_se"].variable ** 2 for name in self._order]
        shaped = [one.set_dims(first.dims).data for one in variances]
        mended = in_order([one.data for one in values], shaped)
        out = out.copy()
        for name, before, after in zip(self._order, values, mended, strict=True):
            after = after if before.chunks is None else after.rechunk(before.chunks)
            out[name] = before.copy(data=after).transpose(*out[name].dims)
        return out.assign_attrs(xfrk_order=" <= ".join(self._order))

    def predict(
        self, target: Target, *, statistic: str | Mapping[str, str] = "mean", **options: Any
    ) -> xr.Dataset:
        """Predict every variable, with its standard error.

        Means that cross are mended as members are. Errors and quantiles are each model's own.

        Parameters
        ----------
        target, **options
            As for `Model.predict`. With ``exceed`` the variables need the same units.
        statistic : str or dict, default "mean"
            As for `Model.predict`, or one for some of the variables, as in ``{"prcp": "sum"}``.
        """
        statistics = self._statistics(statistic)
        if options.get("exceed") is not None and not _have_same_units(self._models.values()):
            refuse_pair("exceed", "variables in different units")
        has_se = options.pop("se", True)
        each = {
            name: model.predict(
                target, se=has_se or name in self._order, statistic=statistics[name], **options
            )
            for name, model in self._models.items()
        }
        unwanted = [] if has_se else [f"{name}_se" for name in self._order]
        return self._ordered(merged(each, unwanted), each)

    def simulate(
        self, target: Target, *, members: int, seed: int | None = None, **options: Any
    ) -> xr.Dataset:
        """Draw members of every variable.

        Each variable has random numbers of its own, which follow from the seed and its name.
        Where members of variables that are in order cross, both move to their mean, each in
        proportion to its variance.

        Parameters
        ----------
        target, members, seed, **options
            As for `Model.simulate`.
        """
        seed = read_seed(seed)
        each = {
            name: model.simulate(target, members=members, seed=_own_seed(seed, name), **options)
            for name, model in self._models.items()
        }
        if isinstance(chunks := options.get("chunks"), Mapping):
            options["chunks"] = {dim: size for dim, size in chunks.items() if dim != "realization"}
        errors = {name: self._models[name].predict(target, **options) for name in self._order}
        out = merged({name: one.assign_attrs(xfrk_seed=str(seed)) for name, one in each.items()})
        return self._ordered(out, errors)

    def average(
        self,
        target: Target,
        regions: Any = None,
        *,
        statistic: str | Mapping[str, str] = "mean",
        **options: Any,
    ) -> xr.Dataset:
        """Average every variable over regions.

        Parameters
        ----------
        target, regions, **options
            As for `Model.average`.
        statistic : str or dict, default "mean"
            As for `predict`.
        """
        statistics = self._statistics(statistic)
        each = {
            name: model.average(target, regions, statistic=statistics[name], **options)
            for name, model in self._models.items()
        }
        return self._ordered(merged(each), each)


def _have_same_units(models: Any) -> bool:
    first, *others = (model._fit.field.attrs.get("units", "") for model in models)
    return all(are_same(first, other) for other in others)


def _read_order(order: Any, models: Mapping[str, Model]) -> tuple[str, ...]:
    if order is None:
        return ()
    names = (order,) if isinstance(order, str) else tuple(order)
    if len(set(names)) < max(len(names), 2) or not set(names) <= set(models):
        raise InputError(
            f"order must name two or more of the variables {listing(models)}, each once, from the "
            f"lowest to the highest; not {order!r}."
        )
    fields = [models[name]._fit.field for name in names]
    if any(field.period for field in fields):
        refuse_pair("order", "a direction")
    if not _have_same_units(models[name] for name in names):
        units = listing(field.attrs.get("units", "none") for field in fields)
        raise InputError(
            f"order needs {listing(names)} in the same units, and they have: {units}. Convert them "
            "before the fit."
        )
    if len({frozenset(field.extra_dims) for field in fields}) > 1:
        raise InputError(f"order needs {listing(names)} to have the same extra dimensions.")
    return names


def combine(
    models: Sequence[Model | str | os.PathLike[str]], order: Sequence[str] | None = None
) -> Combined:
    """Join the models of several variables, to make one data set of them.

    The variables' errors are taken as independent, which those of daily temperature and rain
    nearly are. Results are lazy when each model's would be, and do not depend on the chunks.

    Parameters
    ----------
    models : sequence of Model or path
        One for each variable. They need the same times, unless the target has times of its own.
    order : sequence of str, optional
        Variables that never decrease from left to right, such as ``("tmin", "tmax")``.

    Returns
    -------
    Combined
        It has ``predict``, ``simulate`` and ``average``.

    Examples
    --------
    >>> april = xfrk.tutorial.open_dataset("colorado_monthly").sel(time="1990-04-01")
    >>> both = xfrk.combine([april.frk.fit("tmin"), april.frk.fit("tmax")], ("tmin", "tmax"))
    >>> members = both.simulate(april.frk.grid("20km"), members=3, seed=0)
    >>> bool((members.tmin <= members.tmax).all())
    True
    """
    if isinstance(models, Model | str | os.PathLike | Mapping) or not (given := list(models)):
        raise InputError("combine takes a list of one or more models, or of their files.")
    named: dict[str, Model] = {}
    for one in given:
        model = load(one) if isinstance(one, str | os.PathLike) else one
        if not isinstance(model, Model):
            raise InputError(f"combine takes models or their files, not {type(one).__name__}.")
        if (name := model._fit.field.name) in named:
            raise InputError(f"two of the models are of {name!r}. Rename one before its fit.")
        named[name] = model
    return Combined(named, _read_order(order, named))


combine.__module__ = "xfrk"
