"""The value of an expression."""

import ast
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import EnumType
from typing import Any

from mdpvalidate.proving.interpreter.arrays import array_operation, within_64_bits
from mdpvalidate.proving.interpreter.forking import Branch
from mdpvalidate.proving.interpreter.memory import Memory
from mdpvalidate.proving.interpreter.numbers import (
    Symbol,
    calculate,
    is_number,
    require_number,
    whole_number,
)
from mdpvalidate.proving.interpreter.scopes import Scope
from mdpvalidate.proving.interpreter.sources import Definition
from mdpvalidate.proving.interpreter.values import Function, Members, Row, Table, is_singleton
from mdpvalidate.proving.obstacles import Obstacle, Raised, Unfollowed

_MOST_STEPS = 1_000_000
_STEPS_BETWEEN_LOOKS = 1000
"""At the clock."""

_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


class Expressions:
    """The part of the interpreter that evaluates. The subclass knows statements and functions."""

    memory: Memory

    def __init__(self, branch: Branch) -> None:
        self.branch = branch
        self._steps = 0

    def define(self, node: Definition, scope: Scope) -> Function:
        raise NotImplementedError

    def count_step(self) -> None:
        self._steps += 1
        if self._steps % _STEPS_BETWEEN_LOOKS == 0:
            self.branch.reasoner.deadline.check()
        if self._steps > _MOST_STEPS:
            raise Unfollowed(f"code that takes more than {_MOST_STEPS:,} steps")

    def evaluate(self, node: ast.expr, scope: Scope) -> Any:
        try:
            self.count_step()
            return self._value(node, scope)
        except Exception as error:
            raise placed(error, node, scope) from None

    def _value(self, node: ast.expr, scope: Scope) -> Any:
        memory = self.memory
        match node:
            case ast.Name(id=name):
                return scope.look_up(name)
            case ast.Constant(value=value):
                return memory.admit(value)
            case ast.BinOp(left=left, op=sign, right=right):
                return self.combine(sign, self.evaluate(left, scope), self.evaluate(right, scope))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return not self.evaluate(operand, scope)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                factor = -1 if isinstance(sign, ast.USub) else 1
                return calculate(ast.Mult, factor, require_number(self.evaluate(operand, scope)))
            case ast.BoolOp(op=sign, values=[*firsts, last]):
                for part in firsts:
                    value = self.evaluate(part, scope)
                    if bool(value) == isinstance(sign, ast.Or):
                        return value
                return self.evaluate(last, scope)
            case ast.Compare():
                return self._compare(node, scope)
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return self.evaluate(body if self.evaluate(test, scope) else otherwise, scope)
            case ast.Call():
                return self._call(node, scope)
            case ast.Attribute(value=owner, attr=name) if not name.startswith("__"):
                return memory.attribute(self.evaluate(owner, scope), name)
            case ast.Subscript(value=container, slice=index):
                return memory.item(self.evaluate(container, scope), self.evaluate(index, scope))
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(
                    *(each and self.evaluate(each, scope) for each in (lower, upper, step))
                )
            case ast.Lambda():
                return self.define(node, scope)
            case ast.NamedExpr(target=ast.Name(id=name), value=expression):
                value = self.evaluate(expression, scope)
                while scope.is_comprehension and scope.outer:
                    scope = scope.outer
                scope.assign(name, value)
                return value
            case ast.JoinedStr(values=parts):
                return "".join(self._text(part, scope) for part in parts)
        return self._collection(node, scope)

    def _collection(self, node: ast.expr, scope: Scope) -> Any:
        own = self.memory.call.own
        match node:
            case ast.Tuple(elts=entries):
                return tuple(self._entries(entries, scope))
            case ast.List(elts=entries):
                return own(self._entries(entries, scope))
            case ast.Set(elts=entries):
                return own(Members(self._entries(entries, scope)))
            case ast.Dict(keys=keys, values=values):
                table = Table()
                for key, value in zip(keys, values, strict=True):
                    if key is None:
                        table.update(self.evaluate(value, scope))
                    else:
                        table.update([(self.evaluate(key, scope), self.evaluate(value, scope))])
                return own(table)
            case ast.GeneratorExp(elt=entry, generators=loops):
                return self.memory.stream(self._comprehension(entry, loops, scope))
            case ast.ListComp(elt=entry, generators=loops):
                return own(list(self._comprehension(entry, loops, scope)))
            case ast.SetComp(elt=entry, generators=loops):
                return own(Members(self._comprehension(entry, loops, scope)))
            case ast.DictComp(key=key, value=value, generators=loops):
                pair = ast.copy_location(ast.Tuple([key, value], ast.Load()), node)
                return own(Table(self._comprehension(pair, loops, scope)))
        raise Unfollowed(f"`{ast.unparse(node):.40}`")

    def _entries(self, nodes: Sequence[ast.expr], scope: Scope) -> list[Any]:
        entries: list[Any] = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                entries.extend(self.evaluate(node.value, scope))
            else:
                entries.append(self.evaluate(node, scope))
        return entries

    def _comprehension(
        self, entry: ast.expr, loops: Sequence[ast.comprehension], outer: Scope
    ) -> Iterator[Any]:
        scope = outer.inner(is_comprehension=True)

        def run(depth: int, items: Iterable[Any]) -> Iterator[Any]:
            for item in items:
                self.assign(loops[depth].target, item, scope)
                if not all(self.evaluate(test, scope) for test in loops[depth].ifs):
                    continue
                if depth + 1 == len(loops):
                    yield self.evaluate(entry, scope)
                else:
                    yield from run(depth + 1, self.evaluate(loops[depth + 1].iter, scope))

        # As in Python, the first iterable is evaluated at once, and all else only when it is read.
        return run(0, iter(self.evaluate(loops[0].iter, outer)))

    def _call(self, node: ast.Call, scope: Scope) -> Any:
        function = self.memory.callable(self.evaluate(node.func, scope))
        given = self._entries(node.args, scope)
        named: dict[str, Any] = {}
        for keyword in node.keywords:
            value = self.evaluate(keyword.value, scope)
            named = dict(**named, **({keyword.arg: value} if keyword.arg else value))
        result = function(*given, **named)
        return within_64_bits(result) if self.memory.has_numpy else result

    def _compare(self, node: ast.Compare, scope: Scope) -> bool:
        left = self.evaluate(node.left, scope)
        for sign, side in zip(node.ops, node.comparators, strict=True):
            right = self.evaluate(side, scope)
            if isinstance(sign, ast.Is | ast.IsNot):
                if not is_singleton(left) and not is_singleton(right):
                    raise Unfollowed("`is`, other than with None or an enum's member")
                is_symbolic = isinstance(left, Symbol) or isinstance(right, Symbol)
                if is_symbolic and is_number(left) and is_number(right):
                    raise Unfollowed("`is` between a number and an enum's member. Use ==")
                holds = (left is right) == isinstance(sign, ast.Is)
            elif isinstance(sign, ast.In | ast.NotIn):
                if isinstance(right, EnumType):
                    raise Unfollowed("`in` with an enum")
                holds = (left in right) == isinstance(sign, ast.In)
            elif self.memory.has_numpy and _sets_number_against_sequence(left, right):
                raise Unfollowed("a comparison of a number with a list or tuple beside numpy")
            else:
                holds = _COMPARISONS[type(sign)](left, right)
            if not holds:
                return False
            left = right
        return True

    def _text(self, part: ast.expr, scope: Scope) -> str:
        if isinstance(part, ast.Constant):
            return str(part.value)
        if isinstance(part, ast.FormattedValue) and part.conversion < 0 and not part.format_spec:
            value = self.evaluate(part.value, scope)
            # Python writes 1.0 for a float, and an int from these sources may stand for one.
            memory = self.memory
            are_ints_sure = not (self.branch.has_lost_types or memory.has_numpy or memory.has_cache)
            if type(value) is str or (type(value) in (int, bool) and are_ints_sure):
                return str(value)
        raise Unfollowed("text that is made from a number")

    def combine(self, sign: ast.operator, left: Any, right: Any) -> Any:
        """The result of a binary operator."""
        are_truths = isinstance(left, bool) and isinstance(right, bool)
        if are_truths and self.memory.has_numpy and isinstance(sign, ast.Add | ast.Mult):
            # In numpy, True + True is True.
            raise Unfollowed("arithmetic on two truth values beside numpy. Put int() around one")
        if is_number(left) and is_number(right):
            result = calculate(type(sign), left, right)
            return within_64_bits(result) if self.memory.has_numpy else result
        sequences = tuple | list | str
        if (
            isinstance(sign, ast.Add)
            and isinstance(left, sequences)
            and isinstance(right, sequences)
        ):
            return self.memory.call.own(operator.add(left, right))
        if isinstance(sign, ast.Mult):
            for items, count in ((left, right), (right, left)):
                if isinstance(items, sequences) and is_number(count):
                    return self.memory.call.own(items * whole_number(count, "a length"))
        if isinstance(sign, ast.BitOr) and type(left) is Table and type(right) is Table:
            return self.memory.call.own(Table([*left.items(), *right.items()], left.default))
        if isinstance(left, Row) or isinstance(right, Row):
            return array_operation(type(sign), left, right)
        raise Unfollowed("an operator on something other than numbers, lists and tuples")

    def assign(self, target: ast.expr, value: Any, scope: Scope) -> None:
        match target:
            case ast.Name(id=name):
                scope.assign(name, value)
            case ast.Tuple(elts=targets) | ast.List(elts=targets):
                self._unpack(targets, list(value), scope)
            case ast.Subscript(value=container, slice=index):
                place = [self.evaluate(container, scope), self.evaluate(index, scope)]
                self.memory.set_item(place[0], place[1], value)
            case ast.Attribute(value=owner, attr=name) if not name.startswith("__"):
                self.memory.set_attribute(self.evaluate(owner, scope), name, value)
            case _:
                raise Unfollowed(f"an assignment to `{ast.unparse(target):.40}`")

    def _unpack(self, targets: Sequence[ast.expr], values: list[Any], scope: Scope) -> None:
        for place, target in enumerate(targets):
            if isinstance(target, ast.Starred) and len(values) >= len(targets) - 1:
                end = len(values) - (len(targets) - place - 1)
                values[place:end] = [self.memory.call.own(values[place:end])]
        for target, value in zip(targets, values, strict=True):
            self.assign(target.value if isinstance(target, ast.Starred) else target, value, scope)


