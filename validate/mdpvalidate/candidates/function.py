"""Asking a function `f(parameters, state, horizon)` for a value, an action or both."""

import math
import time
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.progress import track
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.states import States
from mdpbuild.problems.problem import Problem
from mdpvalidate.candidates.ordering import count_questions, order_all, order_listed
from mdpvalidate.candidates.replies import (
    BulkAsker,
    Crashed,
    Raised,
    Reply,
    StateAsker,
    TooDeep,
    failure,
)
from mdpvalidate.candidates.timing import CallLog, TimedFunction
from mdpvalidate.questions import Answers, Collector, Questions, plain_horizon
from mdpvalidate.reference.built import Reference

Question = tuple[int, Horizon]
"""The position of a state, and a horizon."""

_QUESTIONS_PER_REQUEST = 512
_STATES_PER_BULK_REQUEST = 20_000
_SECONDS_PER_REQUEST = 0.2  # Then the progress bar moves. It does not change what is asked.
_SECONDS_PER_BULK_REPLY = 0.02
_SHARE_AFTER_A_TIMEOUT = 0.25  # Of the time, given anew for quick questions after a slow one.
_NEIGHBOURS = 3
_NEIGHBOUR_HANG_RATIO = 50  # A call hangs if it is this many times slower than its neighbours.


class StateFunction(TimedFunction):
    """A function that is asked about one state at a time."""

    takes_any_state = True
    hang_ratio = 1000

    def answer(self, questions: Questions, share: float) -> Iterator[Answers]:
        if self.skips(questions):
            return iter(())
        sizes = np.arange(len(questions.states))
        log = _StateLog(self, order_listed(questions, self.seed), sizes)
        log.is_requested = False
        return self._ask_list(log, len(questions), share)

    def answer_all(
        self, reference: Reference, horizons: Sequence[Horizon], named: Array, share: float
    ) -> Iterator[Answers]:
        ordered = order_all(reference, horizons, named, self.seed)
        log = _StateLog(self, ordered, reference.asked.distances)
        return self._ask_list(log, count_questions(reference, horizons), share)

    def answer_at(
        self, problem: Problem, states: States, horizon: Horizon, seconds: float
    ) -> Answers | None:
        log = CallLog(self, problem.require_horizon())
        asker = BulkAsker(problem.parameters, self.reread, problem.countdown)
        replies: list[Reply] = []
        pause = _SECONDS_PER_BULK_REPLY
        while len(replies) < len(states) and self.may_ask(horizon):
            if log.seconds > seconds:
                self.reached_time_limit = True
                break
            first = len(replies)
            length = _STATES_PER_BULK_REQUEST
            if self.asked + first == 0:
                length = 1  # The very first call goes alone: it may compile or load, untimed.
            part = states.take(np.arange(first, min(first + length, len(states))))
            batch = self.caller.call(
                asker, (part, horizon, seconds - log.seconds, pause), log.limit
            )
            for more, took in batch.replies:
                replies += more
                log.answered(horizon, took)
            too_deep = [at for at in range(first, len(replies)) if _is_too_deep(replies[at])]
            if too_deep:
                del replies[too_deep[0] :]
                log.abandon(horizon, is_too_deep=True)
            elif batch.timed_out:
                log.abandon(horizon)
            elif batch.crash and pause:
                pause = 0  # Each reply now comes at once, so that the next crash shows its state.
            elif batch.crash:
                self.crashes += 1
                replies.append(failure(Crashed(batch.crash)))
        log.close_part()
        self.asked += len(replies)
        self.seconds += log.seconds
        rows = [((at, horizon), reply) for at, reply in enumerate(replies[: len(states)])]
        return next(_collected(states, {"": rows}), None)

    def actions_at(
        self, problem: Problem, states: States, horizon: Horizon, seconds: float
    ) -> Answers | None:
        # A copy is asked, so that its timeouts and crashes do not count against the candidate.
        other = self.fresh_copy()
        other.asked = 1  # Even its first call is timed.
        other.time_limit = max(seconds, 0.01)
        started = time.perf_counter()
        answers = other.answer_at(problem, states, horizon, seconds)
        self.seconds += time.perf_counter() - started
        self.reached_time_limit |= other.reached_time_limit
        return answers if answers and answers.action is not None else None

    def _ask_list(self, log: "_StateLog", possible: int, share: float) -> Iterator[Answers]:
        """Ask the questions of the `log` for about `share` of the time limit."""
        log.ask_all(share * self.time_limit)
        if log.is_refused([problem for *_, problem in log.replies.values()]):
            return iter(())
        log.fail_hung_calls()
        log.close()
        self.asked += len(log.replies)
        self.asked_again += len(log.repeated)
        self.possible += possible
        return log.answers()


