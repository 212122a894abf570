"""Running statements, and calling the users' functions."""

import ast
import collections
import inspect
import sys
import typing
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary

from mdpvalidate.proving.interpreter.caches import require_fresh
from mdpvalidate.proving.interpreter.expressions import Expressions, placed
from mdpvalidate.proving.interpreter.forking import Branch
from mdpvalidate.proving.interpreter.memory import Memory
from mdpvalidate.proving.interpreter.numbers import is_number
from mdpvalidate.proving.interpreter.scopes import Scope
from mdpvalidate.proving.interpreter.sources import Definition, definition_of
from mdpvalidate.proving.interpreter.values import Function, Row, Table
from mdpvalidate.proving.obstacles import Raised, Unfollowed

_IMPORTABLE = {*sys.stdlib_module_names, "numpy", "scipy", "mdpbuild"}
"""Inside a function. The name of any other module may stand for a file beside the user's."""

_FRESH_CACHES: WeakKeyDictionary[Any, set[Any]] = WeakKeyDictionary()
"""Those that were checked for each reasoner, so that not every branch of a proof checks them."""


@dataclass(frozen=True)
class Jump:
    """A `return` with its value, a `break` or a `continue`, on its way out."""

    kind: type
    value: Any = None


Running = Generator[Any, None, Jump | None]
"""Statements as they run: what they yield, and then the jump that ended them."""


