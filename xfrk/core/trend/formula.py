"""A trend formula and its design matrix. formulaic supplies the grammar of terms."""

import ast
import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from xfrk._runtime.caching import cached_property
from xfrk._runtime.limits import MAX_TREND_COLUMNS, check_memory
from xfrk.core.arrays import Array, Bools, Floats
from xfrk.core.places import Places
from xfrk.core.trend import expression
from xfrk.core.trend.factors import Factor
from xfrk.errors import InputError, listing

TERMS = "terms of the trend"
"""The covariate that holds the whole design matrix, for places whose variables are not at hand."""

_MAX_CHARACTERS = 4000
_MAX_TERMS = 20_000
_PLAIN_NAME = re.compile(r"[A-Za-z]\w*")


def _expansion(node: ast.expr) -> float:
    """Return a bound on the terms that are formed in expanding a formula."""
    if isinstance(node, ast.UnaryOp):
        return _expansion(node.operand)
    if not isinstance(node, ast.BinOp):
        return 1
    left = _expansion(node.left)
    right = _expansion(node.right)
    if isinstance(node.op, ast.Pow):
        power = node.right.value if isinstance(node.right, ast.Constant) else None
        if not isinstance(power, int) or power < 1:
            raise ValueError("a power of terms must be a whole number above zero.")
        return min(left, 1e6) ** min(power, 40)
    if isinstance(node.op, ast.Add | ast.Sub):
        return left + right
    return min(left * right + (0 if isinstance(node.op, ast.MatMult) else left + right), 1e9)


def _check_size(formula: str) -> None:
    """Refuse a formula whose terms would take long to expand."""
    outline = re.sub(r"\{[^{}]*\}", "v", formula)
    count = 1
    while count:  # Calls become names, from the inside out; other brackets are set aside.
        outline, count = re.subn(
            r"([\w.]\s*)?\(([^()]*)\)", lambda m: "v" if m[1] else f"[{m[2]}]", outline
        )
    outline = re.sub(r"(?<![\w.])(?!\d+(?![\w.]))[\w.]+", "v", outline.replace("%in%", "/"))
    outline = outline.translate(str.maketrans({"[": "(", "]": ")", ":": "@", "^": "**", "\n": " "}))
    try:
        tree = ast.parse(outline.strip(), mode="eval")
    except SyntaxError:
        return  # formulaic says what is wrong.
    if _expansion(tree.body) > _MAX_TERMS:
        raise ValueError(f"it expands to over {_MAX_TERMS:,} terms.")


def _terms_of(formula: str) -> list[list[str]]:
    """Expand a formula into terms, each a list of factors. Nothing in it is evaluated."""
    names = [word.strip() for word in formula.split("+")]
    if len(formula) <= _MAX_CHARACTERS and all(map(_PLAIN_NAME.fullmatch, names)):
        return [[f"`{name}`"] for name in dict.fromkeys(names)]

    from formulaic import Formula  # Slow to import, and only formulas need it.
    from formulaic.errors import FormulaicError

    if len(formula) > _MAX_CHARACTERS:
        raise InputError(
            f"the trend has over {_MAX_CHARACTERS:,} characters. Give a list of names."
        )
    # Plain words stand in for backquoted names, which may hold anything.
    quoted = list(dict.fromkeys(re.findall(r"`([^`]+)`", formula)))
    plain = (
        re.sub(r"`([^`]+)`", lambda m: f"_q{quoted.index(m[1])}_", formula)
        .strip()
        .removeprefix("~")
    )
    if "~" in plain or "|" in plain:
        raise InputError(f"the trend {formula!r} must be a right-hand side alone, such as 'x + y'.")
    try:
        _check_size(plain)
        parsed: Any = Formula(plain, _ordering="none")
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        StopIteration,
        RecursionError,
    ) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"the trend {formula[:200]!r} cannot be read: {reason} Write it like 'elevation + "
            "bs(lat, df=4)'."
        ) from None
    if "1" not in map(str, parsed):
        raise InputError(f"a trend always has an intercept. Drop the 0 or -1 from {formula!r}.")

    def text(factor: Any) -> str:
        is_name = factor.eval_method.value == "lookup"
        spelt = (
            re.sub(r"\b_q(\d+)_\b", lambda m: f"`{quoted[int(m[1])]}`", factor.expr)
            if quoted
            else factor.expr
        )
        return f"`{spelt.strip('`')}`" if is_name else spelt

    terms = [list(dict.fromkeys(map(text, term.factors))) for term in parsed if str(term) != "1"]
    return list({frozenset(term): term for term in terms}.values())


