"""`--range` and `--assume`: the region of parameter settings that a search or a proof is about."""

import ast
import inspect
import math
import numbers
import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from mdpbuild._support.numerals import to_fraction
from mdpbuild._support.usercode import is_reference, load_object
from mdpbuild.errors import InputError, describe
from mdpbuild.problems.grid import exact_text
from mdpbuild.problems.problem import Problem

GivenRanges = Mapping[str, Any] | Iterable[tuple[str, Any]]
"""For each name `(low, high)`, `(low, high, 1)`, `"probabilities"`, or the text of `--range`."""

GivenAssumptions = str | Callable[..., Any] | Iterable[str | Callable[..., Any]]

Value = Fraction | tuple[Fraction, ...]
Setting = Mapping[str, Value]
"""A value for each range, by its key."""

_FORMS = "write LOW:HIGH, LOW:HIGH:1 for whole numbers, or probabilities. An end may be left out."


# These two keep the fractions small, and the trees shallow enough for recursion.
_LONGEST_TEXT = 500
_HIGHEST_POWER = 20

ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {"min": min, "max": max, "abs": abs, "sum": sum}


@dataclass(frozen=True)
class Range:
    """The values of one parameter. `name` is as it was typed, and `key` is as its family knows it.

    Both ends are included, and an open end is None.
    """

    name: str
    key: str
    low: Fraction | None = None
    high: Fraction | None = None
    is_whole: bool = False
    length: int | None = None
    """The number of entries, if the range is every distribution. Its ends are then 0 and 1."""

    def __contains__(self, number: Fraction) -> bool:
        if self.is_whole and number.denominator != 1:
            return False
        if self.low is not None and number < self.low:
            return False
        return self.high is None or number <= self.high

    def __str__(self) -> str:
        """The range as `--range` takes it."""
        if self.length:
            return f"{self.name}=probabilities"
        parts = ["" if end is None else exact_text(end) for end in (self.low, self.high)]
        if self.is_whole:
            parts.append("1")
        return f"{self.name}={':'.join(parts)}"


@dataclass(frozen=True)
class Assumption:
    """A condition on the parameters: a vetted syntax `tree`, or else a user's `function`.

    `keys` has the key of each parameter that it names. A function that names none is given all
    the parameters as one object.
    """

    text: str
    keys: Mapping[str, str]
    tree: ast.expr | None = None
    function: Callable[..., Any] | None = None

    def holds(self, problem: Problem, setting: Setting) -> bool:
        """Whether it holds where the ranges have the values in `setting`. Text is read exactly."""
        if self.tree is None:
            return self._call(problem, setting)
        try:
            values = {
                name: setting[key] if key in setting else fixed_value(problem, key)
                for name, key in self.keys.items()
            }
            return bool(evaluate(self.tree, values))
        except ZeroDivisionError:
            return False
        except InputError as error:
            raise error.at(f"--assume {self.text}") from None
        except (TypeError, IndexError, ValueError) as error:
            raise InputError(f"--assume {self.text}: {describe(error)}") from None

    def _call(self, problem: Problem, setting: Setting) -> bool:
        assert self.function is not None
        try:
            point = at_setting(problem, setting)
            parameters = point.parameters
        except InputError:
            return True  # The family refuses this setting, and a search counts it as such.
        named = {name: _value_at(point, key) for name, key in self.keys.items()}
        try:
            answer = self.function(**named) if named else self.function(parameters)
            if answer is not None:
                return bool(answer)
        except Exception as error:
            raise InputError(f"--assume {self.text} raised {describe(error)}") from error
        raise InputError(f"--assume {self.text} gave None. It must return True or False.")


@dataclass(frozen=True)
class Region:
    """The settings in all of the `ranges` that meet all of the `assumptions`."""

    ranges: tuple[Range, ...] = ()
    assumptions: tuple[Assumption, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.ranges)

    def admits(self, problem: Problem, setting: Setting) -> bool:
        return all(each.holds(problem, setting) for each in self.assumptions)

    @property
    def assumed(self) -> str:
        """All the assumptions as one condition."""
        return conjunction([each.text for each in self.assumptions])

    def __str__(self) -> str:
        text = ", ".join(map(str, self.ranges))
        if self.assumptions:
            text += f" with {self.assumed}"
        return text


