"""Asking a function `f(parameters, horizon)` for the values and actions of all states."""

from collections.abc import Iterator, Sequence

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.text import plural
from mdpbuild.errors import InputError
from mdpbuild.matrices.states import States
from mdpbuild.problems.problem import Problem
from mdpvalidate.candidates.replies import Crashed, Raised, TooDeep
from mdpvalidate.candidates.stage_replies import StageAsker, StageReply
from mdpvalidate.candidates.timing import CallLog, TimedFunction
from mdpvalidate.questions import Answers, Questions

_LEAP_FACTOR = 4


class StageFunction(TimedFunction):
    """A function that answers for all states at once.

    It is first asked about the 1st, 4th, 16th, ... horizon, while any cache of its own is still
    empty, and then about all in order. Ascending order alone could hide a faulty cache.
    """

    hang_ratio = 100
    _listed: Questions | None = None
    """The listed questions that are being answered. It is None while all states are asked."""
    _surplus = 0
    """The most cells in one reply that stood for no state."""

    def answer(self, questions: Questions, share: float) -> Iterator[Answers]:
        if not self.skips(questions):
            self._listed = questions
            yield from super().answer(questions, share)
            self._listed = None

    def answer_stages(
        self, problem: Problem, states: States, horizons: Sequence[Horizon], share: float
    ) -> Iterator[Answers]:
        asker = StageAsker(problem.parameters, states, self.reread)
        log = _StageLog(self, asker, horizons[-1], self._listed)
        log.is_requested = self._listed is None
        leaps = {horizons[min(_LEAP_FACTOR**power, len(horizons)) - 1] for power in range(12)}
        early = {each: reply for each in sorted(leaps) if (reply := log.ask(each))}
        if log.is_refused([reply.problem for reply in early.values()]):
            return
        self.possible += len(states) * len(horizons)
        every = np.arange(len(states))
        for horizon in horizons:
            first = early.pop(horizon, None)
            is_done = first and (first.problem or problem.countdown)
            later = None
            if not is_done and log.seconds < share * self.time_limit:
                later = log.ask(horizon)
            elif not is_done:
                self.reached_time_limit = True
            later = later or log.hung(horizon)
            if reply := first or later:
                self.asked += len(states)
                self._surplus = max(self._surplus, reply.surplus)
                yield _answers(reply, states, every, horizon, "")
            if first and later:
                self.asked_again += len(states)
                if not _is_same(first, later):
                    note = "it changed its answer when asked again"
                    yield _answers(later, states, every, horizon, note)
        log.close()

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        if self._surplus:
            yield (
                f"It returned up to {plural(self._surplus, 'further cell')} for states that were "
                "not built, which were not judged. --state adds a state."
            )


class _StageLog(CallLog):
    """The calls for one parameter setting, each for one horizon."""

    def __init__(
        self, function: TimedFunction, asker: StageAsker, last: Horizon, listed: Questions | None
    ) -> None:
        if listed:
            super().__init__(function, last, listed.kind, listed.scope)
        else:
            super().__init__(function, last)
        self._asker = asker
        self._abandoned: Horizon | None = None

    def ask(self, horizon: Horizon) -> StageReply | None:
        """The reply, or None if the horizon is skipped, times out or recurses too deeply."""
        function = self.function
        if not function.may_ask(horizon) or (self._abandoned and horizon >= self._abandoned):
            return None
        batch = function.caller.call(self._asker, horizon, self.limit)
        if batch.replies:
            (reply,) = batch.replies
            if reply.refusal:
                raise InputError(f"{function.name}: {reply.refusal}")
            if isinstance(reply.problem, TooDeep):
                self.abandon(horizon, is_too_deep=True)
                return None
            self.answered(horizon, reply.seconds)
            return reply
        if not batch.timed_out:
            function.crashes += 1
            return StageReply(problem=Crashed(batch.crash))
        if self.kind:
            self.seconds += self.limit
        self._abandoned = horizon
        self.abandon(horizon)
        return None

    def hung(self, horizon: Horizon) -> StageReply | None:
        """A failed reply, if this horizon timed out and slowness does not explain it."""
        if horizon != self._abandoned:
            return None
        problem = self.hang(horizon)
        return StageReply(problem=problem) if problem else None


def _is_same(first: StageReply, later: StageReply) -> bool:
    # Bytes are compared, since NaN differs from itself.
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
    # `origin` picks one of these for each state: the second where it failed.
    notes = [remark, "; ".join(filter(None, [remark, reply.problem]))]
    return Answers(
        states=states,
        state=every,
        horizon=horizon,
        value=reply.value,
        action=reply.action,
        average=reply.average,
        labels=reply.labels,
        invalid=failed,
        raised=failed if isinstance(reply.problem, Raised) else None,
        origin=failed,
        note=notes.__getitem__,
    )
