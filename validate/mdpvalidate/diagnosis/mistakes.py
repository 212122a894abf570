"""The mistakes that any model allows. Each is made on purpose, in every natural way.

A *reading* is one way of making a mistake. It yields what a solver with that mistake would answer,
batch by batch, so that the caller can stop at the first batch that differs from the candidate's.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations, groupby, permutations
from typing import Any

import numpy as np

import mdpbuild
from mdpbuild._support.numerals import Horizon
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array, sorted_distinct
from mdpbuild.matrices.decisions import Pairs
from mdpbuild.matrices.factors import Factor
from mdpbuild.matrices.labels import Label, is_number, label_text
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.mdp.ends import end_states
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.mdp.restricting import restricted
from mdpbuild.model import STAY, Model
from mdpbuild.problems.building import build_problem, ended
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.registry import SOLVERS
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import stages
from mdpvalidate.checks.decisions import DecisionCheck, with_actions
from mdpvalidate.checks.evidence import Evidence
from mdpvalidate.reference.built import Reference, positions_in

MIXED_AMOUNTS = "amounts of"
"""How the name of a mistake begins that gives one action the costs or rewards of another."""
_MOST_ACTIONS = 64  # For so many actions, leaving one out is tried.
_MOST_MIXED_UP = 6  # Actions. Every ordered pair of them is tried.
_WORK_TO_BUILD = 300
"""For each transition, as against using it in one stage."""
_WORK_OF_A_STAGE = 10_000
"""What a stage takes however small the model is."""
_STAGES_TO_SOLVE = 200
"""An infinite horizon takes about as long as so many stages."""
_KEPT_TRANSITIONS = 50_000
"""A model with other parameters is kept for the search for near fits, if it is this small."""


class MistakenModel:
    """The evidence for one parameter setting, and its model to make mistakes in."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.problem = evidence.problem
        if self.problem.depth:  # A horizon that is one too long must not see past it.
            self.problem = self.problem.changed(depth=self.problem.depth + 1)
        self.states = evidence.first_answers.states
        self.work = 0
        """A count of what was built and solved so far. Its unit is one transition in one stage."""
        self._built: dict[Any, MDP] = {}
        self._further_starts: list[Label] = []
        """The answered states that the start does not reach. Naming them saves a second build."""

    @cached_property
    def size(self) -> float:
        """An estimate of the work to reach the first wrong answer: states times time steps."""
        wrong = (each.answers for each in self.evidence.values if each.wrong.any())
        horizon = next(wrong, self.evidence.first_answers).horizon
        return len(self.states) * (horizon + 1 if horizon < math.inf else _STAGES_TO_SOLVE)

    @cached_property
    def answered(self) -> States:
        """The model's states for which the candidate gave a value."""
        known = [each.answers.state[np.isfinite(each.expected)] for each in self.evidence.values]
        known = known or [each.state for each in self.evidence.actions]
        return self.states.take(sorted_distinct(np.concatenate(known)))

    @cached_property
    def mdp(self) -> MDP:
        return self.built(self.problem)

    @cached_property
    def ends(self) -> Array:
        return end_states(self.mdp)

    def built(self, problem: Problem, states: States | None = None) -> MDP:
        """The problem's MDP, with the `states` or else those that were answered."""
        wanted = self.answered if states is None else states
        starts = self._further_starts if states is None else []
        mdp = build_problem(problem, starts)
        lacking = np.flatnonzero(positions_in(mdp.states, wanted) < 0)
        if len(lacking):
            starts = [*starts, *wanted.take(lacking)]
            mdp = build_problem(problem, starts)
        if problem is self.problem and states is None:
            self._further_starts = starts
        self.work += _WORK_TO_BUILD * mdp.size.transitions
        return mdp

    def with_parameters(self, changes: Mapping[str, Any]) -> MDP:
        problem = self.problem.at(changes.items())
        if problem.parameters == self.problem.parameters:
            return self.mdp
        key = repr(changes)
        mdp = self._built.get(key) or self.built(problem)
        if mdp.size.transitions <= _KEPT_TRANSITIONS:
            self._built[key] = mdp
        return mdp

    def stages(self, mdp: MDP, horizons: Sequence[Horizon]) -> Iterator[Stage]:
        """The stage for each of some ascending horizons. Only those that are taken are solved."""
        stream = stages(mdp, sorted(set(horizons)), "native")
        done: Horizon = 0
        for horizon, same in groupby(horizons):
            steps = horizon - done if horizon < math.inf else _STAGES_TO_SOLVE
            self.work += int(steps) * (mdp.size.transitions + _WORK_OF_A_STAGE)
            done = horizon
            stage = next(stream)
            yield from (stage for _ in same)

    def solved(self, mdp: MDP, extra_stages: int = 0, states: States | None = None) -> "Values":
        """The values that `mdp` gives to each batch of answers, with NaN for a state it lacks."""
        positions = positions_in(mdp.states, self.states if states is None else states)
        wanted = [max(each.answers.horizon + extra_stages, 0) for each in self.evidence.values]
        for judged, stage in zip(self.evidence.values, self.stages(mdp, wanted), strict=True):
            found = positions[judged.answers.state]
            figures = getattr(stage, "averages", None) if judged.is_average else stage.answers
            yield np.where(found >= 0, np.nan if figures is None else figures[found], np.nan)


