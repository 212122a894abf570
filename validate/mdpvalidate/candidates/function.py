"""Asking a function `f(parameters, state, horizon)` for a value, an action or both."""

import math
import random
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.progress import track
from mdpbuild.matrices.arrays import Array
from mdpvalidate.candidates.replies import RAISED, Reply, StateAsker, failure
from mdpvalidate.candidates.sampling import count_questions, queues_for, shuffled
from mdpvalidate.candidates.timing import Timed
from mdpvalidate.questions import Answers, Collector, Questions, plain_horizon
from mdpvalidate.reference.built import Reference

Question = tuple[int, Horizon]
"""The position of a state, and a horizon."""

_FIRST_ROUND = 0.8  # The share of the time. The rest is for asking again.
_MOST_AGAIN = 20_000
_TURN = 0.02  # Seconds. Quicker turns count as this long, so that their order is reproducible.
_LONGEST_TURN = 512
_STEEPEST = 1000  # A call hangs if it is this many times slower than all that were answered,
_STEEPEST_BESIDE = 50  # or this many times slower than its neighbours at the same horizon.
_NEIGHBOURS = 3


class StateFunction(Timed):
    takes_any_state = True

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

    def _interview(
        self, queues: Sequence[Questions], possible: int, share: float, sizes: Array
    ) -> Iterator[Answers]:
        """Ask `queues` for about `share` of the time limit, and then again in another order."""
        about, seconds = queues[0], share * self.time_limit
        interview = _Interview(self, about, sizes)
        interview.first_round(queues, _FIRST_ROUND * seconds)
        problems = [problem for *_, problem in interview.replies.values()]
        if about.scope and about.scope not in self.refused and problems:
            always_raises = all(problem.startswith(RAISED) for problem in problems)
            self.refused[about.scope] = problems[0] if always_raises else ""
            if always_raises:
                return iter(())
        interview.second_round((1 - _FIRST_ROUND) * seconds)
        interview.fail_hung_calls()
        self.asked += len(interview.replies)
        self.possible += possible
        if about.kind:
            self.extra_seconds += interview.seconds
            self.sampled |= {about.kind} if problems else set()
        return interview.answers()


class _Interview:
    """The questions about one point. `sizes` orders its states from the easiest to the hardest."""

    def __init__(self, function: StateFunction, about: Questions, sizes: Array) -> None:
        self._function, self._kind, self._sizes = function, about.kind, sizes
        self._states, self._asker = about.states, StateAsker(about.job.parameters)
        self._limit = function.call_limit(about.kind)
        self.replies: dict[Question, Reply] = {}
        self._changed: dict[Question, Reply] = {}
        self._abandoned: list[Question] = []
        self._slowest = self.seconds = 0.0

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
                if self.replies or self._function.asked:  # The first call may compile or load.
                    spent[turn] += self.seconds - before
                    active[turn] += max(self.seconds - before, _TURN)
                self.replies.update(answered)
                advance(len(answered))

    def second_round(self, seconds: float) -> None:
        questions = [each for each, (*_, problem) in self.replies.items() if not problem]
        random.Random(self._function.seed).shuffle(questions)
        waiting, deadline = deque(questions[:_MOST_AGAIN]), self.seconds + seconds
        while waiting and self.seconds <= deadline:
            for question, reply in self._take_turn(waiting, _LONGEST_TURN, {}).items():
                self._function.asked_again += 1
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
        batch = self._function.caller.call(
            self._asker, self._request(questions, _TURN), self._limit
        )
        answered = {each: reply for each, (reply, _) in zip(questions, batch.replies, strict=False)}
        times = [took for _, took in batch.replies]
        self.seconds += sum(times)
        if self.replies or self._function.asked:
            self._slowest = max([self._slowest, *times])
        rest = questions[len(times) :]
        if batch.timed_out and rest:
            self._abandon(rest.pop(0))
        elif batch.crash and not batch.timed_out:
            self._function.crashes += 1
            answered[rest.pop(0) if rest else questions[-1]] = failure(batch.crash)
        waiting.extendleft(reversed(rest))
        return answered

    def _request(self, questions: list[Question], seconds: float) -> tuple[list[object], float]:
        positions, horizons = zip(*questions, strict=True)
        return list(zip(self._states.take(np.array(positions)), horizons, strict=True)), seconds

    def _may_ask(self, question: Question) -> bool:
        """On an extra case, nothing harder than a call that timed out is asked."""
        function, (state, horizon) = self._function, question
        may = function.is_within_reach(horizon) and question not in self._abandoned
        if self._kind and self._abandoned:
            may &= len(self._abandoned) == 1 and all(
                self._sizes[state] < self._sizes[other] or horizon < longer
                for other, longer in self._abandoned
            )
        if self._kind and not may:
            function.cut_short[self._kind] = None
        return may and not function.has_given_up

    def _abandon(self, question: Question) -> None:
        self.seconds += self._limit
        self._abandoned.append(question)
        if self._kind:
            self._function.cut_short[self._kind] = None
        else:
            self._function.out_of_reach = question[1]

    def fail_hung_calls(self) -> None:
        """Slowing down with the horizon is no fault. Stalling out of the blue is."""
        longest = max((horizon for _, horizon in self.replies), default=0)
        for question in self._abandoned if not self._kind else ():
            is_sudden = question[1] < longest or self._slowest * _STEEPEST < self._limit
            is_sudden |= question[1] == math.inf  # No shorter horizon is left to ask.
            if is_sudden or self._function.must_answer or self._neighbours_are_quick(question):
                self._function.has_hung = True
                replies = self._changed if question in self.replies else self.replies
                replies[question] = failure(f"it gave no answer within {self._limit:g} s")

    def _neighbours_are_quick(self, question: Question) -> bool:
        state, horizon = question
        apart = np.abs(self._sizes - self._sizes[state])
        near = [each for each in np.argsort(apart)[: _NEIGHBOURS + 1].tolist() if each != state]
        if not near:
            return False
        request = self._request([(each, horizon) for each in near], self._limit)
        batch = self._function.caller.call(self._asker, request, self._limit / _STEEPEST_BESIDE)
        return len(batch.replies) == len(near)

    def answers(self) -> Iterator[Answers]:
        collector, notes = Collector(), {"": 0}
        rounds = [("", self.replies), ("it changed its answer when asked again", self._changed)]
        gives_values = any(value is not None for value, *_ in self.replies.values())
        for prefix, replies in rounds:
            for (state, horizon), (value, action, average, problem) in replies.items():
                if gives_values and value is None and not problem:
                    problem = "it gave no value, though it does elsewhere"
                note = "; ".join(filter(None, [prefix, problem])) if prefix else problem
                origin = notes.setdefault(note, len(notes))
                collector.add(state, horizon, value, action, origin, bool(problem), average)
        return collector.answers(self._states, list(notes).__getitem__)