def conjunction(conditions: Sequence[str]) -> str:
    """Some conditions as one.

    >>> conjunction(["a > 0 or b > 0", "c > 0"])
    '(a > 0 or b > 0) and c > 0'
    """
    if len(conditions) == 1:
        return conditions[0]
    return " and ".join(f"({text})" if re.search(r"\bor\b", text) else text for text in conditions)


def to_region(
    problem: Problem, ranges: GivenRanges | None, assume: GivenAssumptions | None = None
) -> Region:
    """Read the ranges and assumptions. Whether the two can be met together is not decided here."""
    if isinstance(ranges, str) or not isinstance(ranges or (), Iterable):
        raise InputError(f'ranges must be a mapping, as in {{"price": (0, 5)}}, not {ranges!r:.60}')
    pairs = ranges.items() if isinstance(ranges, Mapping) else ranges or ()
    read = tuple(to_range(problem, name, given) for name, given in pairs)
    keys = {each.key for each in read}
    if len(keys) < len(read):
        raise InputError("--range names one key twice")
    fixed = {key for key, _ in problem.changes}
    fixed |= {key for key in ("horizon", "discount") if getattr(problem, key) is not None}
    for each in read:
        if each.key in fixed:
            raise InputError(f"{each.name} is given both a value and a --range")

    if assume is None:
        assume = []
    elif isinstance(assume, str) or not isinstance(assume, Iterable):
        assume = [assume]
    assumptions = tuple(to_assumption(problem, given) for given in assume)
    if assumptions and not read:
        raise InputError("--assume is a condition on the parameters of --range, so give one")
    for assumption in assumptions:
        for key in set(assumption.keys.values()) - keys - fixed:
            if assumption.tree and not problem.family.find_key(key):
                raise InputError(
                    f"--assume {assumption.text}: the model's own {key} may change with its "
                    f"parameters. Name those instead, or give the {key} a value or a range."
                )
    return Region(read, assumptions)


def to_range(problem: Problem, name: str, given: Any) -> Range:
    try:
        key = problem.key(name)
        default: Any = problem.family.defaults.get(key)
        if isinstance(given, str) and given.strip().lower() == "probabilities":
            return Range(name, key, Fraction(0), Fraction(1), length=length_of(problem, key))
        if hasattr(default, "tolist"):
            default = default.tolist()
        if isinstance(default, list | tuple):
            raise InputError(f"{name} is a list, whose only range is {name}=probabilities")
        if isinstance(default, bool | str) or callable(default):
            raise InputError(f"{name} is not a number. List its values with --vary.")
        return _interval(name, key, given)
    except InputError as error:
        raise error.at(f"--range {name}={given!s:.60}") from None


def _interval(name: str, key: str, given: Any) -> Range:
    parts = given.split(":") if isinstance(given, str) else given
    if not isinstance(parts, list | tuple) or len(parts) not in (2, 3):
        raise InputError(_FORMS)
    if len(parts) == 3 and to_fraction(parts[2], "the step") != 1:
        raise InputError("the only step is 1, for whole numbers. Give a grid with --vary.")
    is_whole = len(parts) == 3 or key == "horizon"
    low = _end(parts[0], open_as=("-inf", "-infinity"))
    high = _end(parts[1], open_as=("inf", "+inf", "infinity"))
    if low is not None and high is not None and low > high:
        raise InputError("its low end is above its high end")
    if is_whole:
        low = None if low is None else Fraction(math.ceil(low))
        high = None if high is None else Fraction(math.floor(high))
        if low is not None and high is not None and low > high:
            raise InputError("it holds no whole number")
    return Range(name, key, low, high, is_whole)


def _end(given: object, open_as: tuple[str, ...]) -> Fraction | None:
    if given is None or str(given).strip().lower() in ("", *open_as):
        return None
    return to_fraction(given, "each end")


