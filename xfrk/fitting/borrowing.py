"""Which of a model's slices each new slice takes its parameters from."""

from typing import Any, NamedTuple

import numpy as np

from xfrk.cf.field import Field
from xfrk.cf.labels import slices_among
from xfrk.core.data.observations import Data
from xfrk.core.estimation.parameters import SliceFit
from xfrk.core.estimation.problem import Problem
from xfrk.core.estimation.specification import Specification
from xfrk.core.estimation.usual import Usual, typical_of


class Loan(NamedTuple):
    """What a new slice is given: the parameters `known` for it, if any, and what is `usual`."""

    known: SliceFit | None
    usual: Usual

    def conditioned(self, spec: Specification, data: Data) -> tuple[Problem, SliceFit]:
        """Condition on the slice's data."""
        return spec.with_usual(self.usual).conditioned(data, self.known)


def usual_of(spec: Specification, slices: Any, is_scaled: bool) -> Usual:
    """Return what is usual among some of a model's slices."""
    typical = typical_of(spec.prior, list(np.ravel(slices))) or spec.usual.parameters
    return Usual(typical, spec.usual.trend, is_scaled=is_scaled, is_handed_down=True)


def overall_usual(spec: Specification, parameters: Any, model: Field) -> Usual:
    """Return what is usual for a whole model. Along a chain of models it stays the first's."""
    if spec.usual.is_handed_down:
        return spec.usual
    dims = zip(model.extra_dims, model.extra_shape, strict=True)
    is_scaled = any(size > 1 and dim not in spec.options.pool for dim, size in dims)
    return usual_of(spec, parameters, is_scaled)


def loans(spec: Specification, parameters: Any, model: Field, field: Field) -> Any:
    """Return a `Loan` for each of a field's slices.

    One with all the labels of a model's slice takes its parameters. Another takes what is usual
    among the slices that share its other labels, such as those of its level at all times.
    """
    overall = overall_usual(spec, parameters, model)
    matches = slices_among(model, field)
    sizes = dict(zip(model.extra_dims, model.extra_shape, strict=True))
    given = np.empty(field.extra_shape, object)
    by_labels = {}
    for index in np.ndindex(field.extra_shape):
        labels = tuple(int(match[index]) for match in matches)
        if labels not in by_labels:
            alike = parameters[
                (*(slice(None) if at < 0 else slice(at, at + 1) for at in labels), ...)
            ]
            new_dims = {dim for dim, at in zip(sizes, labels, strict=True) if at < 0}
            usual = overall
            if alike.size < parameters.size and new_dims:
                is_pooled = new_dims <= set(spec.options.pool)
                usual = usual_of(spec, alike, overall.is_scaled and not is_pooled)
            is_known = not new_dims or (alike.size == 1 and not usual.is_scaled)
            known = alike.item() if is_known and alike.item().has_covariance else None
            by_labels[labels] = Loan(known, usual)
        given[index] = by_labels[labels]
    return given
