"""Asking a user's function `f(scenario, state, horizon)` for a value, an action or both."""

import math
import numbers
import random
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mdpbuild._support.progress import track
from mdpbuild._support.usercode import load_object
from mdpbuild.errors import InputError, describe
from mdpbuild.offloading.scenario import Scenario, State
from mdpvalidate.candidates.answers import Answers, Collector, Questions
from mdpvalidate.candidates.guarding import TimeIsUp, call_limits, captured_stdout
from mdpvalidate.candidates.sampling import shuffled

Function = Callable[[Scenario, State, int], Any]

TIME_LIMIT = 20

_FIRST_ROUND = 0.8  # The share of the time. The rest is for asking again.
_MOST_AGAIN = 20_000
_TURN = 0.02  # Seconds. Quicker calls count as this long, so that their order is reproducible.
_STEEPEST = 1000  # A call hangs if it is this many times slower than all that were answered.


class _Reply(NamedTuple):
    value: float | None = None
    action: float | None = None
    problem: str = ""


@dataclass
class Interviewer:
    """Asks one function about scenario after scenario, and keeps count for the report."""

    function: Function
    time_limit: float
    seed: int
    must_answer: bool = False
    """Whether a call that runs out of time always fails."""
    asked: int = 0
    possible: int = 0
    asked_again: int = 0
    out_of_reach: float = math.inf
    """The horizon from which nothing is asked, once a call has run out of time."""

    def __post_init__(self) -> None:
        if not (isinstance(self.time_limit, int | float) and 0 < self.time_limit <= 1e9):
            raise InputError(f"the time limit must be seconds from 0 to 1e9, not {self.time_limit}")

    def ask(self, queues: Sequence[Questions], possible: int, share: float) -> Answers:
        """Ask `queues` for about `share` of the time limit, and then again in another order."""
        interview, seconds = _Interview(self, queues[0]), share * self.time_limit
        with (
            track("Asking the candidate") as advance,
            captured_stdout() as interview.printed,
            call_limits() as interview.alarm,
        ):
            for _ in interview.first_round(queues, _FIRST_ROUND * seconds):
                advance(1)
            for _ in interview.second_round((1 - _FIRST_ROUND) * seconds):
                self.asked_again += 1
        interview.fail_hung_calls()
        self.asked += len(interview.replies)
        self.possible += possible
        return interview.answers()

    def ask_each(self, cases: Sequence[Questions], share: float = 1) -> Iterator[Answers]:
        """Ask fixed lists of questions, which share the time by their lengths."""
        total = sum(map(len, cases))
        for case in cases:
            queues = [shuffled(case, self.seed), case]
            yield self.ask(queues, len(case), share * len(case) / total)

    def notes(self) -> Iterator[str]:
        again = f"and {self.asked_again:,} of them again in another order."
        if self.asked == self.possible:
            yield f"The function was asked all {self.asked:,} questions, {again}"
        else:
            sample = f"a sample (seed {self.seed}, time limit {self.time_limit:g} s)"
            counts = f"{self.asked:,} of the {self.possible:,} questions"
            yield f"The function was asked {sample} of {counts}, {again}"
        if self.out_of_reach < math.inf:
            yield (
                f"A call took over {self.time_limit:g} s, and from then on no horizon of "
                f"{self.out_of_reach} or more was asked. Raise --time-limit to wait longer."
            )


