"""The whitelist of Python's own functions, each with what it does to the interpreter's values."""

import ast
import collections
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from enum import EnumType
from fractions import Fraction
from typing import Any

import numpy as np

from mdpbuild.model import Model
from mdpvalidate.proving.interpreter.arrays import NUMPY, blank_arrays, to_array
from mdpvalidate.proving.interpreter.floats import agreed, exact, held, with_held
from mdpvalidate.proving.interpreter.numbers import (
    Symbol,
    as_in_python,
    calculate,
    concrete,
    extreme,
    from_float,
    is_number,
    of_floats,
    require_number,
    whole_number,
)
from mdpvalidate.proving.interpreter.values import (
    Call,
    Counts,
    Function,
    Members,
    Row,
    Store,
    Table,
)
from mdpvalidate.proving.obstacles import Unfollowed

_LONGEST_RANGE = 100_000

_OF_FLOATS = [
    *(math.exp, math.expm1, math.log, math.log1p, math.log2, math.log10, math.sqrt, math.erf),
    *(math.sin, math.cos, math.tan, math.tanh, math.atan, math.gamma, math.lgamma, math.hypot),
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

    def viewed(items: Any) -> Any:
        """Where numpy has a view we have a copy, so the array must not change any more."""
        if isinstance(items, Row):
            memory.call.freeze(items)
        return items

    def keyed(choose: Callable[..., Any]) -> Callable[..., Any]:
        def chosen(*given: Any, key: Any = None, **named: Any) -> Any:
            if key is not None:
                named["key"] = memory.callable(key)
            elif len(given) == 1:
                given = (_in_any_order(given[0]),)
            if choose is not sorted and key is None:
                given = (list(given[0] if len(given) == 1 else given),)
                if given[0] and all(map(is_number, given[0])):
                    return extreme(choose, *given[0])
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
        reversed: streamed(lambda items: _reversed(viewed(items))),
        map: streamed(lambda function, *lists: map(memory.callable(function), *lists)),
        filter: streamed(lambda test, items: filter(test and memory.callable(test), items)),
        dict: owned(lambda pairs=(), /, **named: Table([*Table(pairs).items(), *named.items()])),
        collections.defaultdict: owned(default_table),
        collections.Counter: owned(lambda: Counts()),
        collections.namedtuple: _named_tuple,
        set: owned(lambda members=(): Members(_in_any_order(members))),
        frozenset: lambda members=(): Members(_in_any_order(members)),
        range: _range,
        abs: _size,
        sum: lambda items, start=0: _folded(ast.Add, items, start, sum),
        math.fsum: lambda items: _folded(ast.Add, items, 0, lambda terms, start: math.fsum(terms)),
        math.prod: lambda items, start=1: _folded(ast.Mult, items, start, math.prod),
        pow: lambda base, exponent: calculate(
            ast.Pow, require_number(base), require_number(exponent)
        ),
        divmod: lambda a, b: tuple(calculate(sign, a, b) for sign in (ast.FloorDiv, ast.Mod)),
        int: lambda value=0: int(value) if type(value) is str else _rounded(int)(value),
        round: _round,
        math.floor: _rounded(math.floor),
        math.ceil: _rounded(math.ceil),
        math.isinf: lambda number: isinstance(require_number(number), float),
        math.isfinite: lambda number: not isinstance(require_number(number), float),
        float: _float,
        Fraction: _fraction,
        functools.partial: partial,
        functools.cache: cached,
        functools.lru_cache: cached,
        operator.itemgetter: lambda index: Function(lambda items: memory.item(items, index)),
        isinstance: _is_instance,
        print: lambda *given, **named: None,
        math.isclose: _is_close,
        functools.reduce: lambda join, *rest: functools.reduce(memory.callable(join), *rest),
        itertools.accumulate: streamed(lambda items: itertools.accumulate(items, _plus)),
        Model.from_functions: Model.from_functions,
        Model.from_rates: Model.from_rates,
    }
    table[math.pow] = lambda base, exponent: calculate(ast.Pow, _float(base), _float(exponent))
    table[math.fabs] = lambda number: _float(_size(number))
    table[np.float64] = _float
    table[np.asarray] = lambda entries: to_array(viewed(entries))
    table |= NUMPY | blank_arrays(memory)
    table |= {each: streamed(each) for each in _ITERATORS}
    table |= {each: functools.partial(of_floats, each) for each in _OF_FLOATS}
    table |= {each: functools.partial(_of_whole_numbers, each) for each in _OF_WHOLE_NUMBERS}
    return {id(function): meaning for function, meaning in table.items()}