class MistakenChoices(MistakenModel):
    """A `MistakenModel` for a candidate that gave only actions."""

    def solved(self, mdp: MDP, extra_stages: int = 0, states: States | None = None) -> "Values":
        """For each batch of answers, how many actions are optimal in `mdp` beside the candidate's.

        That is NaN where its own is not, and is given only where there is a choice.
        """
        reference = Reference(self.problem, mdp, SOLVERS["native"])
        batches = self.evidence.actions
        check = DecisionCheck(reference)
        wanted = [max(each.horizon + extra_stages, 1) for each in batches]
        for answers, stage in zip(batches, self.stages(mdp, wanted), strict=True):
            states_here = positions_in(self.mdp.states, answers.states)[answers.state]
            answers = answers.take(pair_table(self.mdp).counts[states_here] > 1)
            answers, positions = with_actions(
                answers, reference.positions(answers.states)[answers.state]
            )
            if (positions < 0).any():
                raise InputError("with this mistake a state is never reached")
            if len(positions):
                choices = stage.choices(positions)
                ties = np.add.reduceat(choices.optimal.astype(int), choices.table.first) - 1
                yield np.where(check.compare(stage, answers, positions).failed, np.nan, ties)


Values = Iterator[Array]
Reading = Callable[[MistakenModel], Values]
"""What a solver with one mistake gives for each batch of answers."""


def mapped(change: Callable[[Array, Any], Array]) -> Reading:
    """The right values, changed with the help of their horizon."""
    return lambda trial: (change(j.expected, j.answers.horizon) for j in trial.evidence.values)


def changed(change: Callable[[MDP], MDP] = lambda mdp: mdp, extra_stages: int = 0) -> Reading:
    """The values of a changed MDP, or those at a horizon that is `extra_stages` longer."""
    return lambda trial: trial.solved(change(trial.mdp), extra_stages)


def _per_time_step(values: Array, horizon: Horizon) -> Array:
    if horizon == math.inf:
        return np.nan * values
    return values / max(horizon, 1)


WITHOUT_A_MODEL: dict[str, list[Reading]] = {
    "negated values": [mapped(lambda values, horizon: -values)],
    "average reported for total": [mapped(_per_time_step)],
}


def _discounted_again(trial: MistakenModel, terminal_too: bool) -> Values:
    """Every cost or reward is discounted once more, and perhaps the terminal values are too."""
    mdp = trial.mdp
    discount = float(trial.mdp.discount)
    if not terminal_too and mdp.terminal_values is not None and discount:
        # All values are multiplied by the discount below, which this undoes for the terminal ones.
        mdp = replace(mdp, terminal_values=mdp.terminal_values / discount)
    return (discount * values for values in trial.solved(mdp))


def _relabelled(
    trial: MistakenModel, change: Callable[[Array], Array], extend: bool = False
) -> Values:
    """Each state is given the value of another one.

    `change` maps the states to those others. With `extend`, any that the model lacks are built.
    If there is no such state, any value will do, provided that the others explain a wrong value.
    """
    others = States(change(np.asarray(trial.states.vectors, np.int64)), kind=trial.states.kind)
    mdp = trial.built(trial.problem, others) if extend else trial.mdp
    batches = list(zip(trial.evidence.values, trial.solved(mdp, states=others), strict=True))
    explains = any((judged.wrong & ~np.isnan(values)).any() for judged, values in batches)
    is_vacuous = trial.evidence.has_wrong_values and not explains
    for judged, values in batches:
        is_free = np.isnan(values)
        is_mostly_free = 2 * is_free.sum() > len(values) + 1
        if is_vacuous or is_mostly_free:
            yield values  # A NaN matches nothing, so it rules this reading out.
        else:
            yield np.where(is_free, judged.got, values)


