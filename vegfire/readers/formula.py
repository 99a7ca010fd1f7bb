"""Formulas in x, y and t, parsed against a short list of operations and never evaluated as Python."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from vegfire.errors import InputError
from vegfire.readers.text import nearest, point_label, quoted

MAX_FORMULA_LENGTH = 10_000
MAX_FORMULA_DEPTH = 50

NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"{NUMBER}|\w+|\*\*|[<>=!]=|\S")
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "\u2264": "<=", "\u2265": ">=", "\u03c0": "pi"}
)
_POINTS_PER_BLOCK = 16_384


def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Only the chosen branch need be defined; an undefined condition stays undefined."""
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, if_true, if_false))


_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "sin": (np.sin, 1),
    "cos": (np.cos, 1),
    "tan": (np.tan, 1),
    "atan": (np.arctan, 1),
    "sinh": (np.sinh, 1),
    "cosh": (np.cosh, 1),
    "tanh": (np.tanh, 1),
    "exp": (np.exp, 1),
    "log": (np.log, 1),
    "log10": (np.log10, 1),
    "sqrt": (np.sqrt, 1),
    "abs": (np.abs, 1),
    "floor": (np.floor, 1),
    "atan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (_where, 3),
}
_OPERATIONS: dict[str, tuple[Callable[..., Any], int]] = _FUNCTIONS | {
    "+": (np.add, 2),
    "-": (np.subtract, 2),
    "*": (np.multiply, 2),
    "/": (np.divide, 2),
    "**": (np.power, 2),
    "negate": (np.negative, 1),
    "not": (lambda a: _where(a, 0.0, 1.0), 1),
    "and": (lambda a, b: _where(a, _where(b, 1.0, 0.0), 0.0), 2),
    "or": (lambda a, b: _where(a, 1.0, _where(b, 1.0, 0.0)), 2),
}
_COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(8)
_PRECEDENCE = {"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "**": _POWER}
_PRECEDENCE |= dict.fromkeys(_COMPARISONS, _COMPARISON)

# One step of a formula in postfix order: a number, a coordinate or an operation, or a chain of comparisons.
_Step = float | str | tuple[str, ...]


@dataclass(frozen=True)
class Formula:
    """A function of position such as `20 + 0.3*x`. Construction refuses text that is not a formula."""

    text: str
    variables: frozenset[str] = field(init=False, repr=False, compare=False)
    _steps: tuple[_Step, ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        steps = _Parser(self.text).parse()
        object.__setattr__(self, "_steps", steps)
        object.__setattr__(self, "variables", frozenset(name for name in "xyt" if name in steps))

    def at(self, points: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
        """The values, of shape (n,), at points of shape (n, dim), each at its own time."""
        points = np.asarray(points, dtype=float)
        if "t" in self.variables and times is None:
            raise InputError(f"formula {quoted(self.text)} uses t, but only a parameter can vary in time")
        if "y" in self.variables and points.shape[1] < 2:
            raise InputError(f"formula {quoted(self.text)} uses y, but the domain is one-dimensional")
        values = np.empty(len(points))
        with np.errstate(all="ignore"):
            for first in range(0, len(points), _POINTS_PER_BLOCK):
                block = slice(first, first + _POINTS_PER_BLOCK)
                values[block] = self._evaluate(points[block], None if times is None else times[block])
        finite = np.isfinite(values)
        if not finite.all():
            bad = np.argmin(finite)
            where = [point_label(points[bad])] if self.variables - {"t"} else []
            where += [f"t = {times[bad]:.6g}"] if times is not None and "t" in self.variables else []
            place = f" at {', '.join(where)}" if where else ""
            raise InputError(f"formula {quoted(self.text)} is not finite{place}: it gives {values[bad]}")
        return values

    def _evaluate(self, points: np.ndarray, times: np.ndarray | None) -> Any:
        stack: list[Any] = []
        for step in self._steps:
            if isinstance(step, float):
                stack.append(np.float64(step))
            elif isinstance(step, tuple):
                stack[-len(step) - 1 :] = [_compare(step, stack[-len(step) - 1 :])]
            elif step == "t":
                stack.append(times)
            elif step in ("x", "y"):
                stack.append(points[:, "xy".index(step)])
            else:
                operation, arity = _OPERATIONS[step]
                stack[-arity:] = [operation(*stack[-arity:])]
        return stack.pop()


def _compare(signs: tuple[str, ...], operands: list[Any]) -> Any:
    result: Any = np.float64(1.0)
    for sign, left, right in zip(signs, operands, operands[1:], strict=False):
        holds = np.where(np.isnan(left) | np.isnan(right), np.nan, _COMPARISONS[sign](left, right))
        result = _where(result, holds, 0.0)
    return result


class _Parser:
    """Precedence climbing, with the precedences of Python."""

    def __init__(self, text: str) -> None:
        self.text = text
        if len(text) > MAX_FORMULA_LENGTH:
            self.refuse(f"it has {len(text):,} characters; the limit is {MAX_FORMULA_LENGTH:,}")
        tokens = _TOKEN.findall(text.translate(_TYPOGRAPHY).lower().replace("^", "**"))
        self.pending: list[str] = ["", *reversed(tokens)]  # the next token is last; "" marks the end
        self.steps: list[_Step] = []

    def parse(self) -> tuple[_Step, ...]:
        if not self.pending[-1]:
            self.refuse("it is empty")
        self.expression(_OR, 0)
        self.expect("")
        return tuple(self.steps)

    def expression(self, weakest: int, depth: int) -> None:
        if depth > MAX_FORMULA_DEPTH:
            self.refuse(f"it is nested more than {MAX_FORMULA_DEPTH} levels deep")
        self.operand(depth + 1)
        while (precedence := _PRECEDENCE.get(self.pending[-1], -1)) >= weakest:
            if precedence == _COMPARISON:
                signs = []
                while self.pending[-1] in _COMPARISONS:
                    signs.append(self.pending.pop())
                    self.expression(_SUM, depth + 1)
                self.steps.append(tuple(signs))
            else:
                operator = self.pending.pop()
                self.expression(_POWER if precedence == _POWER else precedence + 1, depth + 1)
                self.steps.append(operator)

    def operand(self, depth: int) -> None:
        token = self.pending.pop()
        if token == "(":
            self.expression(_OR, depth)
            self.expect(")")
        elif token in ("+", "-"):
            self.expression(_SIGN, depth)
            if token == "-":
                self.steps.append("negate")
        elif token == "not":
            self.expression(_NOT, depth)
            self.steps.append(token)
        elif token in ("x", "y", "t"):
            self.steps.append(token)
        elif token == "pi":
            self.steps.append(math.pi)
        elif token in _FUNCTIONS:
            self.call(token, depth)
        elif re.fullmatch(NUMBER, token):
            if math.isinf(float(token)):
                self.refuse(f"the number {quoted(token)} is too large")
            self.steps.append(float(token))
        elif token.isidentifier() and token not in _PRECEDENCE:
            near = "log" if token == "ln" else nearest(token, [*_FUNCTIONS, "pi"])
            hint = f"did you mean {near}?" if near else f"a formula may use x, y, t, pi, {', '.join(_FUNCTIONS)}"
            self.refuse(f"unknown name {quoted(token)}; {hint}")
        else:
            self.refuse(f"expected a value before {quoted(token)}" if token else "it ends where a value should follow")

    def call(self, name: str, depth: int) -> None:
        if self.pending.pop() != "(":
            self.refuse(f"{name} needs brackets, as in {name}(...)")
        any_number = name in ("min", "max")
        self.expression(_OR, depth)
        count = 1
        while self.pending[-1] == ",":
            self.pending.pop()
            self.expression(_OR, depth)
            count += 1
        self.expect(")")
        arity = _FUNCTIONS[name][1]
        if count < arity or (count > arity and not any_number):
            wanted = f"{'at least ' if any_number else ''}{arity} argument{'s' if arity > 1 else ''}"
            self.refuse(f"{name} takes {wanted}, not {count}")
        self.steps += [name] * (count - arity + 1)

    def expect(self, wanted: str) -> None:
        token = self.pending.pop()
        if token == wanted:
            return
        if not token:
            self.refuse("a closing bracket is missing")
        hint = {",": "; write decimals with a point", "=": "; compare with ==", "&": "; write and", "|": "; write or"}
        if token == "(" or token[0].isalnum():
            hint[token] = "; is an operator such as * missing before it?"
        self.refuse(f"unexpected {quoted(token)}{hint.get(token, '')}")

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"formula {quoted(self.text)}: {cause}")
