"""The little of numpy and of scipy's distributions that models of plain functions use."""

import ast
import functools
import itertools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from mdpvalidate.proving.interpreter.floats import Rounded, held, with_held
from mdpvalidate.proving.interpreter.numbers import (
    Symbol,
    as_in_python,
    calculate,
    concrete,
    extreme,
    from_float,
    of_floats,
    require_number,
    whole_number,
)
from mdpvalidate.proving.interpreter.values import Function, Row, Store
from mdpvalidate.proving.obstacles import Unfollowed

_OF_DISTRIBUTIONS = ("pmf", "pdf", "cdf", "sf")
_MOST_ENTRIES = 100_000
_ADD = functools.partial(calculate, ast.Add)


def to_array(entries: Any) -> Any:
    """What `np.array` gives, except that a single number stays one."""
    if isinstance(entries, tuple | list | range | Row):
        return Row(map(to_array, entries))
    if isinstance(entries, bool):  # In numpy, True + True is True.
        raise Unfollowed("an array of truth values")
    return require_number(entries)


def entrywise(function: Callable[..., Any], *given: Any) -> Any:
    """A function of numbers, on vectors of one length and single numbers."""
    operands = [to_array(each) for each in given]
    rows = [each for each in operands if isinstance(each, Row)]
    if not rows:
        return function(*operands)
    columns = [each if isinstance(each, Row) else [each] * len(rows[0]) for each in operands]
    return Row(function(*map(require_number, entries)) for entries in zip(*columns, strict=True))


def array_operation(sign: type, left: Any, right: Any) -> Any:
    if sign is ast.MatMult:
        return _dot(left, right)
    if sign not in (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow):
        raise Unfollowed("this operator on an array")
    if sign is ast.Pow:
        has_one_exponent = not isinstance(to_array(right), Row)
        return entrywise(functools.partial(_power, has_one_exponent), left, right)
    return entrywise(lambda *numbers: within_64_bits(calculate(sign, *numbers)), left, right)


def _power(has_one_exponent: bool, base: Any, exponent: Any) -> Any:
    """An entry of an array's power, whose last digit numpy may round unlike Python."""
    power = within_64_bits(calculate(ast.Pow, base, exponent))
    if not isinstance(power, Rounded) or Symbol in (type(base), type(exponent)):
        return power
    if not isinstance(held(power), float):
        return power
    # numpy takes short cuts for a single exponent, such as a root for 0.5.
    exponents = float(exponent) if has_one_exponent else np.full(2, float(exponent))
    return with_held(power, (np.full(2, float(base)) ** exponents)[0])


def within_64_bits(number: Any) -> Any:
    """numpy's whole numbers wrap around beyond that."""
    if type(number) is int and not -(2**63) <= number < 2**63:
        raise Unfollowed("a whole number of over 64 bits beside numpy. Use a float")
    return number


def array_sum(entries: Any) -> Any:
    numbers = list(map(require_number, to_array(entries)))
    total = within_64_bits(functools.reduce(_ADD, numbers, 0))
    return as_in_python(total, lambda *terms: _plain(np.sum(terms)), *numbers)


def _plain(number: Any) -> Any:
    return number.item() if isinstance(number, np.generic) else number


def _dot(left: Any, right: Any) -> Any:
    if len(left) != len(right):
        raise Unfollowed("a product of arrays of different lengths")
    total = array_sum(array_operation(ast.Mult, left, right))
    size = len(left)  # numpy adds the products in an order of its own.
    return as_in_python(
        total, lambda *both: _plain(np.dot(both[:size], both[size:])), *left, *right
    )


def _clipped(number: Any, low: Any, high: Any) -> Any:
    return extreme(min, extreme(max, number, low), high)


