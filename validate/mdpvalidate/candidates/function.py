"""Asking a function `f(parameters, state, horizon)` for a value, an action or both."""

import random
import time
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.progress import track
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.states import States
from mdpvalidate.candidates.queues import count_questions, queues_for, shuffled
from mdpvalidate.candidates.replies import (
    BulkAsker,
    Crashed,
    Raised,
    Reply,
    StateAsker,
    TooDeep,
    failure,
)
from mdpvalidate.candidates.timing import Interview, Timed
from mdpvalidate.questions import Answers, Collector, Questions, plain_horizon
from mdpvalidate.reference.built import Reference

Question = tuple[int, Horizon]
"""The position of a state, and a horizon."""

_FIRST_ROUND = 0.8  # The share of the time. The rest is for asking again.
_MOST_AGAIN = 20_000
_TURN = 0.02  # Seconds. Quicker turns count as this long, so that their order is reproducible.
_LONGEST_TURN = 512
_STEEPEST_BESIDE = 50  # A call hangs if it is this many times slower than its neighbours.
_NEIGHBOURS = 3
_AT_ONCE = 20_000


class StateFunction(Timed):
    """A function that is asked about one state at a time."""

    takes_any_state, steepest = True, 1000

    def answer(self, questions: Questions, share: float) -> Iterator[Answers]:
        if self.skips(questions):
            return iter(())
        queues = [shuffled(questions, self.seed), questions]
        if questions.kind:  # The hardest question is the one that an extra case is there for.
            queues = [questions, questions.take(np.arange(len(questions))[::-1]), queues[0]]
        return self._interview(queues, len(questions), share, np.arange(len(questions.states)))

    def answer_all(
        self, reference: Reference, horizons: Sequence[Horizon], named: Array, share: float
    ) -> Iterator[Answers]:
        queues = queues_for(reference, horizons, named, self.seed)
        possible = count_questions(reference, horizons)
        return self._interview(queues, possible, share, reference.asked.distances)

    def answer_at(
        self, job: Job, states: States, horizon: Horizon, seconds: float
    ) -> Answers | None:
        interview, replies = Interview(self, horizon, "", ""), list[Reply]()
        asker, pause = BulkAsker(job.parameters, self.reread, job.dial), _TURN
        while len(replies) < len(states) and interview.seconds <= seconds and self.may_ask(horizon):
            part = np.arange(
                len(replies),
                min(len(replies) + _AT_ONCE if self.asked + len(replies) else 1, len(states)),
            )
            request = states.take(part), horizon, seconds - interview.seconds, pause
            batch = self.caller.call(asker, request, interview.limit)
            for more, took in batch.replies:
                replies += more
                interview.answered(horizon, took)
            depths = [isinstance(reply[-1], TooDeep) for reply in replies[part[0] :]]
            if batch.timed_out or any(depths):
                del replies[part[0] + [*depths, True].index(True) :]
                interview.abandon(horizon, any(depths))
            elif batch.crash and pause:
                pause = 0  # Each reply now comes at once, so that the next crash shows its state.
            elif batch.crash:
                self.crashes += 1
                replies.append(failure(Crashed(batch.crash)))
        interview.close(is_whole=False)
        self.asked, self.seconds = self.asked + len(replies), self.seconds + interview.seconds
        rows = [((at, horizon), reply) for at, reply in enumerate(replies[: len(states)])]
        return next(_collected(states, {"": rows}), None)

    def actions_at(
        self, job: Job, states: States, horizon: Horizon, seconds: float
    ) -> Answers | None:
        other = self.anew()
        other.asked, other.time_limit, started = 1, max(seconds, 0.01), time.perf_counter()
        answers = other.answer_at(job, states, horizon, seconds)
        self.seconds += time.perf_counter() - started
        return answers if answers and answers.action is not None else None

    def _interview(
        self, queues: Sequence[Questions], possible: int, share: float, sizes: Array
    ) -> Iterator[Answers]:
        """Ask `queues` for about `share` of the time limit, and then again in another order."""
        seconds, last = share * self.time_limit, max(each.horizon.max(initial=0) for each in queues)
        interview = _StateInterview(self, queues[0], sizes, plain_horizon(last))
        interview.first_round(queues, _FIRST_ROUND * seconds)
        if interview.is_refused([problem for *_, problem in interview.replies.values()]):
            return iter(())
        interview.second_round((1 - _FIRST_ROUND) * seconds)
        interview.fail_hung_calls()
        interview.close()
        self.asked += len(interview.replies)
        self.possible += possible
        return interview.answers()


