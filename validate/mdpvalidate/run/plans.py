"""Making a policy of a candidate's answers, so that it can be followed."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon, to_integer
from mdpbuild.answers.actions import NO_ACTION, ActionIndex
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import RandomisedAction, label_text
from mdpbuild.mdp import within_reach
from mdpbuild.mdp.starts import Initial
from mdpbuild.policies.answers import WrongAction, spread
from mdpbuild.policies.expectation import is_on_average
from mdpbuild.policies.instance import Instance
from mdpbuild.policies.lookups import NoAction, require_answers
from mdpbuild.policies.rounding import chance_rounding
from mdpbuild.policies.rules import Plan, Recorder, Rule
from mdpbuild.policies.table import table_horizons
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.replies import plain_action
from mdpvalidate.candidates.table.candidate import Table
from mdpvalidate.candidates.timing import TimedFunction
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import horizons_of, positions_in
from mdpvalidate.results import MISSING, RAISED, WRONG
from mdpvalidate.run.heuristics import PlainPolicy

_ASKED_TWICE = 200
"""About so many states are asked again, to expose a function that draws its action at random."""


class NotAPolicy(InputError):
    """The candidate's answers make no policy."""

    def __init__(self, message: str, cause: int = WRONG) -> None:
        super().__init__(message)
        self.cause = cause


class TooSlow(InputError):
    """The candidate has not answered for all states in time."""


class AsAction:
    """Reads a lone answer as an action. A tuple is one if the model has such `actions`.

    Any other tuple is `(value, action)` or `(value, action, average)`, as in other checks.
    """

    def __init__(self, actions: Sequence[Any]) -> None:
        tuples = [plain_action(each) for each in actions if isinstance(each, tuple)]
        self._tuples = ActionIndex(tuples) if tuples else None

    def __call__(self, returned: Any) -> Any:
        if isinstance(returned, tuple) and not self._is_action(returned):
            return returned
        return None, returned

    def _is_action(self, returned: tuple[Any, ...]) -> bool:
        if self._tuples is None:
            return False
        if len(returned) not in (2, 3):
            return True
        if any(part is None or isinstance(part, Mapping) for part in returned):
            return False
        return self._tuples.find(returned) != NO_ACTION