def _of_arrays(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    def call(*given: Any) -> Any:
        if len(given) != count:  # To numpy, one more argument is where the result goes.
            raise Unfollowed("a numpy function with these arguments")
        return entrywise(function, *given)

    return call


def _of_numpy(function: np.ufunc) -> Callable[..., Any]:
    """numpy's own function, whose last digit may differ from that of its namesake in `math`."""

    def call(number: Any) -> Any:
        with np.errstate(all="ignore"):
            return of_floats(function, number)

    return _of_arrays(call, 1)


def blank_arrays(memory: Store) -> dict[Any, Callable[..., Row]]:
    """`np.zeros` and its like. The call that makes such an array of floats may fill it in."""

    def made(entry: Callable[..., int], shape: Any, dtype: Any) -> Row:
        if dtype is not int and dtype is not float:
            raise Unfollowed("an array of another type than int or float")
        given = shape if isinstance(shape, tuple | list) else [shape]
        lengths = [whole_number(each, "a length") for each in given]
        if min(lengths) < 1 or math.prod(lengths) > _MOST_ENTRIES:
            raise Unfollowed(f"an array of the shape {tuple(lengths)}")

        def part(index: tuple[int, ...]) -> Any:
            if len(index) == len(lengths):
                return entry(*index)
            row = Row(part((*index, place)) for place in range(lengths[len(index)]))
            # An array of ints would round what is put in it.
            return memory.call.own(row) if dtype is float else row

        return part(())

    def identity(size: Any, *, dtype: Any = float) -> Row:
        return made(lambda row, column: int(row == column), (size, size), dtype)

    return {
        np.zeros: lambda shape, dtype=float: made(lambda *index: 0, shape, dtype),
        np.ones: lambda shape, dtype=float: made(lambda *index: 1, shape, dtype),
        np.eye: identity,
        np.identity: identity,
    }


def to_list(entries: Any, memory: Store) -> Any:
    if not isinstance(entries, Row):
        return entries
    return memory.call.own([to_list(each, memory) for each in entries])


def shape_of(entries: Any) -> tuple[int, ...]:
    return (len(entries), *shape_of(entries[0])) if isinstance(entries, Row) else ()


def _cumulative(entries: Any) -> Row:
    numbers = map(require_number, to_array(entries))
    return Row(map(within_64_bits, itertools.accumulate(numbers, _ADD)))


def _spaced(start: Any, stop: Any, num: Any = 50) -> Row:
    """Those floats that numpy itself gives, each read as it prints."""
    ends = [float(concrete(each, "a call of linspace")) for each in (start, stop)]
    count = whole_number(num, "a length")
    if count > _MOST_ENTRIES:
        raise Unfollowed(f"an array of the shape {(count,)}")
    return Row(map(from_float, np.linspace(ends[0], ends[1], count)))


NUMPY: dict[Any, Callable[..., Any]] = {
    np.array: to_array,
    np.arange: lambda *ends: Row(range(*(whole_number(end, "a range") for end in ends))),
    np.linspace: _spaced,
    np.cumsum: _cumulative,
    np.sum: array_sum,
    np.dot: _dot,
    np.abs: _of_arrays(abs, 1),
    np.maximum: _of_arrays(functools.partial(extreme, max), 2),
    np.minimum: _of_arrays(functools.partial(extreme, min), 2),
    np.clip: _of_arrays(_clipped, 3),
    np.exp: _of_numpy(np.exp),
    np.log: _of_numpy(np.log),
    np.sqrt: _of_numpy(np.sqrt),
}


def is_distribution(value: Any) -> bool:
    """Whether it is one of scipy's own, such as `poisson`."""
    stats = sys.modules.get("scipy.stats")
    if stats is None or not isinstance(value, stats.rv_discrete | stats.rv_continuous):
        return False
    return getattr(stats, str(value.name), None) is value


def _binomial(successes: Any, trials: Any, chance: Any) -> Any:
    """The binomial probability, which is a polynomial in the chance."""
    successes = whole_number(successes, "a call of pmf")
    trials = whole_number(trials, "a call of pmf")
    if trials < 0 or not 0 <= chance <= 1:
        raise Unfollowed("nan")
    if not 0 <= successes <= trials:
        return 0
    return chance**successes * (1 - chance) ** (trials - successes) * math.comb(trials, successes)


def distribution_methods(distribution: Any) -> dict[str, Function]:
    """Those that draw nothing, for arguments that are numbers."""

    def call(name: str, *given: Any, **named: Any) -> Any:
        def at(*numbers: Any) -> Any:
            floats = [float(concrete(each, f"a call of {name}")) for each in numbers]
            keywords = dict(zip(named, floats[len(given) :], strict=True))
            return from_float(getattr(distribution, name)(*floats[: len(given)], **keywords))

        is_binomial = (distribution.name, name, len(given)) == ("binom", "pmf", 3)
        if is_binomial and not named and isinstance(given[2], Symbol):
            return entrywise(_binomial, *given)
        return entrywise(at, *given, *named.values())

    return {name: Function(functools.partial(call, name)) for name in _OF_DISTRIBUTIONS}