class Interpreter(Expressions):
    """It runs the users' code along one `branch`."""

    def __init__(self, branch: Branch) -> None:
        super().__init__(branch)
        self.memory = Memory(self._compiled, self._check_cache)

    def _check_cache(self, cached: Any) -> None:
        reasoner = self.branch.reasoner
        fresh = _FRESH_CACHES.setdefault(reasoner, set())
        if cached not in fresh:
            require_fresh(cached, reasoner.deadline)
            fresh.add(cached)

    def _compiled(self, function: FunctionType) -> Function:
        def call(*given: Any, **named: Any) -> Any:
            admit = self.memory.admit
            defaults = admit(function.__defaults__ or ())
            by_name = {name: admit(each) for name, each in (function.__kwdefaults__ or {}).items()}
            scope = Scope(self.memory, function)
            return self._function(definition_of(function), scope, defaults, by_name)(
                *given, **named
            )

        code = function.__code__
        return Function(call, f"{code.co_filename}, line {code.co_firstlineno}")

    def define(self, node: Definition, scope: Scope) -> Function:
        defaults = [self.evaluate(each, scope) for each in node.args.defaults]
        pairs = zip(node.args.kwonlyargs, node.args.kw_defaults, strict=True)
        by_name = {name.arg: self.evaluate(each, scope) for name, each in pairs if each}
        return self._function(node, scope, defaults, by_name)

    def _function(
        self, node: Definition, outer: Scope, defaults: Sequence[Any], by_name: Mapping[str, Any]
    ) -> Function:
        signature = _signature(node.args, defaults, by_name)

        def call(*given: Any, **named: Any) -> Any:
            bound = signature.bind(*given, **named)
            bound.apply_defaults()
            scope = outer.inner()
            scope.names.update(bound.arguments)
            if rest := node.args.kwarg:
                scope.names[rest.arg] = self.memory.call.own(Table(scope.names[rest.arg]))
            if isinstance(node, ast.Lambda):
                return self.evaluate(node.body, scope)
            for each in _own_nodes(node):
                if isinstance(each, ast.Global):
                    raise placed(Unfollowed("`global`"), each, scope)
                if isinstance(each, ast.Nonlocal):
                    scope.nonlocals.update(each.names)
                if isinstance(each, ast.Name):
                    scope.assigned.add(each.id)
            running = self._block(node.body, scope)
            if any(isinstance(each, ast.Yield | ast.YieldFrom) for each in _own_nodes(node)):
                return self.memory.stream(running)
            try:
                next(running)
            except StopIteration as end:
                return end.value.value if end.value else None

        return Function(call, f"{outer.function.__code__.co_filename}, line {node.lineno}")

    def _block(self, statements: Sequence[ast.stmt], scope: Scope) -> Running:
        for statement in statements:
            try:
                self.count_step()
                jump = yield from self._statement(statement, scope)
            except Exception as error:
                raise placed(error, statement, scope) from None
            if jump:
                return jump
        return None

    def _statement(self, node: ast.stmt, scope: Scope) -> Running:
        match node:
            case ast.Expr(value=ast.Yield(value=value)):
                yield value and self.evaluate(value, scope)
            case ast.Expr(value=ast.YieldFrom(value=value)):
                yield from self.evaluate(value, scope)
            case ast.Return(value=value):
                return Jump(ast.Return, value and self.evaluate(value, scope))
            case ast.Break() | ast.Continue():
                return Jump(type(node))
            case ast.If(test=test, body=body, orelse=otherwise):
                block = body if self.evaluate(test, scope) else otherwise
                return (yield from self._block(block, scope))
            case ast.For() | ast.While():
                for _ in self._rounds(node, scope):
                    jump = yield from self._block(node.body, scope)
                    if jump and jump.kind is not ast.Continue:
                        return jump if jump.kind is ast.Return else None
                return (yield from self._block(node.orelse, scope))
            case ast.Match(subject=subject, cases=cases):
                matched = self.evaluate(subject, scope)
                for case in cases:
                    if not self._matches(case.pattern, matched, scope):
                        continue
                    if case.guard is None or self.evaluate(case.guard, scope):
                        return (yield from self._block(case.body, scope))
            case _:
                self._simple_statement(node, scope)
        return None

    def _rounds(self, loop: ast.For | ast.While, scope: Scope) -> Iterator[None]:
        if isinstance(loop, ast.For):
            for item in self.evaluate(loop.iter, scope):
                self.assign(loop.target, item, scope)
                yield
        else:
            while self.evaluate(loop.test, scope):
                yield

    def _simple_statement(self, node: ast.stmt, scope: Scope) -> None:
        match node:
            case ast.Pass() | ast.Nonlocal() | ast.AnnAssign(value=None):
                pass
            case ast.Expr(value=value):
                self.evaluate(value, scope)
            case ast.Assign(targets=targets, value=value):
                result = self.evaluate(value, scope)
                for target in targets:
                    self.assign(target, result, scope)
            case ast.AnnAssign(target=target, value=value) if value:
                self.assign(target, self.evaluate(value, scope), scope)
            case ast.AugAssign():
                self._update(node, scope)
            case ast.FunctionDef(name=name, decorator_list=decorators):
                wrappers = [self.evaluate(each, scope) for each in decorators]
                function = self.define(node, scope)
                for wrapper in reversed(wrappers):
                    function = self.memory.callable(wrapper)(function)
                scope.assign(name, function)
            case ast.ClassDef(name=name):
                scope.assign(name, self._class(node, scope))
            case ast.Assert(test=test):
                if not self.evaluate(test, scope):
                    raise Raised("AssertionError")
            case ast.Raise(exc=error) if error:
                raise Raised(ast.unparse(error.func if isinstance(error, ast.Call) else error))
            case ast.Import(names=aliases):
                for alias in aliases:
                    name = alias.name if alias.asname else alias.name.partition(".")[0]
                    scope.assign(alias.asname or name, _module(name))
            case ast.ImportFrom(module=str(module), names=aliases, level=0):
                for alias in aliases:
                    found = self.memory.attribute(_module(module), alias.name)
                    scope.assign(alias.asname or alias.name, found)
            case _:
                raise Unfollowed(f"`{ast.unparse(node).split()[0].rstrip(':')}`")

    def _update(self, node: ast.AugAssign, scope: Scope) -> None:
        """`target += value`. The parts of the target are evaluated once."""
        memory = self.memory
        match node.target:
            case ast.Subscript(value=container, slice=index):
                owner = self.evaluate(container, scope)
                key = self.evaluate(index, scope)
                memory.set_item(owner, key, self._updated(memory.item(owner, key), node, scope))
            case ast.Name() | ast.Attribute(value=ast.Name()):
                old = self.evaluate(node.target, scope)
                self.assign(node.target, self._updated(old, node, scope), scope)
            case _:
                raise Unfollowed(f"an assignment to `{ast.unparse(node.target):.40}`")

    def _updated(self, old: Any, node: ast.AugAssign, scope: Scope) -> Any:
        value = self.evaluate(node.value, scope)
        if isinstance(old, list) and isinstance(node.op, ast.Add) and not isinstance(value, Row):
            self.memory.attribute(old, "extend")(value)  # A list changes in place.
            return old
        if not is_number(old) and not isinstance(old, tuple | str):
            raise Unfollowed(f"`{ast.unparse(node):.40}`")
        return self.combine(node.op, old, value)

    def _matches(self, pattern: ast.pattern, value: Any, scope: Scope) -> bool:
        match pattern:
            case ast.MatchValue(value=expected):
                return bool(value == self.evaluate(expected, scope))
            case ast.MatchSingleton(value=None):
                return value is None
            case ast.MatchOr(patterns=patterns):
                return any(self._matches(each, value, scope) for each in patterns)
            case ast.MatchAs(pattern=inner, name=name):
                if inner and not self._matches(inner, value, scope):
                    return False
                if name:
                    scope.assign(name, value)
                return True
            case ast.MatchSequence(patterns=patterns) if isinstance(value, tuple | list):
                if not any(isinstance(each, ast.MatchStar) for each in patterns):
                    return self._all_match(patterns, value, scope)
        raise Unfollowed(f"the pattern `{ast.unparse(pattern):.40}`")

    def _all_match(self, patterns: Sequence[ast.pattern], values: Any, scope: Scope) -> bool:
        before = dict(scope.names)
        pairs = zip(patterns, values, strict=True)
        if len(patterns) == len(values) and all(self._matches(*pair, scope) for pair in pairs):
            return True
        scope.names = before  # Python binds no name of a pattern that fails.
        return False

    def _class(self, node: ast.ClassDef, scope: Scope) -> Any:
        """A named tuple or an enum without methods, which a family may define for itself."""
        body = node.body[1:] if ast.get_docstring(node) else node.body
        base = None
        if len(node.bases) == 1 and not node.decorator_list and not node.keywords:
            base = ast.unparse(node.bases[0]).rpartition(".")[2]
        fields = []
        members = []
        for statement in body:
            match statement:
                case ast.AnnAssign(target=ast.Name(id=name), value=None):
                    fields.append(name)
                case ast.Assign(targets=[ast.Name(id=name)], value=ast.Constant(value=value)):
                    members.append((name, value))
        if base == typing.NamedTuple.__name__ and len(fields) == len(body):
            return collections.namedtuple(node.name, fields)
        if base in ("Enum", "IntEnum", "StrEnum") and len(members) == len(body):
            return self.evaluate(node.bases[0], scope)(node.name, members)
        raise Unfollowed(f"the class {node.name}. Define it outside the function")


