"""A trend formula and its design matrix. formulaic supplies the grammar of terms."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk.core.arrays import Array, Floats
from xfrk.core.trend import expression
from xfrk.core.trend.factors import Factor
from xfrk.errors import InputError


def _terms_of(formula: str) -> list[list[str]]:
    """Expand a formula into terms, each a list of factors. Nothing in it is evaluated."""
    from formulaic import Formula  # Slow to import, and only formulas need it.
    from formulaic.errors import FormulaicError

    if "~" in formula.strip()[1:] or "|" in formula:
        raise InputError(f"the trend {formula!r} must be a right-hand side alone, such as 'x + y'.")
    try:
        parsed: Any = Formula(formula.strip().removeprefix("~"), _ordering="none")
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"the trend {formula!r} cannot be read: {reason} Write it like 'elevation + bs(lat, "
            "df=4)'."
        ) from None
    if "1" not in map(str, parsed):
        raise InputError(f"a trend always has an intercept. Drop the 0 or -1 from {formula!r}.")
    return [
        [f"`{f.expr}`" if f.eval_method.value == "lookup" else f.expr for f in term.factors]
        for term in parsed
        if str(term) != "1"
    ]


@dataclass(frozen=True, eq=False)
class Trend:
    """An intercept and some terms, each the product of its factors."""

    terms: tuple[tuple[Factor, ...], ...] = ()

    @classmethod
    def parse(cls, trend: str | Sequence[str] | None) -> Self:
        """Read a formula or a list of variable names."""
        if trend is None or (isinstance(trend, str) and not trend.strip()):
            return cls()
        if isinstance(trend, str):
            terms = _terms_of(trend)
        elif isinstance(trend, list | tuple) and all(isinstance(name, str) for name in trend):
            terms = [[f"`{name}`"] for name in dict.fromkeys(trend)]
        else:
            raise InputError(f"trend must be a formula or a list of names, not {trend!r}.")
        return cls(tuple(tuple(Factor.parse(text) for text in term) for term in terms))

    @classmethod
    def from_record(cls, record: list[list[dict[str, Any]]]) -> Self:
        """Rebuild a trend from `record`, checking its text afresh."""
        return cls(
            tuple(
                tuple(replace(Factor.parse(item["text"]), state=item["state"]) for item in term)
                for term in record
            )
        )

    def record(self) -> list[list[dict[str, Any]]]:
        """Return the trend as plain lists and numbers."""
        return [[{"text": f.text, "state": dict(f.state)} for f in term] for term in self.terms]

    def __str__(self) -> str:
        return " + ".join(["1", *(":".join(f.label for f in term) for term in self.terms)])

    @cached_property
    def variables(self) -> list[str]:
        """The variables that the trend reads."""
        used = (expression.variables(f.argument) for term in self.terms for f in term)
        return list(dict.fromkeys(itertools.chain(*used)))

    def learn(self, columns: Mapping[str, Array]) -> Self:
        """Return the trend with its knots and categories taken from the data."""
        return type(self)(tuple(tuple(f.learn(columns) for f in term) for term in self.terms))

    def _coded(self, term: tuple[Factor, ...]) -> Iterator[tuple[Factor, bool]]:
        """Say of each factor whether it keeps its first category: if no other term covers it."""
        present = [set(), *({f.text for f in other} for other in self.terms)]
        for factor in term:
            yield factor, {f.text for f in term} - {factor.text} not in present

    def names(self) -> list[str]:
        """Return the names of the columns."""
        names = ["Intercept"]
        for term in self.terms:
            parts = [factor.names(whole) for factor, whole in self._coded(term)]
            names += [":".join(combination) for combination in itertools.product(*parts)]
        return names

    def matrix(self, columns: Mapping[str, Array], count: int) -> Floats:
        """Return the design matrix for `count` rows."""
        blocks = [np.ones((count, 1))]
        for term in self.terms:
            block = blocks[0]
            for factor, whole in self._coded(term):
                part = factor.matrix(columns, whole)
                width = block.shape[1] * part.shape[1]
                block = (block[:, :, None] * part[:, None, :]).reshape(count, width)
            blocks.append(block)
        return np.hstack(blocks)
