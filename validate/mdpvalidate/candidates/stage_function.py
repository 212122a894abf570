"""Asking a function `f(parameters, horizon)` for the values and actions of all states."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.text import plural
from mdpbuild.errors import InputError
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.states import States
from mdpvalidate.candidates.replies import RAISED
from mdpvalidate.candidates.stage_replies import StageAsker, StageReply
from mdpvalidate.candidates.timing import Timed
from mdpvalidate.questions import Answers, Questions

_STEEPEST = 100  # A call hangs if it is this many times slower than all that were answered.
_LEAP = 4


class StageFunction(Timed):
    """The horizons are asked in leaps while the function's memory is cold, and then in order."""

    _about: Questions | None = None
    _surplus = 0

    def answer(self, questions: Questions, share: float) -> Iterator[Answers]:
        if not self.skips(questions):
            self._about = questions
            yield from super().answer(questions, share)
            self._about = None

    def answer_stages(
        self, job: Job, states: States, horizons: Sequence[Horizon], share: float
    ) -> Iterator[Answers]:
        kind, scope = (self._about.kind, self._about.scope) if self._about else ("", "")
        interview = _Interview(self, StageAsker(job.parameters, states), kind)
        leaps = {horizons[min(_LEAP**power, len(horizons)) - 1] for power in range(12)}
        early = {each: reply for each in sorted(leaps) if (reply := interview.ask(each))}
        if scope and scope not in self.refused and early:
            problems = [reply.problem for reply in early.values()]
            always_raises = all(problem.startswith(RAISED) for problem in problems)
            self.refused[scope] = problems[0] if always_raises else ""
            if always_raises:
                return
        self.possible += len(states) * len(horizons)
        every = np.arange(len(states))
        for horizon in horizons:
            first = early.pop(horizon, None)
            has_time = interview.seconds < share * self.time_limit
            later = interview.ask(horizon) if has_time and not (first and first.problem) else None
            later = later or interview.hung(horizon, answered_longer=bool(early))
            if reply := first or later:
                self.asked += len(states)
                self._surplus = max(self._surplus, reply.surplus)
                yield _answers(reply, states, every, horizon, "")
            if first and later:
                self.asked_again += len(states)
                if not _is_same(first, later):
                    note = "it changed its answer when asked again"
                    yield _answers(later, states, every, horizon, note)
        if kind:
            self.extra_seconds += interview.seconds
            self.sampled.add(kind)

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        if self._surplus:
            yield (
                f"It returned up to {plural(self._surplus, 'further cell')} for states that were "
                "not built, which were not judged. --state adds a state."
            )


class _Interview:
    """The calls about one point."""

    def __init__(self, function: StageFunction, asker: StageAsker, kind: str) -> None:
        self._function, self._asker, self._kind = function, asker, kind
        self._limit = function.call_limit(kind)
        self._times: list[float] = []
        self._abandoned: list[Horizon] = []

    @property
    def seconds(self) -> float:
        """The first call may compile or load, so it is left out."""
        return sum(self._times[1:]) + self._limit * len(self._abandoned) * bool(self._kind)

    def ask(self, horizon: Horizon) -> StageReply | None:
        function = self._function
        is_too_long = any(horizon >= each for each in self._abandoned)
        if function.has_given_up or is_too_long or not function.is_within_reach(horizon):
            return None
        batch = function.caller.call(self._asker, horizon, self._limit)
        if batch.replies:
            (reply,) = batch.replies
            if reply.refusal:
                raise InputError(f"{function.name}: {reply.refusal}")
            self._times.append(reply.seconds)
            return reply
        if not batch.timed_out:
            function.crashes += 1
            return StageReply(problem=batch.crash)
        self._abandoned.append(horizon)
        if self._kind:
            function.cut_short[self._kind] = None
        else:
            function.out_of_reach = horizon
        return None

    def hung(self, horizon: Horizon, answered_longer: bool) -> StageReply | None:
        """A failure, if the call at `horizon` timed out and the other calls do not explain it."""
        if self._kind or horizon not in self._abandoned:
            return None
        is_sudden = max(self._times[1:] or self._times or [0]) * _STEEPEST < self._limit
        if not (is_sudden or answered_longer or horizon == math.inf or self._function.must_answer):
            return None
        self._function.has_hung = True
        return StageReply(problem=f"it gave no answer within {self._limit:g} s")


def _is_same(first: StageReply, later: StageReply) -> bool:
    same_values = all(
        np.asarray(one).tobytes() == np.asarray(other).tobytes()
        for one, other in ((first.value, later.value), (first.average, later.average))
    )
    same_actions = first.labels == later.labels and np.array_equal(first.action, later.action)  # type: ignore[arg-type]
    return same_values and same_actions and first.problem == later.problem


def _answers(
    reply: StageReply, states: States, every: np.ndarray, horizon: Horizon, remark: str
) -> Answers:
    failed = reply.failed
    if reply.problem and failed is None:
        failed = np.ones(len(states), bool)
    notes = [remark, "; ".join(filter(None, [remark, reply.problem]))]
    return Answers(
        states=states,
        state=every,
        horizon=horizon,
        value=reply.value,
        action=reply.action,
        average=reply.average,
        labels=reply.labels,
        spoiled=failed,
        origin=failed,
        note=notes.__getitem__,
    )