class Follower:
    """Makes a plan of a candidate's answers. `at_start` is the last one for the start.

    Under constraints, a candidate may give the optimum and no action at all. Then `has_policy` is
    false, and the optimal plan stands in for its own.
    """

    def __init__(self, candidate: Candidate, seconds: float) -> None:
        self._candidate = candidate
        self._seconds = seconds
        self._has_actions = False
        self._rows: dict[Horizon, Answers] = {}
        self.at_start: Answers | None = None
        self.has_policy = True
        self.plans: dict[Instance, Plan] = {}

    def plan(self, instance: Instance) -> Plan:
        if isinstance(self._candidate, PlainPolicy):
            self.plans[instance] = self._from_policy(self._candidate, instance)
        else:
            self.plans[instance] = self._from_answers(instance)
        return self.plans[instance]

    def _from_policy(self, candidate: PlainPolicy, instance: Instance) -> Plan:
        try:
            return candidate.policy.plan(instance)
        except WrongAction as error:
            raise NotAPolicy(str(error)) from None
        except NoAction as error:
            raise NotAPolicy(str(error), MISSING) from None
        except InputError as error:
            raise error.at(candidate.name) from None

    def _from_answers(self, instance: Instance) -> Plan:
        candidate = self._candidate
        self._deadline = candidate.seconds + self._seconds
        if isinstance(candidate, TimedFunction):
            # A function of all states returns tuples of arrays, and never a lone tuple.
            candidate.reread = AsAction(instance.mdp.actions if candidate.takes_any_state else ())
        recorder = Recorder(instance.mdp)
        gaps: list[Array] = []  # For each horizon, a mask of the states without an action.
        reasons: list[NotAPolicy] = []
        horizons = self._horizons(instance)
        self._longest = horizons[-1]
        for stage, horizon in enumerate(horizons, 1):
            rule, missing = self._rule(instance, horizon, reasons)
            recorder.add(stage, rule)
            gaps.append(missing)
        if instance.constraints and self._gives_only_the_optimum(instance):
            self.has_policy = False
            return instance.optimal_plan
        plan = recorder.plan(instance.horizon)

        def gaps_at(horizon: Horizon) -> Array:
            return gaps[int(min(horizon, len(gaps))) - 1]  # The last rule holds from there on.

        try:
            if any(each.any() for each in gaps):  # A gap matters only if the policy leads there.
                require_answers(instance, plan, gaps_at, len(gaps) == 1)
        except NoAction as error:
            message = "; ".join(map(str, [error, *reasons[:1]]))
            raise NotAPolicy(message, reasons[0].cause if reasons else MISSING) from None
        if isinstance(candidate, Table):
            return replace(plan, rounding=chance_rounding(candidate.written_chances))
        return plan

    def _gives_only_the_optimum(self, instance: Instance) -> bool:
        if self._has_actions or not self.at_start:
            return False
        figure = self.at_start.average if is_on_average(instance.mdp) else self.at_start.value
        return figure is not None

    def _horizons(self, instance: Instance) -> Sequence[Horizon]:
        """The horizons of the plan's rules, ascending. A lone one holds at every stage."""
        table = self._candidate
        if not isinstance(table, Table):
            return self._asked_horizons(instance)
        answers = table.answer(table.about(instance.problem))
        self._rows = {each.horizon: each for each in answers if each.horizon}
        if not self._rows:
            raise InputError(f"{table.name}: it has no rows for horizon {instance.horizon}")
        has_actions = any(each.action is not None for each in self._rows.values())
        if instance.mdp.clock or not (table.names_horizons and has_actions):
            return [instance.horizon if instance.horizon in self._rows else max(self._rows)]
        try:
            return table_horizons(self._rows, instance.horizon)
        except InputError as error:
            raise error.at(table.name) from None

    def _asked_horizons(self, instance: Instance) -> Sequence[Horizon]:
        """As in `evaluate`, a function's answers at its `stationary_from` hold from there on."""
        candidate = self._candidate
        horizons = horizons_of(instance.problem)
        if instance.mdp.clock:
            return horizons
        if not isinstance(candidate, TimedFunction) or not candidate.takes_any_state:
            return horizons
        replies = candidate.caller.call(_attribute, "stationary_from", candidate.time_limit).replies
        if not replies or replies[0] == [None]:
            return horizons
        last = to_integer(replies[0][0], f"{candidate.name}: its stationary_from", 1)
        return [last] if instance.horizon == math.inf else horizons[:last]

    def _rule(
        self, instance: Instance, horizon: Horizon, reasons: list[NotAPolicy]
    ) -> tuple[Rule, Array]:
        """The rule at one horizon, and a mask of the states for which it has no action."""
        states = instance.mdp.states
        answers = self._rows[horizon] if self._rows else self._asked(instance, horizon)
        self._has_actions |= answers.action is not None
        places = positions_in(states, answers.states)[answers.state]
        if horizon == instance.horizon and np.isin(instance.initial.positions, places).all():
            self.at_start = _expected_answer(answers, places, instance.initial)
        if answers.invalid is not None and answers.invalid.any() and not reasons:
            row = int(answers.invalid.argmax())
            has_raised = answers.raised is not None and answers.raised[row]
            reasons.append(NotAPolicy(answers.note_on(row), RAISED if has_raised else MISSING))
        codes = np.full(len(answers), -1) if answers.action is None else answers.action
        # Keep each distinct pair of a known state and an action, sorted by the state.
        is_usable = (places >= 0) & (codes >= 0)
        places, codes = np.unique(np.column_stack([places, codes])[is_usable], axis=0).T
        twice = places[1:][np.diff(places) == 0]
        if len(twice):
            raise NotAPolicy(f"it gives two answers for state {label_text(states[twice[0]])}")
        labels = [_as_mapping(each) for each in answers.labels]
        said = spread(places, [labels[each] for each in codes.tolist()])
        try:
            return instance.answers.rule(
                said._replace(slack=1e-6),
                lambda at: f"for state {label_text(states[said.states[at]])} it gives",
            )
        except InputError as error:
            raise NotAPolicy(str(error)) from None

    def _asked(self, instance: Instance, horizon: Horizon) -> Answers:
        candidate = self._candidate
        is_asked = ~instance.answers.ends & within_reach(instance.mdp, horizon)
        is_asked[instance.initial.positions] = True
        states = instance.mdp.states.take(np.flatnonzero(is_asked))
        seconds = self._deadline - candidate.seconds
        answers = candidate.answer_at(instance.problem, states, horizon, seconds)
        if not answers or len(answers) < len(states):
            raise TooSlow
        if horizon != self._longest or not candidate.takes_any_state or answers.action is None:
            return answers
        rows = np.arange(0, len(states), len(states) // _ASKED_TWICE + 1)
        again = candidate.answer_at(instance.problem, states.take(rows), horizon, self._seconds)
        if not again or again.action is None:
            return answers
        for at in range(len(again)):
            if repr(again.label(at)) != repr(answers.label(rows[at])):
                raise NotAPolicy(
                    f"for state {label_text(states[rows[at]])} it gave two different actions. "
                    "For a random policy, return {action: probability}"
                )
        return answers


def _expected_answer(answers: Answers, places: Array, initial: Initial) -> Answers:
    """One row, with the expectation of the figures that the start states were given."""
    known, first_rows = np.unique(places, return_index=True)
    at_starts = answers.take(first_rows[known.searchsorted(initial.positions)])
    probabilities = np.array(initial.probabilities, float)
    means: dict[str, Any] = {}
    for name in ("value", "rounding", "average", "average_rounding"):
        if (column := getattr(at_starts, name)) is not None:
            means[name] = np.array([probabilities @ column])
    # If the candidate failed in some start state, that row stands for all.
    row = 0 if at_starts.invalid is None else at_starts.invalid.argmax()
    return replace(at_starts.take(np.array([row])), **means)


def _attribute(function: Any, name: str) -> Iterator[list[Any]]:
    """Runs where the function lives, which may be another process."""
    yield [getattr(function, name, None)]


def _as_mapping(label: object) -> object:
    if not isinstance(label, RandomisedAction):
        return label
    chances: dict[object, float] = {}
    for action, chance in label:
        chances[action] = chances.get(action, 0) + chance
    return chances