class _Interview:
    """The questions about one scenario."""

    printed: Callable[[], str]
    alarm: Callable[[float], Any]

    def __init__(self, interviewer: Interviewer, about: Questions) -> None:
        self._interviewer, self._scenario, self._states = interviewer, about.scenario, about.states
        self.replies: dict[tuple[int, int], _Reply] = {}
        self._changed: dict[tuple[int, int], _Reply] = {}
        self._abandoned: list[tuple[int, int]] = []
        self._slowest = 0.0

    def first_round(self, queues: Sequence[Questions], seconds: float) -> Iterator[None]:
        """The queues share the time equally, so one slow call does not silence the others."""
        waiting = [zip(each.state.tolist(), each.horizon.tolist(), strict=True) for each in queues]
        spent, active = [0.0] * len(waiting), dict.fromkeys(range(len(waiting)), 0.0)
        while active:
            turn = min(active, key=active.__getitem__)
            question = next(waiting[turn], None)
            if question is None or (sum(spent) > seconds and spent[turn] > seconds / len(spent)):
                del active[turn]
            elif question not in self.replies:
                reply, took = self._call(*question)
                is_first = reply and not self.replies and not self._interviewer.asked
                if not is_first:  # The first call may compile or load.
                    spent[turn] += took
                    active[turn] += max(took, _TURN)
                    self._slowest = max(self._slowest, took if reply else 0)
                if reply:
                    self.replies[question] = reply
                    yield

    def second_round(self, seconds: float) -> Iterator[None]:
        questions = list(self.replies)
        random.Random(self._interviewer.seed).shuffle(questions)
        for question in questions[:_MOST_AGAIN]:
            reply, took = self._call(*question)
            if reply:
                if reply != self.replies[question] and not self.replies[question].problem:
                    self._changed[question] = reply
                yield
            if (seconds := seconds - took) < 0:
                return

    def _call(self, state: int, horizon: int) -> tuple[_Reply | None, float]:
        """The reply, if the horizon is within the function's reach, and the seconds it took."""
        interviewer = self._interviewer
        if horizon >= interviewer.out_of_reach:
            return None, 0
        counts, started = tuple(self._states[state].tolist()), time.perf_counter()
        try:
            try:
                self.alarm(interviewer.time_limit)
                reply = _to_reply(interviewer.function(self._scenario, counts, horizon))
            finally:
                self.alarm(0)
        except TimeIsUp:
            self.printed()
            self._abandoned.append((state, horizon))
            interviewer.out_of_reach = horizon
            return None, interviewer.time_limit
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            reply = _Reply(problem=_raised(error))
        took = time.perf_counter() - started
        if (printed := self.printed()) and not reply.problem:
            problem = f"it printed {printed.strip()[:200]!r}. Print to stderr, or not at all"
            reply = reply._replace(problem=problem)
        return reply, took

    def fail_hung_calls(self) -> None:
        """Slowing down with the horizon is no fault. Stalling out of the blue is."""
        limit = self._interviewer.time_limit
        longest = max((horizon for _, horizon in self.replies), default=0)
        for state, horizon in self._abandoned:
            stalled = horizon < longest or self._slowest * _STEEPEST < limit
            if stalled or self._interviewer.must_answer:
                replies = self._changed if (state, horizon) in self.replies else self.replies
                replies[state, horizon] = _Reply(problem=f"it gave no answer within {limit:g} s")

    def answers(self) -> Answers:
        collector, notes = Collector(), {"": 0}
        rounds = [("", self.replies), ("it changed its answer when asked again", self._changed)]
        gives_values = any(reply.value is not None for reply in self.replies.values())
        gives_actions = any(reply.action is not None for reply in self.replies.values())
        for prefix, replies in rounds:
            for (state, horizon), (value, action, problem) in replies.items():
                remarks = [prefix, problem]
                if gives_values and value is None and not problem:
                    remarks.append(problem := "it gave no value, though it does elsewhere")
                if gives_actions and action is None and not problem and self._states[state].any():
                    remarks.append("it gave no action, though it does elsewhere")
                    action = math.nan
                note = notes.setdefault("; ".join(filter(None, remarks)), len(notes))
                collector.add(state, horizon, value, action, note, spoiled=bool(problem))
        return collector.answers(self._scenario, self._states, list(notes).__getitem__)


def _to_reply(returned: Any) -> _Reply:
    is_pair = isinstance(returned, tuple | list) or getattr(returned, "shape", None) == (2,)
    parts = list(returned) if is_pair else [returned, None]
    try:
        if len(parts) == 2 and any(part is not None for part in parts):
            value, action = (None if part is None else _to_float(part) for part in parts)
            return _Reply(value, action)
    except TypeError:
        pass
    return _Reply(problem=f"it returned {returned!r:.100}, not a value or (value, action)")


def _to_float(number: Any) -> float:
    if isinstance(number, np.ndarray | np.generic) and number.size == 1:
        number = number.item()
    if not isinstance(number, float | int | numbers.Real | Decimal):
        raise TypeError
    return math.nan if math.isnan(number) else float(number)  # One NaN, so that replies compare.


def _raised(error: BaseException) -> str:
    *_, (frame, line) = traceback.walk_tb(error.__traceback__)
    file = frame.f_code.co_filename
    place = "" if file == __file__ else f" in {Path(file).name}, line {line}"
    return f"it raised {describe(error)}{place}"


def load_function(reference: str) -> Function:
    with captured_stdout() as printed:
        function = load_object(reference)
        noise = printed()
    sys.stderr.write(noise)
    if not callable(function):
        raise InputError(f"{reference} must be a function f(scenario, state, horizon)")
    return function
