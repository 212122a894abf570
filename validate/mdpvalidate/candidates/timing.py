"""The time that a user's function is given, and the account of what it was asked."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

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

_EXTRA_CALL = 0.1  # The share of the time limit that one call may take on an extra case.
_MOST_CRASHES = 3


def require_time_limit(seconds: float) -> None:
    if not (isinstance(seconds, int | float) and 0 < seconds <= 1e9):
        raise InputError(f"the time limit must be seconds from 0 to 1e9, not {seconds}")


class Timed(Candidate):
    """A function of either kind. With `must_answer`, it cannot pass if a call runs out of time."""

    steepest: int
    """A call hangs if it is this many times slower than all that were answered."""

    def __init__(self, caller: Caller, time_limit: float, seed: int, must_answer: bool) -> None:
        self.name, self.caller = caller.name, caller
        self.time_limit, self.seed, self.must_answer = time_limit, seed, must_answer
        self.asked = self.possible = self.asked_again = self.crashes = 0
        self.out_of_reach: Horizon | None = None
        """The horizon from which nothing is asked, once a call has run out of time."""
        self.longest_answered: Horizon = 0
        self.longest_wanted: Horizon = 0
        self.fell_short = self.is_too_deep = False
        self.reread: Callable[[Any], Any] | None = None
        """Changes what the function returns, to try another reading of it."""
        self.has_hung = False
        self.extra_seconds = 0.0
        self.sampled: set[str] = set()
        """The kinds of extra case that were asked."""
        self.cut_short: dict[str, None] = {}
        self.refused: dict[str, str] = {}
        """For each scope of extra cases, the error that the function raised on all, if it did."""

    @property
    def has_given_up(self) -> bool:
        """Whether it has already failed in a way that makes each further question slow."""
        return self.has_hung or self.crashes >= _MOST_CRASHES

    def may_ask(self, horizon: Horizon) -> bool:
        return not self.has_given_up and (self.out_of_reach is None or horizon < self.out_of_reach)

    def anew(self) -> "Timed":
        other = type(self)(self.caller, self.time_limit, self.seed, self.must_answer)
        other.reread = self.reread
        return other

    def actions_beyond(self, reference: Reference, share: float) -> Answers | None:
        if reference.inner is None:
            return None
        outer = np.setdiff1d(reference.every, reference.inner)
        outer = outer[np.argsort(reference.distances[outer], kind="stable")]
        questions = Questions.grid(reference.job, reference.states.take(outer), [math.inf])
        with suppress(InputError):  # Its arrays cannot be indexed by these states.
            for answers in self.anew().answer(questions, share) if len(outer) else ():
                if answers.action is not None:
                    return answers.take(answers.action >= 0)
        return None

    def doubts(self) -> Iterator[str]:
        if self.fell_short or self.longest_answered < min(2, self.longest_wanted):
            yield (
                "The function's recursion went past Python's limit before all was asked."
                if self.is_too_deep
                else "The function ran out of time too soon to be judged. Raise --time-limit from "
                f"{self.time_limit:g} s."
            )

    def extent(self) -> Iterator[str]:
        if self.asked < self.possible:
            yield f"{self.asked:,} of the {self.possible:,} questions were asked"

    def skips(self, questions: Questions) -> bool:
        """Once the time for extra cases is up, only kinds that are yet to be sampled are asked."""
        if self.refused.get(questions.scope):
            return True
        is_late = self.extra_seconds > self.time_limit and questions.kind in self.sampled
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
            sample = f"a sample (seed {self.seed}, time limit {self.time_limit:g} s)"
            counts = f"{self.asked:,} of the {self.possible:,} questions"
            yield f"The function was asked {sample} of {counts}, {again}"
        if self.has_given_up:
            cause = (
                "it had hung" if self.has_hung else f"{plural(self.crashes, 'call')} had ended it"
            )
            yield f"Nothing more was asked once {cause}."
        elif self.is_too_deep:
            yield (
                f"At horizon {self.out_of_reach} its recursion went past Python's limit, even "
                "after the shorter horizons. That is no wrong answer, and no such horizon was "
                "asked again."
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


class Interview:
    """The calls about one point up to the horizon `last`, with the one rule for time and hangs.

    An extra case has a `kind`. A function may be too slow for it, and gets less time for a call.
    """

    def __init__(self, function: Timed, last: Horizon, kind: str, scope: str) -> None:
        self.function, self.kind, self._scope, self._last = function, kind, scope, last
        self.limit = function.time_limit * (_EXTRA_CALL if kind else 1)
        self.seconds, self._longest = 0.0, 0.0
        self._first: float | None = None
        self._slowest: float | None = None
        self._ran_out = False

    def answered(self, horizon: Horizon, seconds: float) -> None:
        """Count a call in. The first may compile or load, so it is kept apart."""
        self._longest = max(self._longest, horizon)
        if self._first is None:
            self._first = seconds
        else:
            self.seconds, self._slowest = self.seconds + seconds, max(self._slowest or 0, seconds)

    def abandon(self, horizon: Horizon, is_too_deep: bool = False) -> None:
        self.function.is_too_deep |= is_too_deep
        if self.kind:
            self.function.cut_short[self.kind] = None
        else:
            self.function.out_of_reach, self._ran_out = horizon, True

    def hang(self, horizon: Horizon, is_odd: Callable[[], bool] = lambda: False) -> str:
        """The failure of an abandoned call, if the other calls do not explain it.

        Slowing down with the horizon is no fault. Stalling while like calls are quick is one.
        """
        slowest = self._first if self._slowest is None else self._slowest
        if self.kind or slowest is None:
            return ""
        if horizon < self._longest or slowest * self.function.steepest < self.limit or is_odd():
            self.function.has_hung = True
            return f"it gave no answer within {self.limit:g} s"
        return ""

    def is_refused(self, problems: Sequence[str]) -> bool:
        """Whether these first replies show that the function does not take a scope of cases."""
        refused = self.function.refused
        if self._scope and self._scope not in refused and problems:
            always_raises = all(type(problem) is Raised for problem in problems)
            refused[self._scope] = problems[0] if always_raises else ""
        return bool(refused.get(self._scope))

    def close(self, is_whole: bool = True) -> None:
        """Unless it `is_whole`, these calls were only a few of those about their point."""
        function = self.function
        if not is_whole:
            function.fell_short |= self._ran_out and not 2 < self._last < math.inf
            return
        if self.kind:
            function.extra_seconds += self.seconds
            function.sampled |= set() if self._first is None else {self.kind}
            return
        function.longest_answered = max(function.longest_answered, self._longest)
        function.longest_wanted = max(function.longest_wanted, self._last)
        is_short = self._longest < min(2, self._last) or self._last == math.inf
        function.fell_short |= self._ran_out and (is_short or function.must_answer)
