"""Arithmetic on variables, interpreted from its syntax tree."""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from xfrk.core.arrays import Array
from xfrk.errors import InputError, listing

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_UNARY = "abs sqrt exp log log10 log2 log1p sin cos tan tanh radians deg2rad".split()
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "I": (np.positive, 1),
    **{name: (getattr(np, name), 1) for name in _UNARY},
    "minimum": (np.minimum, 2),
    "maximum": (np.maximum, 2),
}
EXPANSIONS = ("bs", "cr", "poly", "center", "scale", "C")


def refusal(text: str) -> InputError:
    """Return the error for text that a trend may not hold."""
    return InputError(
        f"the trend cannot use {text!r}. It may use variables, numbers, arithmetic, "
        f"{listing(FUNCTIONS)}, and as a whole term {listing(EXPANSIONS)}. "
        "Compute anything else as a variable of the dataset."
    )


def called(node: ast.expr) -> str | None:
    """Return the name that a node calls, with or without `np.` before it."""
    if not isinstance(node, ast.Call):
        return None
    match node.func:
        case ast.Name(id=name) | ast.Attribute(value=ast.Name(id="np" | "numpy"), attr=name):
            return name
    return None


def _split(node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
    """Return an inner node's operation and operands, if it is allowed."""
    match node:
        case ast.BinOp(left=a, op=op, right=b) | ast.Compare(left=a, ops=[op], comparators=[b]):
            if type(op) in _OPERATORS:
                return _OPERATORS[type(op)], [a, b]
        case ast.UnaryOp(op=sign, operand=a) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)], [a]
        case ast.Call(args=arguments, keywords=[]) if (name := called(node)) in FUNCTIONS:
            function, count = FUNCTIONS[str(name)]
            if len(arguments) == count:
                return function, arguments
    raise refusal(ast.unparse(node))


def variables(node: ast.expr) -> list[str]:
    """Return the variables that an expression reads, refusing anything but arithmetic."""
    match node:
        case ast.Name(id=name):
            return [name]
        case ast.Constant(value=int() | float()):
            return []
    return [name for operand in _split(node)[1] for name in variables(operand)]


def evaluate(node: ast.expr, columns: Mapping[str, Array]) -> Any:
    """Return an expression's value."""
    match node:
        case ast.Name(id=name):
            return columns[name]
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)  # Python's integers would let 9**9**9 run for ever.
    operation, operands = _split(node)
    values = [evaluate(operand, columns) for operand in operands]
    if any(value.dtype.kind != "f" for value in values):
        raise InputError(f"the trend's {ast.unparse(node)!r} does arithmetic on text. Use C(name).")
    with np.errstate(all="ignore"):
        return np.asarray(operation(*values), dtype=float)
