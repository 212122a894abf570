"""The whitelist of Python's own functions, each with what it does to the interpreter's values."""

import ast
import collections
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from mdpbuild.model import Model
from mdpvalidate.proving.interpreter.numbers import (
    Symbol,
    calculate,
    concrete,
    from_float,
    is_number,
    whole_number,
)
from mdpvalidate.proving.interpreter.values import Call, Function, Members, Row, Store, Table
from mdpvalidate.proving.obstacles import Unfollowed

_LONGEST_RANGE = 100_000

_OF_FLOATS = [
    *(math.exp, math.expm1, math.log, math.log1p, math.log2, math.log10, math.sqrt, math.erf),
    *(math.sin, math.cos, math.tan, math.tanh, math.atan, math.gamma, math.lgamma, math.hypot),
    *(np.exp, np.log, np.sqrt),
]
_OF_WHOLE_NUMBERS = [math.comb, math.perm, math.factorial, math.gcd, math.isqrt]
_ITERATORS = [
    *(zip, enumerate, itertools.product, itertools.chain, itertools.pairwise),
    *(itertools.combinations, itertools.combinations_with_replacement, itertools.permutations),
]


def library(memory: Store) -> dict[int, Callable[..., Any]]:
    """What to call in place of each function or class, by its id."""

    def owned(make: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *given, **named: memory.call.own(make(*given, **named))

    def streamed(make: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *given, **named: memory.stream(make(*given, **named))

    def keyed(choose: Callable[..., Any]) -> Callable[..., Any]:
        def chosen(*given: Any, key: Any = None, **named: Any) -> Any:
            if key is not None:
                named["key"] = memory.callable(key)
            elif len(given) == 1:
                given = (_in_any_order(given[0]),)
            return choose(*given, **named)

        return chosen

    def cached(function: Any = None, maxsize: Any = None, typed: Any = None) -> Function:
        if isinstance(function, Function):
            return cached_function(memory, function)
        return Function(cached)

    def partial(function: Any, /, *given: Any, **named: Any) -> Function:
        return Function(functools.partial(memory.callable(function), *given, **named))

    def default_table(default: Any = None, pairs: Any = ()) -> Table:
        return Table(pairs, None if default is None else memory.callable(default))

    table: dict[Any, Callable[..., Any]] = {
        # These only compare, count, or go through what they are given.
        len: len,
        bool: bool,
        tuple: tuple,
        any: any,
        all: all,
        next: next,
        list: owned(list),
        sorted: owned(keyed(sorted)),
        min: keyed(min),
        max: keyed(max),
        iter: streamed(lambda items: items),
        reversed: streamed(_reversed),
        map: streamed(lambda function, *lists: map(memory.callable(function), *lists)),
        filter: streamed(lambda test, items: filter(test and memory.callable(test), items)),
        dict: owned(lambda pairs=(), /, **named: Table([*Table(pairs).items(), *named.items()])),
        collections.defaultdict: owned(default_table),
        collections.namedtuple: _named_tuple,
        set: owned(lambda members=(): Members(_in_any_order(members))),
        frozenset: lambda members=(): Members(_in_any_order(members)),
        range: _range,
        abs: lambda number: abs(_number(number)),
        sum: lambda items, start=0: _folded(ast.Add, items, start),
        math.fsum: lambda items: _folded(ast.Add, items, 0),
        math.prod: lambda items, start=1: _folded(ast.Mult, items, start),
        pow: lambda base, exponent: calculate(ast.Pow, _number(base), _number(exponent)),
        divmod: lambda a, b: tuple(calculate(sign, a, b) for sign in (ast.FloorDiv, ast.Mod)),
        int: _rounded(int),
        round: _round,
        math.floor: _rounded(math.floor),
        math.ceil: _rounded(math.ceil),
        math.isinf: lambda number: isinstance(_number(number), float),
        math.isfinite: lambda number: not isinstance(_number(number), float),
        float: _float,
        Fraction: _fraction,
        functools.partial: partial,
        functools.cache: cached,
        functools.lru_cache: cached,
        operator.itemgetter: lambda index: Function(lambda items: memory.item(items, index)),
        np.maximum: lambda one, other: max(_number(one), _number(other)),
        np.minimum: lambda one, other: min(_number(one), _number(other)),
        np.clip: lambda number, low, high: min(max(_number(number), _number(low)), _number(high)),
        np.dot: _dot,
        np.array: _array,
        Model.from_functions: Model.from_functions,
        Model.from_rates: Model.from_rates,
    }
    table[math.pow] = table[pow]
    table[math.fabs] = table[np.abs] = table[abs]
    table[np.float64] = _float
    table |= {each: streamed(each) for each in _ITERATORS}
    table |= {each: functools.partial(_of_floats, each) for each in _OF_FLOATS}
    table |= {each: functools.partial(_of_whole_numbers, each) for each in _OF_WHOLE_NUMBERS}
    return {id(function): meaning for function, meaning in table.items()}


def cached_function(memory: Store, function: Callable[..., Any]) -> Function:
    """A cache changes nothing, unless a result that it keeps is changed. So none may be."""

    def call(*given: Any, **named: Any) -> Any:
        outer = memory.call
        memory.call = Call()
        try:
            return function(*given, **named)
        finally:
            memory.call = outer

    return Function(call)


def _number(value: Any) -> Any:
    if not is_number(value):
        raise Unfollowed("a function of numbers that is given something else")
    return value


def _in_any_order(items: Any) -> Any:
    return items.table if isinstance(items, Members) else items


def _reversed(items: Any) -> Any:
    return reversed(list(items) if isinstance(items, Row | Table) else items)


def _folded(sign: type, items: Iterable[Any], start: Any) -> Any:
    result = _number(start)
    for item in _in_any_order(items):
        result = calculate(sign, result, _number(item))
    return result


def _dot(left: Any, right: Any) -> Any:
    pairs = zip(left, right, strict=True)
    return _folded(ast.Add, (calculate(ast.Mult, _number(a), _number(b)) for a, b in pairs), 0)


def _array(entries: Any) -> Any:
    if isinstance(entries, tuple | list | range | Row):
        return Row(map(_array, entries))
    if isinstance(entries, bool):  # In numpy, True + True is True.
        raise Unfollowed("an array of truth values")
    return _number(entries)


def _range(*ends: Any) -> range:
    numbers = range(*(whole_number(end, "a range") for end in ends))
    if len(numbers) > _LONGEST_RANGE:
        raise Unfollowed(f"a range of more than {_LONGEST_RANGE:,} numbers")
    return numbers


def _rounded(rounding: Callable[[Any], int]) -> Callable[..., Any]:
    def rounded(number: Any = 0) -> Any:
        if isinstance(number, Symbol) and number.branch.reasoner.is_whole(number.polynomial):
            return number
        return rounding(concrete(number, "rounding"))

    return rounded


def _round(number: Any, digits: Any = None) -> Any:
    if digits is None:
        return _rounded(round)(number)
    return round(concrete(number, "rounding"), whole_number(digits, "a number of digits"))


def _float(value: Any = 0) -> Any:
    if isinstance(value, str):
        return from_float(float(value))
    return Fraction(value) if isinstance(value, int) else _number(value)


def _fraction(numerator: Any = 0, denominator: Any = 1) -> Any:
    if isinstance(numerator, str):
        numerator = Fraction(numerator)
    return calculate(ast.Div, _number(numerator), _number(denominator))


def _of_floats(function: Any, *numbers: Any) -> Any:
    use = f"a call of {function.__name__}"
    with np.errstate(all="ignore"):
        return from_float(function(*(float(concrete(each, use)) for each in numbers)))


def _of_whole_numbers(function: Any, *numbers: Any) -> Any:
    return function(*(whole_number(each, f"a call of {function.__name__}") for each in numbers))


def _named_tuple(name: str, fields: Any, defaults: Any = None) -> type:
    if defaults is not None:
        raise Unfollowed("defaults of a named tuple that is defined in a function")
    return collections.namedtuple(name, fields)
