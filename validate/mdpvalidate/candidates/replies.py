"""Calling a function for one state at a time, and reading what it returns.

This runs in the candidate's process, so it imports little.
"""

import math
import numbers
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

from mdpbuild._support.siblings import is_library
from mdpbuild.errors import InputError, describe
from mdpbuild.matrices.labels import RandomisedAction, to_action
from mdpvalidate.candidates.guarding import TimeIsUp

Reply = tuple[float | None, Any, float | None, str]
"""A value, an action, an average, and what went wrong, if anything did."""

_WARMING_STEP = 50  # The gap between the horizons that fill a recursive function's cache.


class Raised(str):
    """The problem of a call that raised an exception."""


class Crashed(Raised):
    """The problem of a call that ended its process."""


class TooDeep(Raised):
    """The problem of a recursion that is as deep as its long horizon, and past Python's limit."""


def call_with_warm_up(call: Callable[[Any], Any], horizon: Any) -> Any:
    """`call(horizon)`. A recursion that goes too deep is first led through shorter horizons."""
    try:
        return call(horizon)
    except RecursionError:
        if not _WARMING_STEP < horizon < math.inf:
            raise
    for shorter in range(_WARMING_STEP, horizon, _WARMING_STEP):
        try:
            call(shorter)
        except RecursionError:
            if shorter == _WARMING_STEP:
                raise  # Even a short horizon fails, so the recursion has no end.
            break
    try:
        return call(horizon)
    except RecursionError:
        raise _StillTooDeep from None


class _StillTooDeep(Exception):
    """A recursion works at short horizons, but keeps nothing that spares it the long way down."""


@dataclass(frozen=True)
class StateAsker:
    """Asks a function about one state at a time. `reread` changes what it returns.

    With a clock, `stages_left` gives the horizon of each state.
    """

    parameters: Any
    reread: Callable[[Any], Any] | None = None
    stages_left: Callable[[Any], int] | None = None

    def reply(self, function: Callable[..., Any], state: Any, horizon: Any) -> Reply:
        try:
            call = partial(function, self.parameters, state)
            clock = self.stages_left
            returned = call(clock(state)) if clock else call_with_warm_up(call, horizon)
            if self.reread:
                returned = self.reread(returned)
            return _to_reply(returned, horizon)
        except (KeyboardInterrupt, TimeIsUp):
            raise
        except BaseException as error:  # Even `sys.exit` in the function is only a failed answer.
            return failure(raised(error))

    def __call__(
        self, function: Callable[..., Any], request: tuple[Sequence[tuple[Any, Any]], float]
    ) -> Iterator[tuple[Reply, float]]:
        """Ask states and horizons until the seconds are up. Yield each reply, and its time."""
        questions, seconds = request
        for state, horizon in questions:
            started = time.perf_counter()
            reply = self.reply(function, state, horizon)
            took = time.perf_counter() - started
            yield reply, took
            seconds -= took
            if seconds < 0 or isinstance(reply[-1], TooDeep):  # That changes what is asked next.
                return


class BulkAsker(StateAsker):
    """Asks many states at one horizon, and sends their replies on together."""

    def __call__(self, function: Callable[..., Any], request: Any) -> Iterator[Any]:
        """Yield the replies of each `pause`, and their time, until the `seconds` are up."""
        states, horizon, seconds, pause = request
        replies = []
        started = time.perf_counter()
        for state in states:
            replies.append(self.reply(function, state, horizon))
            took = time.perf_counter() - started
            if took >= pause:
                yield replies, took
                seconds -= took
                if seconds < 0:
                    return
                replies = []
                started = time.perf_counter()
        yield replies, time.perf_counter() - started


def failure(problem: str) -> Reply:
    return None, None, None, problem


def _to_reply(returned: Any, horizon: float) -> Reply:
    """Read a value, (value, action) or, at an infinite horizon, (value, action, average)."""
    # The two commonest forms come first, since this runs once for every question.
    if type(returned) is float:
        return returned, None, None, ""
    is_pair = type(returned) is tuple and len(returned) == 2
    if is_pair and type(returned[0]) is float and type(returned[1]) in (int, str):
        return returned[0], returned[1], None, ""
    is_list = isinstance(returned, tuple | list) or getattr(returned, "shape", None) in ((2,), (3,))
    parts = list(returned) if is_list else [returned, None]
    if len(parts) == 2:
        parts.append(None)
    with suppress(TypeError, InputError):
        if len(parts) == 3 and any(part is not None for part in parts):
            value, average = (None if x is None else to_float(x) for x in parts[::2])
            if average is None or horizon == math.inf:
                return value, plain_action(parts[1]), average, ""
    forms = "a value, (value, action) or (None, action)"
    if horizon == math.inf:
        forms = "a value, (value, action), (None, action) or (value, action, average)"
    return failure(f"it returned {returned!r:.100}, not {forms}")


def to_float(number: Any) -> float:
    if getattr(number, "size", None) == 1:
        number = number.item()
    if not isinstance(number, float | int | numbers.Real | Decimal):
        raise TypeError(f"{number!r:.60} is not a number")
    return float(number)


def plain_action(action: Any) -> Any:
    """An action in plain types that any process can read. NaN stays, to be refused by name."""
    if action is None or type(action) in (int, str):
        return action
    if isinstance(action, Mapping):
        return RandomisedAction(
            (plain_action(each), to_float(chance)) for each, chance in action.items()
        )
    if getattr(action, "size", None) == 1:
        action = action.item()
    if isinstance(action, float | Decimal):
        return math.nan if math.isnan(action) else float(action)
    label = to_action(action)
    return tuple(map(plain_action, label)) if isinstance(label, tuple) else label


def raised(error: BaseException) -> Raised:
    """Describe an exception, with the last line of the candidate's own code that led to it."""
    if isinstance(error, _StillTooDeep):
        return TooDeep("its recursion went past Python's limit")
    lines = [
        (frame.f_globals.get("__name__", ""), Path(frame.f_code.co_filename), line)
        for frame, line in traceback.walk_tb(error.__traceback__)
    ]
    lines = [each for each in lines if each[1].parent != Path(__file__).parent]
    # The candidate's own code is in the folder of its first frame, or else outside any library.
    own = [
        f" in {file.name}, line {line}"
        for module, file, line in lines
        if file.parent == lines[0][1].parent or not is_library(module, str(file))
    ]
    return Raised(f"it raised {describe(error)}{''.join(own[-1:])}")
