"""The syntax tree of a function that is already compiled."""

import ast
import dis
import linecache
import os
import warnings
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

from mdpvalidate.proving.obstacles import Unfollowed

Definition = ast.FunctionDef | ast.Lambda

_INCIDENTAL = {"PUSH_NULL", "EXTENDED_ARG", "NOP", "RESUME"}
"""Instructions that differ between a file that is compiled whole and a notebook's cell."""


def definition_of(function: FunctionType) -> Definition:
    """The function's tree. Its source must compile to the very code that Python would run."""
    code = function.__code__
    # The name in the code may be relative to a directory that is no longer the current one.
    for file in (code.co_filename, function.__globals__.get("__file__")):
        for is_fresh in (False, True):
            if is_fresh:
                linecache.checkcache(file)
            source = "".join(linecache.getlines(file, function.__globals__)) if file else ""
            if found := _find(code, source):
                return found
    if "@pytest_ar" in code.co_names:
        raise Unfollowed(f"{function.__name__}, whose `assert` pytest has rewritten. Use `raise`")
    raise Unfollowed(
        f"{function.__name__}, whose source in {os.path.basename(code.co_filename)} is missing or "
        "has changed since it was loaded"
    )


@lru_cache(256)
def _find(code: CodeType, source: str) -> Definition | None:
    tree, compiled = _parsed(source)
    namesakes = [each for each in compiled if each.co_firstlineno == code.co_firstlineno]
    if _instructions(code) not in map(_instructions, namesakes):
        return None
    found: Definition | None = None
    for node in ast.walk(tree):  # Outer nodes come first, so the last match is the innermost.
        if isinstance(node, ast.FunctionDef) and node.name == code.co_name:
            first_line = min([node.lineno, *(each.lineno for each in node.decorator_list)])
            if first_line == code.co_firstlineno:
                found = node
        elif isinstance(node, ast.Lambda) and node.lineno == code.co_firstlineno:
            is_lambda = code.co_name == "<lambda>"
            if is_lambda and _spans(node.body, code):
                found = node
    return found


@lru_cache(16)
def _parsed(source: str) -> tuple[ast.Module, list[CodeType]]:
    try:
        with warnings.catch_warnings(action="ignore"):  # They were given when the file was loaded.
            tree = ast.parse(source)
            return tree, list(_nested(compile(tree, "", "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):
        return ast.Module([], []), []


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _instructions(code: CodeType) -> list[Any]:
    """What the code does, and where in the source each step of it stands."""
    steps: list[Any] = [code.co_name, code.co_varnames]
    for each in dis.get_instructions(code):
        if each.opname in _INCIDENTAL:
            continue
        argument = each.argval
        if isinstance(argument, CodeType):
            argument = _instructions(argument)
        elif each.opcode in dis.hasjrel:
            argument = None
        if each.opname in ("LOAD_METHOD", "LOAD_ATTR", "PRECALL", "CALL"):
            steps.append(argument)
        else:
            steps.append((each.opname, argument, each.positions))
    return steps


def _spans(body: ast.expr, code: CodeType) -> bool:
    """Whether the code of a lambda comes from this body. One line may hold several lambdas."""
    begin = (body.lineno, body.col_offset)
    end = (body.end_lineno or 0, body.end_col_offset or 0)
    spans = []
    for each in dis.get_instructions(code):
        line, last_line, column, last_column = each.positions or (None,) * 4
        if each.opname == "RETURN_VALUE":  # Its position is that of the whole lambda.
            continue
        if line and last_line and column is not None and last_column:
            spans.append(((line, column), (last_line, last_column)))
    return bool(spans) and all(begin <= first and last <= end for first, last in spans)