class _StateLog(CallLog):
    """The calls for one parameter setting. `sizes` ranks the states from easiest to hardest."""

    def __init__(self, function: TimedFunction, ordered: Questions, sizes: Array) -> None:
        self._sizes = sizes
        self._states = ordered.states
        horizons = map(plain_horizon, ordered.horizon.tolist())
        self._questions: list[Question] = list(zip(ordered.state.tolist(), horizons, strict=True))
        clock = ordered.problem.countdown
        self._stages_left = [*map(clock, ordered.states)] if clock else None
        last = max(map(self._horizon_of, self._questions), default=0)
        super().__init__(function, last, ordered.kind, ordered.scope)
        self._asker = StateAsker(ordered.problem.parameters, function.reread, clock)
        self.replies: dict[Question, Reply] = {}
        """The first reply to each question."""
        self.repeated: set[Question] = set()
        self._changed: dict[Question, Reply] = {}
        """The first later reply that differed from it."""
        self._abandoned: list[Question] = []
        """The questions whose calls timed out."""

    def _horizon_of(self, question: Question) -> Horizon:
        """The horizon that the function is given. With a clock, each state has its own."""
        state, horizon = question
        return horizon if self._stages_left is None else self._stages_left[state]

    def ask_all(self, seconds: float) -> None:
        """Ask the list, as far as the `seconds` allow."""
        self._ask(self._questions, seconds)
        if self.kind:
            return  # An extra case need not be answered in full.
        if self.longest < self.needed:
            # There is no pass without an answer at this horizon, so one is asked for past the time.
            needed = (each for each in self._questions if self._horizon_of(each) >= self.needed)
            self._ask([min(needed, key=self._horizon_of)], math.inf)
        if self._abandoned:
            # A few slow calls may have used all the time. Quick ones may still show a fault.
            unasked = [each for each in dict.fromkeys(self._questions) if each not in self.replies]
            self._ask(sorted(unasked, key=self._horizon_of), _SHARE_AFTER_A_TIMEOUT * seconds)

    def _ask(self, questions: Iterable[Question], seconds: float) -> None:
        waiting = deque(questions)
        deadline = self.seconds + seconds
        with track("Asking the candidate") as advance:
            while chosen := self._next_questions(waiting):
                if self.seconds > deadline:
                    self.function.reached_time_limit = True
                    return
                left = self._call(chosen, min(deadline - self.seconds, _SECONDS_PER_REQUEST))
                waiting.extendleft(reversed(left))
                advance(len(chosen) - len(left))

    def _next_questions(self, waiting: deque[Question]) -> list[Question]:
        """Take the questions for one request, and drop those that are not to be asked.

        A request ends before it would repeat one of its own, whose first reply is not known yet.
        """
        chosen: dict[Question, None] = {}
        while waiting and len(chosen) < _QUESTIONS_PER_REQUEST and waiting[0] not in chosen:
            if self._may_ask(question := waiting.popleft()):
                chosen[question] = None
        return list(chosen)

    def _call(self, questions: list[Question], seconds: float) -> list[Question]:
        """Send one request, and give back the questions that it did not get to."""
        batch = self.function.caller.call(
            self._asker, self._request(questions, seconds), self.limit
        )
        for question, (reply, took) in zip(questions, batch.replies, strict=False):
            horizon = self._horizon_of(question)
            if not _is_too_deep(reply):
                self._record(question, reply)
                self.answered(horizon, took)
            elif self.function.may_ask(horizon):
                self.abandon(horizon, is_too_deep=True)
        left = questions[len(batch.replies) :]
        # Replies come in order, so the first question without one timed out or crashed.
        if batch.timed_out and left:
            self.seconds += self.limit
            self._abandoned.append(left.pop(0))
            self.abandon(self._horizon_of(self._abandoned[-1]))
        elif batch.crash and not batch.timed_out:
            self.function.crashes += 1
            self._record(left.pop(0) if left else questions[-1], failure(Crashed(batch.crash)))
        return left

    def _record(self, question: Question, reply: Reply) -> None:
        if question not in self.replies:
            self.replies[question] = reply
            return
        self.repeated.add(question)
        first = self.replies[question]
        # NaN differs from itself, but its text does not.
        if reply != first and repr(reply) != repr(first):
            self._changed.setdefault(question, reply)

    def _request(self, questions: list[Question], seconds: float) -> tuple[list[object], float]:
        positions, horizons = zip(*questions, strict=True)
        return list(zip(self._states.take(np.array(positions)), horizons, strict=True)), seconds

    def _may_ask(self, question: Question) -> bool:
        function = self.function
        if question in self.replies and self.replies[question][-1]:
            return False  # It has failed already.
        may = function.may_ask(self._horizon_of(question)) and question not in self._abandoned
        if self.kind and self._abandoned:
            # On an extra case, only what is easier than the call that timed out is still asked,
            # and nothing after a second timeout.
            state, horizon = question
            slow_state, slow_horizon = self._abandoned[0]
            is_easier = self._sizes[state] < self._sizes[slow_state] or horizon < slow_horizon
            may = may and is_easier and len(self._abandoned) == 1
        if self.kind and not (may or function.has_given_up):
            function.cut_short[self.kind] = None
        return may

    def fail_hung_calls(self) -> None:
        """Turn into failures those timeouts that slowness does not explain."""
        for question in self._abandoned:
            is_odd = partial(self._neighbours_are_quick, question)
            if problem := self.hang(self._horizon_of(question), is_odd):
                replies = self._changed if question in self.replies else self.replies
                replies[question] = failure(problem)

    def _neighbours_are_quick(self, question: Question) -> bool:
        """Whether states of about the same size are answered quickly at the same horizon."""
        state, horizon = question
        apart = np.abs(self._sizes - self._sizes[state])
        near = [each for each in np.argsort(apart)[: _NEIGHBOURS + 1].tolist() if each != state]
        # With a clock, a neighbour may be quick just because its own horizon is shorter.
        own = self._horizon_of(question)
        near = [each for each in near if self._horizon_of((each, horizon)) >= own]
        if not near:
            return False
        request = self._request([(each, horizon) for each in near], self.limit)
        batch = self.function.caller.call(self._asker, request, self.limit / _NEIGHBOUR_HANG_RATIO)
        return len(batch.replies) == len(near)

    def answers(self) -> Iterator[Answers]:
        changed = "it changed its answer when asked again"
        return _collected(self._states, {"": self.replies.items(), changed: self._changed.items()})


def _is_too_deep(reply: Reply) -> bool:
    return isinstance(reply[-1], TooDeep)


def _collected(
    states: States, rounds: Mapping[str, Collection[tuple[Question, Reply]]]
) -> Iterator[Answers]:
    """Gather replies into batches of answers.

    `rounds` maps a remark for the report to replies. The first replies have the empty remark.
    """
    collector = Collector()
    collector.has_values = any(reply[0] is not None for _, reply in rounds[""])
    notes = {"": 0}
    for remark, replies in rounds.items():
        for (state, horizon), (value, action, average, problem) in replies:
            if value is None and collector.has_values and not problem:
                problem = "it gave no value, though it does elsewhere"
            note = problem
            if remark:
                note = "; ".join(filter(None, [remark, problem]))
            origin = notes.setdefault(note, len(notes))
            raised = isinstance(problem, Raised)
            collector.add(state, horizon, value, action, origin, bool(problem), average, raised)
    return collector.answers(states, list(notes).__getitem__)