def _mirrored(vectors: Array) -> Array:
    """The entries of each state backwards or, for plain numbers, the states themselves."""
    return vectors[:, ::-1] if vectors.shape[1] > 1 else vectors.max() + vectors.min() - vectors


def _until_later(more: int, trial: MistakenModel) -> Values:
    """A clock that ends at another time. A state for which it has ended has nothing to earn."""
    mdp = trial.built(trial.problem.changed(horizon=trial.problem.require_horizon() + more))
    return trial.solved(mdp, more)


def _without_action(label: Any, mdp: MDP) -> MDP:
    """The MDP without an action. A state that has no other action keeps it."""
    pairs = mdp.decision.pairs()
    left_out = mdp.actions.index(label) if label in mdp.actions else -1
    return restricted(mdp, (pairs.action != left_out) | (pairs.counts == 1)[pairs.state])


def _with_amounts_of(source: Any, target: Any, is_moved: bool, mdp: MDP) -> MDP:
    """The action `target` has the costs or rewards of `source`, as a copy or moved there."""
    pairs = mdp.decision.pairs()
    if source not in mdp.actions or target not in mdp.actions:
        return mdp
    every = np.arange(len(mdp.states))
    table = pair_table(mdp)
    given = table.find(every, np.full_like(every, mdp.actions.index(source)))
    taking = table.find(every, np.full_like(every, mdp.actions.index(target)))
    both = (given >= 0) & (taking >= 0)
    counters = {name: counts.copy() for name, counts in pairs.factor.counters.items()}
    for counts in counters.values():
        counts[taking[both]] = counts[given[both]]
        if is_moved:
            counts[given[given >= 0]] *= 0
    decision = Pairs(pairs.start, pairs.action, Factor(pairs.factor.matrix, counters))
    return replace(mdp, decision=decision, rational=None)


def _by_columns(vectors: Array) -> Array:
    """The state whose value each gets, if a grid is listed by columns and read by rows."""
    low = vectors.min(axis=0)
    shape = tuple(vectors.max(axis=0) - low + 1)
    places = np.ravel_multi_index(tuple((vectors - low).T), shape)
    return np.column_stack(np.unravel_index(places, shape, order="F")) + low


def _with_events_swapped(first: int, second: int, trial: MistakenModel) -> Values:
    model = trial.problem.model
    trial.work += _WORK_TO_BUILD * trial.mdp.size.transitions
    events = list(model.events)
    events[first], events[second] = events[second], events[first]
    truncation: dict[str, Any] = {"within": trial.problem.within, "depth": trial.problem.depth}
    swapped = mdpbuild.build(replace(model, events=events), trial.answered, **truncation)  # type: ignore[arg-type]
    return trial.solved(ended(trial.problem, swapped))


def _with_parameters(changes: Callable[[Any], Mapping[str, Any]], trial: MistakenModel) -> Values:
    return trial.solved(trial.with_parameters(changes(trial.problem.parameters)))


