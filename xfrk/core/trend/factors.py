"""The factors of a formula: a column, or an expansion of one such as a spline."""

import ast
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from xfrk._runtime.limits import MAX_CATEGORIES, MAX_TREND_COLUMNS
from xfrk.core.arrays import Array, Floats
from xfrk.core.trend import expression
from xfrk.errors import LARGEST, InputError, check_count, listing

_SETTINGS = {"bs": ("df", "knots", "degree"), "cr": ("df", "knots"), "poly": ("degree",)}
_MAX_DEPTH = 50


def _syntax(text: str) -> ast.expr:
    """Parse a factor. A name in backquotes may hold any characters."""
    quoted = re.findall(r"`([^`]*)`", text)
    numbers = iter(range(len(quoted)))
    try:
        tree = ast.parse(re.sub(r"`[^`]*`", lambda _: f"_q{next(numbers)}_", text), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise expression.refusal(text) from None
    names = {f"_q{number}_": name for number, name in enumerate(quoted)}
    layer: list[ast.AST] = [tree]
    for _ in range(_MAX_DEPTH):
        for node in layer:
            if isinstance(node, ast.Name):
                node.id = names.get(node.id, node.id)
            elif (
                isinstance(node, ast.Constant)
                and isinstance(node.value, int)
                and node.value > LARGEST
            ):
                raise expression.refusal(text[:60])
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
    if layer or "" in quoted:
        raise expression.refusal(text[:60])
    return tree.body


@dataclass(frozen=True, eq=False)
class Factor:
    """One factor. `state` holds what was learnt from the data: knots, categories or a centre."""

    text: str
    kind: str
    argument: ast.expr
    settings: Mapping[str, Any]
    state: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read a factor's text."""
        node = _syntax(text)
        kind = expression.called(node)
        settings = {}
        if isinstance(node, ast.Call) and kind in expression.EXPANSIONS and node.args:
            allowed = _SETTINGS.get(str(kind), ())
            given = dict(zip(allowed, node.args[1:], strict=False))
            given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
            if len(node.args) > 1 + len(allowed) or set(given) - set(allowed):
                raise InputError(f"in the trend, {kind}() takes a variable and {listing(allowed)}.")
            try:
                settings = {name: ast.literal_eval(value) for name, value in given.items()}
            except (ValueError, TypeError, SyntaxError):
                raise expression.refusal(text) from None
            node = node.args[0]
        else:
            kind = "column"
        if not expression.variables(node):
            raise expression.refusal(text)
        return cls(text, str(kind), node, settings)

    @property
    def label(self) -> str:
        """The factor as it is shown."""
        return self.text.replace("`", "")

    @property
    def is_categorical(self) -> bool:
        """Whether the columns mark categories."""
        return "categories" in self.state

    def learn(self, columns: Mapping[str, Array], flags: Collection[str] = ()) -> Self:
        """Return the factor with its state taken from the data."""
        if self.is_categorical:  # SeriesState before, from data that may have had more of them.
            return self
        x = expression.evaluate(self.argument, columns)
        is_flag = isinstance(self.argument, ast.Name) and self.argument.id in flags
        if self.kind == "C" or (self.kind == "column" and (is_flag or x.dtype.kind != "f")):
            categories = np.unique(x).tolist()
            if not 1 < len(categories) <= MAX_CATEGORIES:
                raise InputError(
                    f"the trend's {self.label!r} has {len(categories)} categories, and may have "
                    f"2 to {MAX_CATEGORIES}. Drop the term, or merge categories."
                )
            return replace(self, state={"categories": categories})
        if x.dtype.kind != "f":
            raise InputError(f"the trend's {self.label!r} needs numbers, not text. Use C(name).")
        if bad := np.count_nonzero(~np.isfinite(x)):
            raise InputError(
                f"the trend's {self.label!r} is not finite at {bad:,} observations. "
                "Mask those, or change the term."
            )
        if self.kind == "column":
            return self
        if not np.ptp(x):
            raise InputError(f"the trend's {self.label!r} is constant. Drop the term.")
        if self.kind in ("bs", "cr"):
            return replace(self, state={"knots": self._knots(x)})
        spread = 1.0 if self.kind == "center" else float(x.std(ddof=1))
        return replace(self, state={"centre": float(x.mean()), "spread": spread})

    def _degree(self) -> int:
        degree = check_count("degree", self.settings.get("degree", 3 if self.kind == "bs" else 1))
        if degree > 10:
            raise InputError(f"the trend's {self.label!r} has too high a degree. Use 10 at most.")
        return degree

    def _knots(self, x: Floats) -> list[float]:
        """Return the boundary and inner knots; `df` columns put the inner ones at quantiles."""
        least = self._degree() if self.kind == "bs" else 1
        if "knots" in self.settings:
            inner = np.ravel(np.array(self.settings["knots"], dtype=object))
            if not all(isinstance(k, int | float) and abs(k) < LARGEST for k in inner):
                raise InputError(f"the knots of the trend's {self.label!r} must be numbers.")
            inner = inner.astype(float)
        else:
            df = self.settings.get("df", max(least, 3))
            df = check_count(f"df in {self.label}", df, least, MAX_TREND_COLUMNS)
            shares = np.linspace(0, 1, df - least + 2)
            if len(np.unique(inner := np.quantile(x, shares))) < len(shares):
                inner = np.quantile(np.unique(x), shares)  # Ties, such as many zeros, merge knots.
        return np.unique(np.clip([x.min(), *inner, x.max()], x.min(), x.max())).tolist()

    def matrix(self, columns: Mapping[str, Array], every_category: bool) -> Floats:
        """Return the factor's columns, NaN where a value is missing."""
        x = expression.evaluate(self.argument, columns)
        if self.is_categorical:
            return self._indicators(x)[:, 0 if every_category else 1 :]
        if x.dtype.kind != "f":
            raise InputError(f"the trend's {self.label!r} was fitted on numbers, and is text here.")
        if self.kind == "column":
            return x[:, None]
        if self.kind in ("bs", "cr"):
            return self._spline(x)
        scaled = (x - self.state["centre"]) / self.state["spread"]
        return scaled[:, None] ** np.arange(1, self._degree() + 1)

    def _indicators(self, x: Array) -> Floats:
        categories = np.array(self.state["categories"])
        comparable = (x.dtype.kind == "f") == (categories.dtype.kind == "f")
        marks = (
            x[:, None] == categories if comparable else np.zeros((len(x), len(categories)), bool)
        )
        missing = np.isnan(x) if x.dtype.kind == "f" else x == ""
        unseen = x[~missing & ~marks.any(axis=1)]
        if len(unseen):
            raise InputError(
                f"the trend's {self.label!r} has categories that no observation has: "
                f"{listing(np.unique(unseen))}. "
                f"Set them to NaN, or to one of {listing(categories)}."
            )
        return np.where(missing[:, None], np.nan, marks)

    def _spline(self, x: Floats) -> Floats:
        """Return the spline's columns, held at their end values outside the fitted range."""
        from scipy.interpolate import BSpline, CubicSpline  # Slow to import, and seldom needed.

        knots = np.array(self.state["knots"], dtype=float)
        inside = np.clip(x, knots[0], knots[-1])
        if self.kind == "cr":
            return CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")(inside)
        degree = self._degree()
        coefficients = np.eye(len(knots) + degree - 1)[:, 1:]
        return BSpline(np.pad(knots, degree, mode="edge"), coefficients, degree)(inside)

    def names(self, every_category: bool) -> list[str]:
        """Return the names of the factor's columns."""
        if self.is_categorical:
            kept = self.state["categories"][0 if every_category else 1 :]
            return [
                f"{self.label}[{c:g}]" if isinstance(c, float) else f"{self.label}[{c}]"
                for c in kept
            ]
        if self.kind in ("bs", "cr"):
            count = len(self.state["knots"]) - 1 + (self._degree() - 1 if self.kind == "bs" else 0)
        elif self.kind == "poly":
            count = self._degree()
        else:
            return [self.label]
        return [f"{self.label}[{number + 1}]" for number in range(count)]
