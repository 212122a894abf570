"""Telling what kind of candidate was given."""

import os
from pathlib import Path

import numpy as np

from mdpbuild._support.files import PathLike, TypedPath, located
from mdpbuild._support.usercode import is_imported, is_reference
from mdpbuild.answers.sheets import is_frame
from mdpbuild.errors import InputError
from mdpvalidate.candidates.callers import Caller, Function, ProcessCaller, load_function
from mdpvalidate.candidates.function import StateFunction
from mdpvalidate.candidates.stage_function import StageFunction
from mdpvalidate.candidates.timing import TimedFunction

Given = Function | PathLike
"""A function, its name as `file.py:name` or `module:name`, the path of a table, or `"lean"`.

A table may also be given as a data frame or an array."""


def is_lean(given: object) -> bool:
    return isinstance(given, str) and given.strip().lower() == "lean"


def is_function(given: Given) -> bool:
    """Whether `given` is or names a function. Otherwise it is the lean solver or a table."""
    if callable(given):
        return True
    if is_frame(given) or isinstance(given, np.ndarray):
        return False
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"a candidate is a function, a table or its path, or 'lean', not {given!r:.60}"
        )
    text = os.fspath(given)
    # A table's path can look like `module:name`, so a file that exists takes precedence.
    return is_reference(text) and (
        text.lower().endswith(".py") or not Path(located(given)).exists()
    )


def to_function(
    given: Given, time_limit: float, seed: int, must_answer: bool = False
) -> TimedFunction:
    """A function that is named runs in a child process.

    A module that this program has imported may hold the program's own settings, so it is
    called where it is, unless it was named on the command line.
    """
    if callable(given):
        caller = Caller(given, getattr(given, "__name__", type(given).__name__))
    else:
        name = given if isinstance(given, str) else os.fspath(given)
        if is_imported(name) and not isinstance(name, TypedPath):
            caller = Caller(load_function(name), name)
        else:
            caller = ProcessCaller(name, time_limit)
    kind = StateFunction if caller.takes_a_state else StageFunction
    return kind(caller, time_limit, seed, must_answer)