def general_mistakes(
    trial: MistakenModel, tunable: Mapping[str, tuple[str, Any]]
) -> Iterator[tuple[str, list[Reading]]]:
    """The name and the readings of each mistake that this model allows, the cheapest first."""
    mdp = trial.mdp
    yield "opposite objective", [changed(lambda mdp: replace(mdp, maximize=not mdp.maximize))]
    has_values = bool(trial.evidence.values)
    if trial.evidence.first_answers.horizon < math.inf:
        for name, more in ("long", 1), ("short", -1):
            reading = partial(_until_later, more) if mdp.clock else changed(extra_stages=more)
            yield f"horizon one too {name}", [reading]
    if mdp.discount != 1:
        yield "discount left out", [changed(lambda mdp: replace(mdp, discount=1))]
        readings: list[Reading] = []
        if has_values:  # Scaling all values changes no action.
            readings.append(partial(_discounted_again, terminal_too=True))
            readings.append(partial(_discounted_again, terminal_too=False))
        readings.append(changed(lambda mdp: replace(mdp, discount=mdp.discount**2)))
        yield "discount applied once too often", readings
    if mdp.terminal_values is not None:
        yield "terminal values left out", [changed(lambda mdp: replace(mdp, terminal_values=None))]
    if has_values and (vectors := trial.states.vectors) is not None:
        shifts = (lambda vectors: vectors - 1, lambda vectors: vectors + 1)
        yield "states counted from 1", [partial(_relabelled, change=shift) for shift in shifts]
        extents = (False, True)
        yield "state reversed", [partial(_relabelled, change=_mirrored, extend=e) for e in extents]
        sides = np.ptp(vectors.astype(np.int64), axis=0) + 1
        # The states fill a grid. On a square one, this mistake is "state reversed" again.
        if len(set(sides.tolist())) > 1 and math.prod(sides.tolist()) == len(vectors):
            yield "column-major order", [partial(_relabelled, change=_by_columns)]
    for label in _likely_actions(trial):
        yield f"action {label_text(label)} left out", [changed(partial(_without_action, label))]
    if isinstance(model := trial.problem.model, Model):
        names = _event_names(model)
        for first, second in combinations(range(len(names)), 2):
            swap = partial(_with_events_swapped, first, second)
            yield f"events {names[first]} and {names[second]} swapped", [swap]
    for name, variants in _parameter_mistakes(trial.problem.parameters, tunable):
        yield name, [partial(_with_parameters, changes) for changes in variants]
    actions = [action for action in mdp.actions if action != STAY]
    if len(actions) > _MOST_MIXED_UP:
        return
    for source, target in permutations(actions, 2):
        ways = [changed(partial(_with_amounts_of, source, target, way)) for way in (False, True)]
        yield f"{MIXED_AMOUNTS} {label_text(source)} used for {label_text(target)}", ways


def _likely_actions(trial: MistakenModel) -> list[Any]:
    """The actions, with those first that are optimal where the first values are wrong."""
    mdp = trial.mdp
    judged = next((j for j in trial.evidence.values if j.wrong.any()), None)
    uses = np.zeros(len(mdp.actions))
    if len(mdp.actions) > _MOST_ACTIONS and judged and judged.answers.horizon:
        (stage,) = stages(mdp, [judged.answers.horizon], "native")
        states = positions_in(mdp.states, trial.states)[judged.answers.state[judged.wrong]]
        uses += np.bincount(stage.policy(np.maximum(states, 0)), minlength=len(uses))
    return [mdp.actions[each] for each in np.argsort(-uses, kind="stable")[:_MOST_ACTIONS]]


def _event_names(model: Model) -> list[str]:
    """The names of the events' functions. One that comes twice gets its place in the list too."""
    functions = [getattr(event, "func", event) for event in model.events]
    names = [getattr(each, "__name__", type(each).__name__) for each in functions]
    return [f"{n} ({at})" if names.count(n) > 1 else n for at, n in enumerate(names, 1)]


def _parameter_mistakes(
    parameters: Any, tunable: Mapping[str, tuple[str, Any]]
) -> Iterator[tuple[str, list[Callable[[Any], Mapping[str, Any]]]]]:
    """Each mistake in the parameters, as functions from the right ones to the changes."""

    def fixed(key: str, value: Any) -> Callable[[Any], Mapping[str, Any]]:
        return lambda given: {key: value}

    def swapped(key: str, other: str) -> Callable[[Any], Mapping[str, Any]]:
        return lambda given: {key: getattr(given, other), other: getattr(given, key)}

    def complement(key: str) -> Callable[[Any], Mapping[str, Any]]:
        return lambda given: {key: 1 - getattr(given, key)}

    values = {name: getattr(parameters, key) for name, (key, _) in tunable.items()}
    numbers = [name for name, each in values.items() if is_number(each) and type(each) is not bool]
    for name, (key, default) in tunable.items():
        # A parameter that is ignored keeps its default, or has the effect of a zero.
        stand_ins = [default, type(values[name])(0)] if is_number(values[name]) else [default]
        others = [fixed(key, each) for each in stand_ins if repr(each) != repr(values[name])]
        yield f"parameter {name} ignored", others
    for name in numbers:
        if 0 <= values[name] <= 1:
            yield f"1 - {name} used for {name}", [complement(tunable[name][0])]
    for name, other in combinations(numbers, 2):
        if values[name] != values[other]:
            yield (
                f"parameters {name} and {other} swapped",
                [swapped(tunable[name][0], tunable[other][0])],
            )