def cached_function(memory: Store, function: Callable[..., Any]) -> Function:
    """A cache changes nothing, unless what it has read or kept is changed. So none may be."""

    def call(*given: Any, **named: Any) -> Any:
        memory.has_cache = True
        outer = memory.call
        memory.call = Call(outer)
        try:
            return function(*given, **named)
        finally:
            memory.call = outer

    return Function(call)


def _in_any_order(items: Any) -> Any:
    return items.table if isinstance(items, Members) else items


def _reversed(items: Any) -> Any:
    return reversed(list(items) if isinstance(items, Row | Table) else items)


def _folded(sign: type, items: Iterable[Any], start: Any, function: Callable[..., Any]) -> Any:
    """A sum or a product. Python's own `function` may round less than its single steps do."""
    result = require_number(start)
    numbers = [require_number(item) for item in _in_any_order(items)]
    for number in numbers:
        result = calculate(sign, result, number)
    return as_in_python(result, lambda first, *rest: function(rest, start=first), start, *numbers)


def _size(number: Any) -> Any:
    if isinstance(number, bool):  # One of numpy's would stay a truth value.
        raise Unfollowed("abs of a truth value")
    return abs(require_number(number))


def _plus(left: Any, right: Any) -> Any:
    if isinstance(left, bool) and isinstance(right, bool):  # In numpy, True + True is True.
        raise Unfollowed("accumulate on truth values")
    return calculate(ast.Add, require_number(left), require_number(right))


def _is_close(one: Any, other: Any, rel_tol: Any = Fraction(1, 10**9), abs_tol: Any = 0) -> bool:
    numbers = (one, other, rel_tol, abs_tol)
    if not any(isinstance(each, Symbol) for each in numbers):
        return bool(agreed(_is_known_close, *numbers))
    if isinstance(one, float) or isinstance(other, float):  # An infinity is close only to itself.
        return False
    gap = abs(calculate(ast.Sub, one, other))
    return bool(gap <= abs_tol or gap <= calculate(ast.Mult, rel_tol, max(abs(one), abs(other))))


def _is_known_close(one: Any, other: Any, rel_tol: Any, abs_tol: Any) -> bool:
    return math.isclose(one, other, rel_tol=rel_tol, abs_tol=abs_tol)


def _is_instance(value: Any, kinds: Any) -> bool:
    """Only for classes that no number belongs to, since a symbol has no class of its own."""
    listed = kinds if isinstance(kinds, tuple) else (kinds,)
    are_plain = all(each in (str, tuple, list) or isinstance(each, EnumType) for each in listed)
    may_be_member = isinstance(value, Symbol) and any(issubclass(each, int) for each in listed)
    if not are_plain or may_be_member:
        raise Unfollowed("the function isinstance")
    return isinstance(value, listed)


def _range(*ends: Any) -> range:
    numbers = range(*(whole_number(end, "a range") for end in ends))
    if len(numbers) > _LONGEST_RANGE:
        raise Unfollowed(f"a range of more than {_LONGEST_RANGE:,} numbers")
    return numbers


def _rounded(rounding: Callable[[Any], int]) -> Callable[..., Any]:
    def rounded(number: Any = 0) -> Any:
        if isinstance(number, Symbol) and number.branch.reasoner.is_whole(number.polynomial):
            return number
        return agreed(rounding, concrete(number, "rounding"))

    return rounded


def _round(number: Any, digits: Any = None) -> Any:
    if digits is None:
        return _rounded(round)(number)
    number = concrete(number, "rounding")
    places = whole_number(digits, "a number of digits")
    agreed(lambda each: float(round(each, places)), number)
    return with_held(round(exact(number), places), round(held(number), places))


def _float(value: Any = 0) -> Any:
    if isinstance(value, str):
        return from_float(float(value))
    return as_in_python(require_number(value), float, value)


def _fraction(numerator: Any = 0, denominator: Any = 1) -> Any:
    if isinstance(numerator, str):
        numerator = Fraction(numerator)
    quotient = calculate(ast.Div, require_number(numerator), require_number(denominator))
    return as_in_python(
        quotient, lambda top, bottom: Fraction(top) / bottom, numerator, denominator
    )


def _of_whole_numbers(function: Any, *numbers: Any) -> Any:
    return function(*(whole_number(each, f"a call of {function.__name__}") for each in numbers))


def _named_tuple(name: str, fields: Any, defaults: Any = None) -> type:
    if defaults is not None:
        raise Unfollowed("defaults of a named tuple that is defined in a function")
    return collections.namedtuple(name, fields)
