"""Numbers in the interpreter: ints, fractions, the two infinities, and symbols.

A float is read as it prints, and all arithmetic is exact from then on. `floats.Rounded` keeps
the float too, so that no decision among known numbers differs from Python's.
"""

import ast
import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from mdpvalidate.proving.interpreter.floats import Rounded, agreed, exact, held, with_held
from mdpvalidate.proving.interpreter.forking import Branch
from mdpvalidate.proving.obstacles import Raised, Unfollowed
from mdpvalidate.proving.polynomials import Fact, Polynomial, product

_HIGHEST_POWER = 12
"""Of a symbol. The search for identities could not cope with more."""

_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
}


class Symbol:
    """A number that depends on the state or the parameters. Comparing it forks the `branch`.

    It compares as a number does, so Python's own `min`, `sorted` and `==` on tuples are right.
    """

    def __init__(self, polynomial: Polynomial, branch: Branch) -> None:
        self.polynomial = polynomial
        self.branch = branch

    def _exceeds(self, other: object, sign: int, is_strict: bool) -> Any:
        if not is_number(other):
            return NotImplemented
        if isinstance(other, float):  # An infinity.
            return sign * other < 0
        return self.branch.holds(Fact((self.polynomial - polynomial_of(other)) * sign, is_strict))

    def __ge__(self, other: object) -> Any:
        return self._exceeds(other, 1, is_strict=False)

    def __gt__(self, other: object) -> Any:
        return self._exceeds(other, 1, is_strict=True)

    def __le__(self, other: object) -> Any:
        return self._exceeds(other, -1, is_strict=False)

    def __lt__(self, other: object) -> Any:
        return self._exceeds(other, -1, is_strict=True)

    def __eq__(self, other: object) -> Any:
        if not is_number(other):
            return NotImplemented
        return self >= other and self <= other

    def __bool__(self) -> bool:
        return not self.branch.is_zero(self.polynomial)

    def __hash__(self) -> int:
        raise Unfollowed("the hash of a symbol")

    def __index__(self) -> int:
        return whole_number(self, "an index")

    # These serve conditions on the parameters, which `ranges.evaluate` works out.
    def __add__(self, other: Any) -> Any:
        return calculate(ast.Add, self, other)

    def __sub__(self, other: Any) -> Any:
        return calculate(ast.Sub, self, other)

    def __rsub__(self, other: Any) -> Any:
        return calculate(ast.Sub, other, self)

    def __mul__(self, other: Any) -> Any:
        return calculate(ast.Mult, self, other)

    def __truediv__(self, other: Any) -> Any:
        return calculate(ast.Div, self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return calculate(ast.Div, other, self)

    def __pow__(self, other: Any) -> Any:
        return calculate(ast.Pow, self, other)

    def __neg__(self) -> Any:
        return self * -1

    def __abs__(self) -> Any:
        return self if self >= 0 else -self

    __radd__ = __add__
    __rmul__ = __mul__


def is_number(value: object) -> bool:
    return isinstance(value, int | Fraction | float | Symbol)


def require_number(value: Any) -> Any:
    if not is_number(value):
        raise Unfollowed("a function of numbers that is given something else")
    return value


def from_float(value: float) -> Fraction | float:
    if math.isnan(value):
        raise Unfollowed("nan")
    number = float(value)
    return number if math.isinf(number) else with_held(Fraction(repr(number)), number)


def to_number(polynomial: Polynomial, branch: Branch) -> Any:
    if polynomial.names:
        return Symbol(polynomial, branch)
    branch.has_lost_types = True
    return polynomial.constant


def as_in_python(result: Any, function: Callable[..., Any], *operands: Any) -> Any:
    """The exact `result` of a function, with what plain Python gets if all operands are known."""
    if any(isinstance(each, Symbol) for each in operands):
        return result
    return with_held(result, function(*map(held, operands)))


def extreme(choose: Callable[..., Any], *numbers: Any) -> Any:
    """`min` or `max`. Which of two tied numbers it picks does not matter."""
    if any(isinstance(each, Symbol) for each in numbers):
        return choose(numbers)
    return with_held(choose(map(exact, numbers)), choose(map(held, numbers)))


def polynomial_of(value: object) -> Polynomial:
    if isinstance(value, Symbol):
        return value.polynomial
    if isinstance(value, int):
        return Polynomial({(): int(value)})
    if isinstance(value, Fraction):
        return Polynomial({(): exact(value)})
    if isinstance(value, float):
        raise Unfollowed("arithmetic with an infinite number")
    raise Unfollowed(f"a {type(value).__name__} in the place of a number")


def concrete(value: Any, use: str) -> Any:
    """A number that is no symbol. For a bounded symbol, each of its values gets a branch."""
    if isinstance(value, Symbol):
        return value.branch.number(value.polynomial, use)
    if not is_number(value):
        raise Unfollowed(f"{use} that is no number")
    return value


def whole_number(value: Any, use: str) -> int:
    number = concrete(value, use)
    if number != int(number):
        raise Unfollowed(f"{use} that is not whole")
    return int(number)


def of_floats(function: Any, *numbers: Any) -> Any:
    """A function such as `math.exp`. Its result is a float, which is read as it prints."""
    use = f"a call of {function.__name__}"
    return from_float(function(*(float(concrete(each, use)) for each in numbers)))


def calculate(sign: type, left: Any, right: Any) -> Any:
    """The result of an arithmetic operator, which is given by its class in `ast`."""
    result = _exact_result(sign, exact(left), exact(right))
    if symbols := [each for each in (left, right) if isinstance(each, Symbol)]:
        symbols[0].branch.has_lost_types |= not isinstance(result, Symbol)
        return result
    if sign in (ast.FloorDiv, ast.Mod) and Rounded in (type(left), type(right)):
        agreed(operator.floordiv, left, right)
    return as_in_python(result, _OPERATORS[sign], left, right)


def _exact_result(sign: type, left: Any, right: Any) -> Any:
    if sign is ast.Pow:
        return _power(left, right)
    if sign is ast.Div:
        return _quotient(left, right)
    if sign not in _OPERATORS:
        raise Unfollowed("the operator @")
    symbols = [each for each in (left, right) if isinstance(each, Symbol)]
    if symbols and sign in (ast.Add, ast.Sub, ast.Mult):
        result = _OPERATORS[sign](polynomial_of(left), polynomial_of(right))
        return to_number(result, symbols[0].branch)
    use = "a remainder, a rounded quotient or an operation on bits"
    result = _OPERATORS[sign](concrete(left, use), concrete(right, use))
    return from_float(result) if isinstance(result, float) else result


def _quotient(left: Any, right: Any) -> Any:
    if isinstance(right, Symbol):
        inverse = to_number(right.branch.reciprocal(right.polynomial), right.branch)
    elif right == 0:
        raise Raised("ZeroDivisionError")
    else:
        inverse = Fraction(0) if isinstance(right, float) else Fraction(1) / right
    return _exact_result(ast.Mult, left, inverse)


def _power(base: Any, exponent: Any) -> Any:
    exponent = concrete(exponent, "an exponent")
    if isinstance(exponent, float) or exponent.denominator != 1:
        return from_float(math.pow(concrete(base, "a root"), exponent))
    if exponent < 0:
        return _quotient(1, _power(base, -exponent))
    if exponent == 0:  # For an infinity Python gives a float, which here would count as infinite.
        return 1
    if not isinstance(base, Symbol):
        return base ** int(exponent)
    if exponent > _HIGHEST_POWER:
        raise Unfollowed(f"a power of {base.polynomial} above {_HIGHEST_POWER}")
    return to_number(product([base.polynomial] * int(exponent)), base.branch)