def length_of(problem: Problem, key: str) -> int:
    """The number of entries in a parameter that is a list of probabilities."""
    value = _value_at(problem, key)
    entries = value.tolist() if hasattr(value, "tolist") else value
    is_list = isinstance(entries, list | tuple) and len(entries) > 0
    if not is_list or any(hasattr(entry, "__len__") for entry in entries):
        raise InputError("its default is no list of numbers. For one probability, write 0:1.")
    return len(entries)


def to_assumption(problem: Problem, given: object) -> Assumption:
    text = given.strip() if isinstance(given, str) else getattr(given, "__name__", repr(given))
    try:
        if isinstance(given, str) and not is_reference(text):
            tree = parse_condition(text)
            return Assumption(text, {name: problem.key(name) for name in names_in(tree)}, tree)
        function = load_object(text) if isinstance(given, str) else given
        if not callable(function):
            raise InputError("it must be a condition in text, or a function of the parameters")
        return Assumption(text, _argument_keys(problem, function), function=function)
    except InputError as error:
        raise error.at(f"--assume {text:.80}") from None


def _argument_keys(problem: Problem, function: Callable[..., Any]) -> dict[str, str]:
    """The parameters that a function takes by name. One lone argument is the object of them all."""
    arguments = inspect.signature(function).parameters.values()
    required = [each.name for each in arguments if each.default is each.empty]
    if len(required) == 1:
        # `lambda p: p.mu < 1` reads attributes, whereas `lambda mu: mu < 1` names a parameter.
        attributes = getattr(getattr(function, "__code__", None), "co_names", ())
        if not problem.family.find_key(required[0]):
            return {}
        if any(problem.family.find_key(name) for name in attributes):
            return {}
    return {name: problem.key(name) for name in required}


def fixed_value(problem: Problem, key: str) -> Fraction | tuple[Any, ...]:
    """The value in fractions of a parameter that has no range."""
    for changed, given in reversed(problem.changes):
        if changed == key and isinstance(given, str) and "/" in given and "," not in given:
            return to_fraction(given, key)  # The parameter itself may be a float near it.
    return exact_value(_value_at(problem, key), key)


def _value_at(problem: Problem, key: str) -> Any:
    if not problem.family.find_key(key):
        return getattr(problem.model, key)  # The horizon or the discount.
    if hasattr(problem.parameters, key):
        return getattr(problem.parameters, key)
    changes = dict(problem.changes)
    if key not in changes:
        raise InputError(f"{key} has no value here. Give it one, or a range.")
    return float(to_fraction(changes[key], key))


def setting_text(value: Value) -> str:
    """A value of a range as `--set` takes it."""
    if isinstance(value, tuple):
        return f"[{','.join(map(exact_text, value))}]"
    return exact_text(value)


def at_setting(problem: Problem, setting: Setting) -> Problem:
    """The problem at one setting. It goes by way of text, so that `--set` gives the very same."""
    defaults = problem.family.defaults
    return problem.at(
        (key, setting_text(_as_given(value, defaults.get(key)))) for key, value in setting.items()
    )


def _as_given(value: Value, default: Any) -> Any:
    """Beside a default that is an int, `--set` reads 1/3 as a `Fraction`, so it is rounded here.

    Code that was written for ints and floats may fail on a `Fraction`, through no fault of its own.
    """
    if isinstance(value, tuple):
        likes = default if hasattr(default, "__len__") and len(default) == len(value) else None
        return value if likes is None else tuple(map(_as_given, value, likes))
    is_rounded = isinstance(default, numbers.Integral) and value.denominator > 1
    return to_fraction(float(value)) if is_rounded else value


def parse_condition(text: str) -> ast.expr:
    """The tree of a condition: comparisons, joined by `and`, `or` and `not`.

    Each side of a comparison holds numbers, names, entries such as `p[0]`, `+ - * /`, whole
    powers, and `min`, `max`, `abs` and `sum`. Anything else is refused.

    >>> condition = parse_condition("0 < low <= 0.1 * high")
    >>> evaluate(condition, {"low": Fraction(3, 10), "high": Fraction(3)})
    True
    """
    if len(text) > _LONGEST_TEXT:
        raise InputError(f"a condition may have at most {_LONGEST_TEXT} characters")
    try:
        tree = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            'write a condition as in "mu1 >= 2 * mu2", with == for equality and ** for a power'
        ) from None
    _vet_condition(tree)
    return tree


