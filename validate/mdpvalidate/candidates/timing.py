"""The time that a user's function is given, and the account of what it was asked."""

import math
from collections.abc import Iterator

from mdpbuild._support.text import plural
from mdpbuild.errors import InputError
from mdpvalidate.candidates.callers import Caller
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.questions import Questions

TIME_LIMIT = 20

_EXTRA_CALL = 0.1  # The share of the time limit that one call may take on an extra case.
_MOST_CRASHES = 3


def require_time_limit(seconds: float) -> None:
    if not (isinstance(seconds, int | float) and 0 < seconds <= 1e9):
        raise InputError(f"the time limit must be seconds from 0 to 1e9, not {seconds}")


class Timed(Candidate):
    """A function of either kind. With `must_answer`, a call that runs out of time always fails."""

    def __init__(self, caller: Caller, time_limit: float, seed: int, must_answer: bool) -> None:
        self.name, self.caller = caller.name, caller
        self.time_limit, self.seed, self.must_answer = time_limit, seed, must_answer
        self.asked = self.possible = self.asked_again = self.crashes = 0
        self.out_of_reach: float = math.inf
        """The horizon from which nothing is asked, once a call has run out of time."""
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

    def is_within_reach(self, horizon: float) -> bool:
        return horizon < self.out_of_reach or self.out_of_reach == math.inf

    def call_limit(self, kind: str) -> float:
        return self.time_limit * (_EXTRA_CALL if kind else 1)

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
        if self.asked == self.possible:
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
        elif self.out_of_reach < math.inf:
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
