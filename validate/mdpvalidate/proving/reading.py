"""The texts of `--lemma` and `--domain`, as polynomials."""

import ast
import itertools
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError
from mdpbuild.model import Ranges, column_of
from mdpbuild.problems.ranges import fixed_value
from mdpvalidate.proving.certificates import Offset
from mdpvalidate.proving.polynomials import ZERO, Polynomial, product, to_polynomial, unknown
from mdpvalidate.proving.symbolic import Interval
from mdpvalidate.proving.unknowns import Unknowns

_LONGEST_TEXT = 500
_HIGHEST_POWER = 6
_FURTHEST = 8
"""The most steps from x to a point of a lemma."""

Lemma = tuple[dict[Offset, Polynomial], Polynomial]
"""The coefficient of the value at each offset from x, and a constant. They sum to 0 or more."""


def to_lemmas(text: str, unknowns: Unknowns) -> list[Lemma]:
    """One lemma for each link of a chain, as in `0 <= V(n + 1) - V(n) <= price`."""
    try:
        tree = _parsed(text)
        if not isinstance(tree, ast.Compare) or not set(map(type, tree.ops)) <= {ast.GtE, ast.LtE}:
            raise InputError('write one inequality with >= or <=, as in "V(n+1) - V(n) <= 5"')
        links = zip(tree.ops, itertools.pairwise([tree.left, *tree.comparators]), strict=True)
        return [
            _lemma(*(sides if isinstance(sign, ast.GtE) else sides[::-1]), unknowns)
            for sign, sides in links
        ]
    except InputError as error:
        raise error.at(f"--lemma {text!s:.80}") from None


def _lemma(larger: ast.expr, smaller: ast.expr, unknowns: Unknowns) -> Lemma:
    reader = _Reader(unknowns)
    side = reader.read(larger) - reader.read(smaller)
    constant = side.substitute(dict.fromkeys(reader.offsets, 0))
    coefficients = {}
    for name, offset in reader.offsets.items():
        alone = {other: int(other == name) for other in reader.offsets}
        if coefficient := side.substitute(alone) - constant:
            coefficients[offset] = coefficient
    is_linear = all(sum(name in reader.offsets for name in each) <= 1 for each in side.terms)
    if not coefficients or not is_linear:
        raise InputError("it must be linear in the values, and have at least one V(...)")
    return coefficients, constant


def to_intervals(given: Ranges | None, unknowns: Unknowns) -> dict[str, Interval]:
    """The intervals of `--domain`, by their variables. That of a mode has all its numbers."""
    if isinstance(given, str) or not isinstance(given or (), Iterable):
        raise InputError('domain must be a mapping, as in {"n": (0, "room")}')
    intervals = {
        name: Interval(name, ZERO, to_polynomial(len(names) - 1))
        for name, names in unknowns.mode_names.items()
    }
    for name, ends in given.items() if isinstance(given, Mapping) else given or ():
        try:
            column_of(name, unknowns.variables)
            if name in unknowns.mode_names:
                raise InputError("its values are no whole numbers, so it takes no range")
            parts = ends.split(":") if isinstance(ends, str) else ends
            if not isinstance(parts, tuple | list) or len(parts) != 2 or name in intervals:
                raise InputError("give one LOW:HIGH, as in 0:room. An end may be left out.")
            low, high = (_end(part, unknowns) for part in parts)
            width = ZERO if low is None or high is None else high - low
            if not width.names and width.constant < 0:
                raise InputError("its low end is above its high end")
            intervals[name] = Interval(name, low, high)
        except InputError as error:
            raise error.at(f"--domain {name}") from None
    return intervals


def _end(given: Any, unknowns: Unknowns) -> Polynomial | None:
    if given is None or str(given).strip().lstrip("+-") in ("", "inf"):
        return None
    end = _Reader(unknowns).read(_parsed(str(given)))
    is_whole = all(value.denominator == 1 for value in end.terms.values())
    if not is_whole or not end.names <= unknowns.whole.difference(unknowns.variables):
        raise InputError(
            f"{end} must be a whole number, or a sum of parameters with ranges such as 1::1"
        )
    return end


def _parsed(text: str) -> ast.expr:
    if not isinstance(text, str) or len(text) > _LONGEST_TEXT:
        raise InputError(f"it must be a text of at most {_LONGEST_TEXT} characters")
    try:
        return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError("it cannot be read. Write it as in Python, with * for a product") from None


class _Reader:
    """Each V(...) becomes an unknown, whose offset from x is noted in `offsets`."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self.offsets: dict[str, Offset] = {}

    def read(self, node: ast.expr) -> Polynomial:
        match node:
            case ast.Constant(value=int() | float() as number):
                return to_polynomial(to_fraction(number))
            case ast.Name(id=name) if name in self._unknowns.variables:
                return unknown(name)
            case ast.Name(id=name) if not isinstance(value := self._parameter(name), tuple):
                return to_polynomial(value)
            case ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=int(place))):
                entries = self._parameter(name)
                is_entry = isinstance(entries, tuple) and place < len(entries)
                if is_entry and not isinstance(entries[place], tuple):
                    return to_polynomial(entries[place])
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -self.read(operand)
            case ast.BinOp(left=left, op=ast.Add(), right=right):
                return self.read(left) + self.read(right)
            case ast.BinOp(left=left, op=ast.Sub(), right=right):
                return self.read(left) - self.read(right)
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return self.read(left) * self.read(right)
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                divisor = self.read(right)
                if divisor.names or divisor == ZERO:
                    raise InputError(f"multiply both sides by {ast.unparse(right):.40} instead")
                return self.read(left) * (Fraction(1) / divisor.constant)
            case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int(power))):
                base = self.read(left)
                if max(base.degree, 1) * power <= _HIGHEST_POWER and "**" not in ast.unparse(left):
                    return product([base] * power)
            case ast.Call(func=ast.Name(id="V"), args=entries, keywords=[]):
                return self._value(entries)
        raise InputError(
            f"{ast.unparse(node):.60} is not allowed. Use numbers, names, V(...), + - * / and "
            "small powers."
        )

    def _parameter(self, name: str) -> Any:
        problem = self._unknowns.problem
        key = problem.key(name)
        expressions = self._unknowns.expressions()
        return expressions[key] if key in expressions else fixed_value(problem, key)

    def _value(self, entries: list[ast.expr]) -> Polynomial:
        variables = self._unknowns.variables
        steps = [self.read(each) - unknown(x) for each, x in zip(entries, variables, strict=False)]
        is_near = all(
            not step.names and step.constant in range(-_FURTHEST, _FURTHEST + 1) for step in steps
        )
        if len(entries) != len(variables) or not is_near:
            raise InputError(
                f"each value must be V({', '.join(variables)}), with at most {_FURTHEST} added to "
                "or taken from each variable"
            )
        offset = tuple(int(step.constant) for step in steps)
        self.offsets[f"V{offset}"] = offset
        return unknown(f"V{offset}")