def _module(name: str) -> Any:
    if name.partition(".")[0] not in _IMPORTABLE or name not in sys.modules:
        raise Unfollowed(f"an import of {name} inside a function")
    return sys.modules[name]


@lru_cache(256)
def _own_nodes(function: ast.FunctionDef) -> list[ast.AST]:
    """The nodes that decide how a function runs, leaving out those of functions inside it."""
    found: list[ast.AST] = []
    waiting: list[ast.AST] = list(function.body)
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Global | ast.Nonlocal | ast.Yield | ast.YieldFrom):
            found.append(node)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            found.append(node)
        if not isinstance(node, ast.FunctionDef | ast.Lambda | ast.ClassDef):
            waiting.extend(ast.iter_child_nodes(node))
    return found


def _signature(
    arguments: ast.arguments, defaults: Sequence[Any], by_name: Mapping[str, Any]
) -> inspect.Signature:
    kind = inspect.Parameter
    positional = [*arguments.posonlyargs, *arguments.args]
    known = dict(zip([each.arg for each in reversed(positional)], reversed(defaults), strict=False))
    known.update(by_name)
    groups = [
        (arguments.posonlyargs, kind.POSITIONAL_ONLY),
        (arguments.args, kind.POSITIONAL_OR_KEYWORD),
        ([arguments.vararg] if arguments.vararg else [], kind.VAR_POSITIONAL),
        (arguments.kwonlyargs, kind.KEYWORD_ONLY),
        ([arguments.kwarg] if arguments.kwarg else [], kind.VAR_KEYWORD),
    ]
    return inspect.Signature(
        [
            inspect.Parameter(each.arg, passed, default=known.get(each.arg, kind.empty))
            for group, passed in groups
            for each in group
        ]
    )