@dataclass(frozen=True, eq=False)
class Trend:
    """An intercept and some terms, each the product of its factors, and its variables' ranges.

    The `carried` variables are in no term, but are read wherever the trend is.
    """

    terms: tuple[tuple[Factor, ...], ...] = ()
    ranges: Mapping[str, Sequence[float]] = field(default_factory=dict)
    carried: tuple[str, ...] = ()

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
        if len(terms) > MAX_TREND_COLUMNS:
            raise InputError(f"the trend has over {MAX_TREND_COLUMNS:,} terms. Use fewer.")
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
        return list(dict.fromkeys(itertools.chain(*used, self.carried)))

    def variables_without(self, columns: Bools) -> list[str]:
        """Return the variables that are read even if the marked columns are left out."""
        widths = [
            math.prod(len(factor.names(whole)) for factor, whole in self._coded(term))
            for term in self.terms
        ]
        marks = np.split(columns[1:], np.cumsum(widths))
        kept = (term for term, own in zip(self.terms, marks, strict=False) if not own.all())
        return replace(self, terms=tuple(kept)).variables

    def at(self, places: Places) -> Floats:
        """Return the design matrix at places. It must not be changed."""

        def matrix(places: Places) -> Floats:
            return self.matrix(places.covariates, len(places))

        return places.by_place(self, matrix, None, self.variables, lambda x, which: x[which])

    @property
    def categories(self) -> list[str]:
        """The variables whose values are codes, which must not be interpolated."""
        factors = (f for term in self.terms for f in term if f.kind == "C" or f.is_categorical)
        return [f.argument.id for f in factors if isinstance(f.argument, ast.Name)]

    def column_of(self, name: str) -> int:
        """Return the one column that is a function of a variable, or that has this name."""
        names = self.names()
        if name in names[1:]:
            return names.index(name)
        own = [
            column
            for term in self.terms
            if len(term) == 1
            and list(dict.fromkeys(expression.variables(term[0].argument))) == [name]
            for column in term[0].names(False)
        ]
        if len(own) != 1 or own[0] not in names:
            raise InputError(
                f"varying names {name!r}, which must give one column of the trend. Add it to the "
                f"trend, or name one of: {listing(names[1:]) or 'none'}."
            )
        return names.index(own[0])

    def learn(self, columns: Mapping[str, Array], flags: Collection[str] = ()) -> Self:
        """Return the trend with its knots, categories and ranges taken from the data.

        The variables in `flags` hold codes, so by themselves they are categories.
        """
        terms = tuple(tuple(f.learn(columns, flags) for f in term) for term in self.terms)
        learnt = type(self)(terms, carried=self.carried)
        width = 1 + sum(
            math.prod(len(f.names(whole)) for f, whole in learnt._coded(t)) for t in terms
        )
        if width > MAX_TREND_COLUMNS:
            raise InputError(
                f"the trend has {width:,} columns, past the limit of {MAX_TREND_COLUMNS:,}. "
                "Lower df, or use fewer interactions."
            )
        rows = max(map(len, columns.values()), default=0)
        check_memory(32.0 * width * rows, f"a trend of {width:,} columns", "Use fewer terms.")
        measured = (f.argument for term in terms for f in term if not f.is_categorical)
        ranges = {
            name: (float(columns[name].min()), float(columns[name].max()))
            for name in itertools.chain(*map(expression.variables, measured))
        }
        return replace(learnt, ranges=ranges)

    def _coded(self, term: tuple[Factor, ...]) -> Iterator[tuple[Factor, bool]]:
        """Say of each factor whether it keeps its first category: if no other term covers it."""
        for factor in term:
            yield factor, frozenset(f.text for f in term) - {factor.text} not in self._present

    @cached_property
    def _present(self) -> set[frozenset[str]]:
        return {frozenset(f.text for f in term) for term in ((), *self.terms)}

    def names(self) -> list[str]:
        """Return the names of the columns."""
        names = ["Intercept"]
        for term in self.terms:
            parts = [factor.names(whole) for factor, whole in self._coded(term)]
            names += [":".join(combination) for combination in itertools.product(*parts)]
        return names

    def matrix(self, columns: Mapping[str, Array], count: int) -> Floats:
        """Return the design matrix for `count` rows."""
        if TERMS in columns:
            return columns[TERMS]
        blocks = [np.ones((count, 1))]
        for term in self.terms:
            block = blocks[0]
            for factor, whole in self._coded(term):
                part = factor.matrix(columns, whole)
                width = block.shape[1] * part.shape[1]
                block = (block[:, :, None] * part[:, None, :]).reshape(count, width)
            blocks.append(block)
        return np.hstack(blocks)