class _StateInterview(Interview):
    """The questions about one point. `sizes` orders its states from the easiest to the hardest."""

    def __init__(self, function: Timed, about: Questions, sizes: Array, last: Horizon) -> None:
        super().__init__(function, last, about.kind, about.scope)
        self._sizes, self._states = sizes, about.states
        self._asker = StateAsker(about.job.parameters, function.reread, about.job.dial)
        self.replies: dict[Question, Reply] = {}
        self._changed: dict[Question, Reply] = {}
        self._abandoned: list[Question] = []

    def first_round(self, queues: Sequence[Questions], seconds: float) -> None:
        """The queues share the time equally, so one slow call does not silence the others."""
        waiting = [
            deque(zip(each.state.tolist(), map(plain_horizon, each.horizon.tolist()), strict=True))
            for each in queues
        ]
        spent, active = [0.0] * len(waiting), dict.fromkeys(range(len(waiting)), 0.0)
        with track("Asking the candidate") as advance:
            while active:
                turn, before = min(active, key=active.__getitem__), self.seconds
                if not waiting[turn] or min(sum(spent), spent[turn] * len(spent)) > seconds:
                    del active[turn]
                    continue
                length = min(len(self.replies) // 8 + 1, _LONGEST_TURN)
                answered = self._take_turn(waiting[turn], length, self.replies)
                if self.replies or self.function.asked:
                    spent[turn] += self.seconds - before
                    active[turn] += max(self.seconds - before, _TURN)
                self.replies.update(answered)
                advance(len(answered))

    def second_round(self, seconds: float) -> None:
        questions = [each for each, (*_, problem) in self.replies.items() if not problem]
        random.Random(self.function.seed).shuffle(questions)
        waiting, deadline = deque(questions[:_MOST_AGAIN]), self.seconds + seconds
        while waiting and self.seconds <= deadline:
            for question, reply in self._take_turn(waiting, _LONGEST_TURN, {}).items():
                self.function.asked_again += 1
                if reply != self.replies[question] and repr(reply) != repr(self.replies[question]):
                    self._changed[question] = reply

    def _take_turn(
        self, waiting: deque[Question], length: int, known: dict[Question, Reply]
    ) -> dict[Question, Reply]:
        """Ask up to `length` of the waiting questions that are not `known`, for a moment."""
        chosen: dict[Question, None] = {}
        while waiting and len(chosen) < length:
            if (question := waiting.popleft()) not in known and self._may_ask(question):
                chosen[question] = None
        if not (questions := list(chosen)):
            return {}
        batch = self.function.caller.call(self._asker, self._request(questions, _TURN), self.limit)
        answered = {}
        for question, (reply, took) in zip(questions, batch.replies, strict=False):
            if not isinstance(reply[-1], TooDeep):
                answered[question] = reply
                self.answered(question[1], took)
            elif self.function.may_ask(question[1]):
                self.abandon(question[1], is_too_deep=True)
        rest = questions[len(batch.replies) :]
        if batch.timed_out and rest:
            self.seconds += self.limit
            self._abandoned.append(rest.pop(0))
            self.abandon(self._abandoned[-1][1])
        elif batch.crash and not batch.timed_out:
            self.function.crashes += 1
            answered[rest.pop(0) if rest else questions[-1]] = failure(Crashed(batch.crash))
        waiting.extendleft(reversed(rest))
        return answered

    def _request(self, questions: list[Question], seconds: float) -> tuple[list[object], float]:
        positions, horizons = zip(*questions, strict=True)
        return list(zip(self._states.take(np.array(positions)), horizons, strict=True)), seconds

    def _may_ask(self, question: Question) -> bool:
        """On an extra case, nothing harder than a call that timed out is asked."""
        function, (state, horizon) = self.function, question
        may = function.may_ask(horizon) and question not in self._abandoned
        if self.kind and self._abandoned:
            may &= len(self._abandoned) == 1 and all(
                self._sizes[state] < self._sizes[other] or horizon < longer
                for other, longer in self._abandoned
            )
        if self.kind and not (may or function.has_given_up):
            function.cut_short[self.kind] = None
        return may

    def fail_hung_calls(self) -> None:
        for question in self._abandoned:
            if problem := self.hang(question[1], partial(self._neighbours_are_quick, question)):
                replies = self._changed if question in self.replies else self.replies
                replies[question] = failure(problem)

    def _neighbours_are_quick(self, question: Question) -> bool:
        state, horizon = question
        apart = np.abs(self._sizes - self._sizes[state])
        near = [each for each in np.argsort(apart)[: _NEIGHBOURS + 1].tolist() if each != state]
        if not near:
            return False
        request = self._request([(each, horizon) for each in near], self.limit)
        batch = self.function.caller.call(self._asker, request, self.limit / _STEEPEST_BESIDE)
        return len(batch.replies) == len(near)

    def answers(self) -> Iterator[Answers]:
        changed = "it changed its answer when asked again"
        return _collected(self._states, {"": self.replies.items(), changed: self._changed.items()})


def _collected(
    states: States, rounds: Mapping[str, Collection[tuple[Question, Reply]]]
) -> Iterator[Answers]:
    """The replies of some rounds, each of which has a remark. That of the first is empty."""
    collector, notes = Collector(), {"": 0}
    collector.has_values = any(reply[0] is not None for _, reply in rounds[""])
    for remark, replies in rounds.items():
        for (state, horizon), (value, action, average, problem) in replies:
            if value is None and collector.has_values and not problem:
                problem = "it gave no value, though it does elsewhere"
            note = "; ".join(filter(None, [remark, problem])) if remark else problem
            origin, raised = notes.setdefault(note, len(notes)), isinstance(problem, Raised)
            collector.add(state, horizon, value, action, origin, bool(problem), average, raised)
    return collector.answers(states, list(notes).__getitem__)