def _sets_number_against_sequence(left: Any, right: Any) -> bool:
    """One of numpy's numbers would be compared with each entry."""
    sequences = tuple | list | range
    if isinstance(left, sequences) and isinstance(right, sequences):
        return any(map(_sets_number_against_sequence, left, right))
    return any(isinstance(a, sequences) and is_number(b) for a, b in ((left, right), (right, left)))


def placed(error: Exception, node: ast.expr | ast.stmt, scope: Scope) -> Exception:
    """The obstacle that an error amounts to, with the line at which it first came up."""
    if isinstance(error, ZeroDivisionError):
        error = Raised("ZeroDivisionError")
    elif not isinstance(error, Obstacle):
        # Plain Python may not raise it, since its values are of other types. So it is no `Raised`.
        error = Unfollowed(f"`{ast.unparse(node):.40}`, which gives {type(error).__name__}")
    if isinstance(error, Unfollowed) and not error.place:
        error.place = f"{scope.function.__code__.co_filename}, line {node.lineno}"
    return error


def placed_in(error: Exception, function: Any) -> Unfollowed:
    """The obstacle that an error in calling a function, or in reading its answer, amounts to."""
    if not isinstance(error, Unfollowed):
        error = Unfollowed("the arguments or the answer of this function")
    error.place = error.place or getattr(function, "place", "")
    return error