def names_in(tree: ast.expr) -> list[str]:
    """The names of the parameters in a condition, each once."""
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    return list(dict.fromkeys(node.id for node in names if node not in called))


def evaluate(node: ast.expr, values: Mapping[str, Any]) -> Any:
    """The value of a vetted tree. Each number in it is the fraction that it is written as.

    `values` has a number, or a tuple of them, for each name. Anything with arithmetic and
    comparisons serves as a number.
    """
    match node:
        case ast.Constant(value=number):
            return to_fraction(number)
        case ast.Name(id=name):
            return values[name]
        case ast.Subscript(value=entries, slice=index):
            return evaluate(entries, values)[ast.literal_eval(index)]
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return not evaluate(operand, values)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -evaluate(operand, values)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return evaluate(operand, values)
        case ast.BinOp(left=base, op=ast.Pow(), right=exponent):
            return evaluate(base, values) ** ast.literal_eval(exponent)
        case ast.BinOp(left=left, op=sign, right=right):
            return ARITHMETIC[type(sign)](evaluate(left, values), evaluate(right, values))
        case ast.Call(func=ast.Name(id=name), args=arguments):
            return _FUNCTIONS[name](*[evaluate(each, values) for each in arguments])
        case ast.BoolOp(op=ast.And(), values=parts):
            return all(evaluate(part, values) for part in parts)
        case ast.BoolOp(op=ast.Or(), values=parts):
            return any(evaluate(part, values) for part in parts)
        case ast.Compare(left=first, ops=signs, comparators=others):
            sides = [evaluate(side, values) for side in [first, *others]]
            links = zip(signs, sides, sides[1:], strict=False)
            return all(COMPARISONS[type(sign)](left, right) for sign, left, right in links)
    raise AssertionError(f"{ast.unparse(node)} was not vetted")


def _vet_condition(node: ast.expr) -> None:
    match node:
        case ast.BoolOp(values=parts):
            for part in parts:
                _vet_condition(part)
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            _vet_condition(operand)
        case ast.Compare(ops=signs) if all(type(sign) in COMPARISONS for sign in signs):
            for side in [node.left, *node.comparators]:
                _vet_number(side)
        case _:
            raise InputError(f"{ast.unparse(node):.60} is no comparison by <, <=, >, >=, == or !=")


def _vet_number(node: ast.expr) -> None:
    match node:
        case ast.Constant(value=number) if type(number) in (int, float):
            to_fraction(number, "each number")
        case ast.Name():
            pass
        case ast.Subscript(value=ast.Name(), slice=index) if _is_whole(index):
            pass
        case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
            _vet_number(operand)
        case ast.BinOp(left=base, op=ast.Pow(), right=exponent):
            if not _is_whole(exponent) or abs(ast.literal_eval(exponent)) > _HIGHEST_POWER:
                raise InputError(f"an exponent must be a whole number of at most {_HIGHEST_POWER}")
            if any(isinstance(part, ast.Pow) for part in ast.walk(base)):
                raise InputError("a power of a power is not allowed")
            _vet_number(base)
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in ARITHMETIC:
            _vet_number(left)
            _vet_number(right)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in _FUNCTIONS:
            for argument in arguments:
                _vet_number(argument)
        case _:
            raise InputError(
                f"{ast.unparse(node):.60} is not allowed. Use numbers, parameters, entries such as "
                "p[0], + - * / **, min, max, abs and sum."
            )


def _is_whole(node: ast.expr) -> bool:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        node = node.operand
    return isinstance(node, ast.Constant) and type(node.value) is int


def exact_value(value: Any, name: str) -> Fraction | tuple[Any, ...]:
    """A parameter's value in fractions, with a float read as it prints."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(exact_value(entry, name) for entry in value)
    if isinstance(value, bool):
        return Fraction(value)
    return to_fraction(value, name)
