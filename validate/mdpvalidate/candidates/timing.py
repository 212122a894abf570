"""The time that a user's function is given, and the record of what it was asked.

An *extra case* is one that a thorough check adds to what the user asked for. Its `kind` names its
family. Its `scope`, if it has one, names parameter values that a function may refuse altogether.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.text import plural
from mdpbuild.errors import InputError
from mdpvalidate.candidates.callers import Caller
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.replies import Raised
from mdpvalidate.questions import Answers, Questions
from mdpvalidate.reference.built import Reference

TIME_LIMIT = 20

_EXTRA_CALL_SHARE = 0.1  # Of the time limit, for one call on an extra case.
_MOST_CRASHES = 3
# An answer at horizon 1 uses no value of an earlier step, so it does not test the recursion.
_FIRST_HORIZON_WITH_A_SUCCESSOR = 2


def require_time_limit(seconds: float) -> None:
    if not (isinstance(seconds, int | float) and 0 < seconds <= 1e9):
        raise InputError(f"the time limit must be seconds from 0 to 1e9, not {seconds}")


class Shortfall(NamedTuple):
    """A horizon that was wanted, and the longest that was answered, at one parameter setting."""

    wanted: Horizon
    longest: Horizon


class TimedFunction(Candidate):
    """A function of either kind. With `must_answer`, it cannot pass if a call runs out of time."""

    hang_ratio: int
    """A call hangs if it is this many times slower than all that were answered."""

    def __init__(self, caller: Caller, time_limit: float, seed: int, must_answer: bool) -> None:
        self.name = caller.name
        self.caller = caller
        self.time_limit = time_limit
        self.seed = seed
        self.must_answer = must_answer
        self.asked = 0
        self.possible = 0
        """How many questions it would have been asked with no limit on its time or their number."""
        self.asked_again = 0
        self.crashes = 0
        self.out_of_reach: Horizon | None = None
        """The horizon from which nothing is asked, once a call has run out of time."""
        self.shortfall: Shortfall | None = None
        """The first parameter setting with too few answers for a pass."""
        self.longest_in_parts: Horizon = 0
        """The longest horizon that `answer_at` got an answer for."""
        self.is_too_deep = False
        self.reached_time_limit = False
        """Whether elapsed time affected what was asked. If not, the seed alone decided."""
        self.reread: Callable[[Any], Any] | None = None
        """Changes what the function returns, to try another reading of it."""
        self.has_hung = False
        self.extra_seconds = 0.0
        self.sampled: set[str] = set()
        """The kinds of extra case that were asked."""
        self.cut_short: dict[str, None] = {}
        """The kinds of extra case that it was too slow for, in order."""
        self.refused: dict[str, str] = {}
        """For each scope of extra cases, the error that the function raised on all, if it did."""

    @property
    def has_given_up(self) -> bool:
        return self.has_hung or self.crashes >= _MOST_CRASHES

    def may_ask(self, horizon: Horizon) -> bool:
        return not self.has_given_up and (self.out_of_reach is None or horizon < self.out_of_reach)

    def fresh_copy(self) -> "TimedFunction":
        other = type(self)(self.caller, self.time_limit, self.seed, self.must_answer)
        other.reread = self.reread
        return other

    def actions_beyond(self, reference: Reference, share: float) -> Answers | None:
        if reference.inner is None:
            return None
        outer = np.setdiff1d(reference.every, reference.inner)
        outer = outer[np.argsort(reference.distances[outer], kind="stable")]
        questions = Questions.grid(reference.problem, reference.states.take(outer), [math.inf])
        with suppress(InputError):  # Its arrays cannot be indexed by these states.
            for answers in self.fresh_copy().answer(questions, share) if len(outer) else ():
                if answers.action is not None:
                    return answers.take(answers.action >= 0)
        return None

    def doubts(self) -> Iterator[str]:
        # A function that has crashed or hung fails, and its unanswered horizons add nothing.
        if self.shortfall is None or self.crashes or self.has_hung:
            return
        wanted, longest = self.shortfall
        if self.is_too_deep:
            cause = "The function's recursion went past Python's limit"
        else:
            cause = "The function ran out of time"
        if longest >= wanted:
            sentence = f"{cause} before all was asked."
        elif longest:
            sentence = (
                f"{cause}, and horizon {wanted} was never answered. "
                f"The longest that was is {longest}."
            )
        else:
            sentence = f"{cause}, and no horizon was answered."
        remedies = []
        if not self.is_too_deep:
            remedies.append(f"raise --time-limit from {self.time_limit:g} s")
        if _FIRST_HORIZON_WITH_A_SUCCESSOR <= longest < wanted and not self.must_answer:
            remedies.append(f"check it with --horizon {longest}")
        if remedy := ", or ".join(remedies):
            sentence += f" {remedy[0].upper()}{remedy[1:]}."
        yield sentence

    def extent(self) -> Iterator[str]:
        if self.asked < self.possible:
            yield f"{self.asked:,} of the {self.possible:,} questions were asked"

    def skips(self, questions: Questions) -> bool:
        """Once the time for extra cases is up, only kinds that are yet to be sampled are asked."""
        if self.refused.get(questions.scope):
            return True
        is_late = self.extra_seconds > self.time_limit and questions.kind in self.sampled
        self.reached_time_limit |= is_late
        if is_late or self.has_given_up:
            self.possible += len(questions)
        return is_late or self.has_given_up

    def notes(self) -> Iterator[str]:
        again = f"and {self.asked_again:,} of them again in another order."
        if not self.possible:
            yield f"The function was asked {plural(self.asked, 'question')}."
        elif self.asked == self.possible:
            yield f"The function was asked all {self.asked:,} questions, {again}"
        else:
            sample = f"a sample (seed {self.seed})"
            counts = f"{self.asked:,} of the {self.possible:,} questions"
            yield f"The function was asked {sample} of {counts}, {again}"
        if self.reached_time_limit:
            yield (
                f"The time limit of {self.time_limit:g} s cut the questions short, so another run "
                "may ask more or fewer."
            )
        if self.has_hung:
            yield "The function hung, so it was asked nothing more."
        elif self.has_given_up:
            yield f"Nothing more was asked once {plural(self.crashes, 'call')} had ended it."
        elif self.is_too_deep:
            yield (
                f"At horizon {self.out_of_reach} its recursion went past Python's limit, even "
                "after the shorter horizons. No such horizon was asked again."
            )
        elif self.out_of_reach not in (None, math.inf):
            yield (
                f"A call took over {self.time_limit:g} s, and from then on no horizon of "
                f"{self.out_of_reach} or more was asked. Raise --time-limit to wait longer."
            )
        if self.cut_short and not self.has_given_up:
            yield (
                f"It was too slow for some of the thorough cases ({', '.join(self.cut_short)}), "
                "so those were checked in part or not at all. Raise --time-limit to wait longer."
            )
        if refused := {scope: cause for scope, cause in self.refused.items() if cause}:
            yield (
                f"It was not checked at {', '.join(sorted(refused))}, where it raised on every "
                f"question. At first {next(iter(refused.values()))}."
            )
        if printed := self.caller.printed.strip():
            yield f"The function printed {printed[:200]!r}, which was left out of the report."

    def close(self) -> None:
        self.caller.close()


class CallLog:
    """The calls for one parameter setting up to the horizon `last`, and the rule for hangs.

    An extra case has a `kind`. A function may be too slow for it, and gets less time for a call.
    """

    def __init__(
        self, function: TimedFunction, last: Horizon, kind: str = "", scope: str = ""
    ) -> None:
        self.function = function
        self.last = last
        self.is_requested = True
        """Whether `last` is the user's horizon, and not that of a list of cases that we chose."""
        self.kind = kind
        self._scope = scope
        self.limit = function.time_limit * (_EXTRA_CALL_SHARE if kind else 1)
        """The seconds after which one call is stopped."""
        self.seconds = 0.0
        self.longest: Horizon = 0
        """The longest horizon that was answered."""
        self._first: float | None = None
        self._slowest: float | None = None
        self._has_abandoned = False

    @property
    def needed(self) -> Horizon:
        """There is no pass without an answer at this horizon, or a longer one."""
        if self.is_requested:
            return self.last
        return min(self.last, _FIRST_HORIZON_WITH_A_SUCCESSOR)

    def answered(self, horizon: Horizon, seconds: float) -> None:
        """Record an answered call. The first may compile or load, so its time is kept apart."""
        self.longest = max(self.longest, horizon)
        if self._first is None:
            self._first = seconds
        else:
            self.seconds += seconds
            self._slowest = max(self._slowest or 0, seconds)

    def abandon(self, horizon: Horizon, is_too_deep: bool = False) -> None:
        """Record a call that ran out of time, or whose recursion went too deep."""
        self.function.is_too_deep |= is_too_deep
        self.function.reached_time_limit |= not is_too_deep
        if self.kind:
            self.function.cut_short[self.kind] = None
        else:
            self.function.out_of_reach = horizon
            self._has_abandoned = True

    def hang(self, horizon: Horizon, is_odd: Callable[[], bool] = lambda: False) -> str:
        """The message with which an abandoned call fails, or "" if it was merely slow.

        Slowing down with the horizon is no fault. Stalling while like calls are quick is one.
        `is_odd` makes further calls to find that out, so it is tried last.
        """
        slowest = self._first if self._slowest is None else self._slowest
        if self.kind or slowest is None:
            return ""
        has_answered_longer = horizon < self.longest
        others_were_quick = slowest * self.function.hang_ratio < self.limit
        if has_answered_longer or others_were_quick or is_odd():
            self.function.has_hung = True
            return f"it gave no answer within {self.limit:g} s"
        return ""

    def is_refused(self, problems: Sequence[str]) -> bool:
        """Whether these first replies show that the function does not take a scope of cases."""
        refused = self.function.refused
        if self._scope and self._scope not in refused and problems:
            # A crash, which is a subclass, is a fault and no refusal.
            always_raises = all(type(problem) is Raised for problem in problems)
            refused[self._scope] = problems[0] if always_raises else ""
        return bool(refused.get(self._scope))

    def close(self) -> None:
        """Add what these calls have shown to the function's record."""
        function = self.function
        if self.kind:
            function.extra_seconds += self.seconds
            if self._first is not None:
                function.sampled.add(self.kind)
            return
        # At an infinite horizon, no shorter one is left to ask after a call was abandoned.
        needs_every_call = function.must_answer or self.last == math.inf
        if self.longest < self.needed or (self._has_abandoned and needs_every_call):
            function.shortfall = function.shortfall or Shortfall(self.last, self.longest)

    def close_part(self) -> None:
        """Like `close`, when these were only some of the calls for their parameter setting."""
        function = self.function
        function.longest_in_parts = max(function.longest_in_parts, self.longest)
        if self._has_abandoned:
            shortfall = Shortfall(self.last, function.longest_in_parts)
            function.shortfall = function.shortfall or shortfall
