"""Calling a function for one state at a time, and reading what it returns.

This runs in the candidate's process, so it imports little.
"""

import math
import numbers
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from mdpbuild.errors import InputError, describe
from mdpbuild.matrices.labels import to_action
from mdpvalidate.candidates.guarding import TimeIsUp

Reply = tuple[float | None, Any, float | None, str]
"""A value, an action, an average, and what went wrong, if anything did."""

RAISED = "it raised "


@dataclass(frozen=True)
class StateAsker:
    parameters: Any

    def __call__(
        self, function: Callable[..., Any], request: tuple[Sequence[tuple[Any, Any]], float]
    ) -> Iterator[tuple[Reply, float]]:
        """Ask states and horizons until the seconds are up. Yield each reply, and its time."""
        questions, seconds = request
        for state, horizon in questions:
            started = time.perf_counter()
            try:
                reply = _to_reply(function(self.parameters, state, horizon), horizon)
            except (KeyboardInterrupt, TimeIsUp):
                raise
            except BaseException as error:
                reply = failure(raised(error))
            took = time.perf_counter() - started
            yield reply, took
            if (seconds := seconds - took) < 0:
                return


def failure(problem: str) -> Reply:
    return None, None, None, problem


def _to_reply(returned: Any, horizon: float) -> Reply:
    if type(returned) is float:
        return returned, None, None, ""
    is_list = isinstance(returned, tuple | list) or getattr(returned, "shape", None) in ((2,), (3,))
    parts = list(returned) if is_list else [returned, None]
    if len(parts) == 2:
        parts.append(None)
    with suppress(TypeError, InputError):
        if len(parts) == 3 and any(part is not None for part in parts):
            value, average = (None if x is None else to_float(x) for x in parts[::2])
            if average is None or horizon == math.inf:
                return value, plain_action(parts[1]), average, ""
    forms = "a value or (value, action)" + " or (value, action, average)" * (horizon == math.inf)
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
    if getattr(action, "size", None) == 1:
        action = action.item()
    if isinstance(action, float | Decimal):
        return math.nan if math.isnan(action) else float(action)
    label = to_action(action)
    return tuple(map(plain_action, label)) if isinstance(label, tuple) else label


def raised(error: BaseException) -> str:
    *_, (frame, line) = traceback.walk_tb(error.__traceback__)
    file = Path(frame.f_code.co_filename)
    place = "" if file.parent == Path(__file__).parent else f" in {file.name}, line {line}"
    return f"{RAISED}{describe(error)}{place}"
