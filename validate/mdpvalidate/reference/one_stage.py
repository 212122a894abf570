"""One stage from some states of a model that is too large to build, by its own functions."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mdpbuild.builder import build
from mdpbuild.errors import InputError, LimitError, unwarned
from mdpbuild.limits import use_limits
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, entries_of, label_text
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.mdp.clocks import moves_of, not_ticking
from mdpbuild.mdp.ends import ABSORBING, end_states
from mdpbuild.mdp.starts import initial_of
from mdpbuild.model import Functions, Model, Outcome, RepeatedStep
from mdpbuild.problems.building import ended
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.registry import SOLVERS
from mdpvalidate.reference.built import Reference


class Sampled(Reference):
    """A reference that holds the moves of some states. A smaller state makes a simpler example."""

    size = 0

    def __init__(self, problem: Problem, mdp: MDP) -> None:
        super().__init__(problem, mdp, SOLVERS["native"])

    @cached_property
    def distances(self) -> Array:
        if (vectors := self.states.vectors) is None:
            return np.fromiter(map(size_of, self.states), float)
        return np.abs(vectors, dtype=float).sum(axis=1) + vectors.shape[1] * (
            self.states.kind is not int
        )

    def places(self, states: Sequence[Label]) -> Array:
        return self.states.locate(States.from_labels(states))


def size_of(state: Any) -> float:
    if isinstance(state, tuple):
        return len(state) + sum(map(size_of, state))
    return float(min(abs(state), 1e300)) if isinstance(state, int) else len(str(state))


def if_small(
    problem: Problem, starts: Sequence[Label], most: int, depth: int | None = None
) -> Sampled | None:
    """All that the `starts` reach, in `depth` stages or ever, unless that is over `most` states."""
    if isinstance(problem.model, MDP):
        return Sampled(problem, ended(problem, problem.model))
    with suppress(LimitError), use_limits(max_states=most):
        return _reference(problem, _plain(problem.model), starts, depth)
    return None


def one_stage(problem: Problem, states: Sequence[Label]) -> Sampled:
    """The moves of `states`. Each state that they lead to, and no other, only stays where it is."""
    model = _plain(problem.model)  # type: ignore[arg-type]
    has_moves: Callable[[Any], Any] = set(states).__contains__
    if not isinstance(model.decision, Functions):
        has_moves = partial(_are_among, States.from_labels([*map(entries_of, states)]))
    if isinstance(model.decision, RepeatedStep):
        model = replace(model, decision=partial(_each_number_of_steps, model.decision))
    stays = partial(
        _stays if isinstance(model.decision, Functions) else _stay, has_moves, model.absorbing
    )
    with use_limits(max_states=math.inf):
        found = _reference(problem, replace(model, absorbing=stays), states, None, states)
    if clock := found.mdp.clock:  # Any successor seems to be an end, so the builder let it pass.
        pairs = found.mdp.decision.pairs()
        left = clock.stages_left
        owner, target = moves_of(pairs)
        source, ends = pairs.state[owner], problem.model.absorbing  # type: ignore[union-attr]
        for at in np.flatnonzero((left[target] != left[source] - 1) & ~found.ends[source]):
            if not (ends and ends(found.states[target[at]])):
                cause = not_ticking(clock.name, found.states[target[at]])
                raise InputError(f"state {label_text(found.states[source[at]])}: {cause}")
    return found


def _reference(
    problem: Problem,
    model: Model,
    starts: Sequence[Label],
    depth: int | None,
    moving: Sequence[Label] = (),
) -> Sampled:
    own_ends = problem.model.absorbing  # type: ignore[union-attr]
    marks_ends = bool(moving and problem.goal) and ABSORBING not in model.labels
    if marks_ends and own_ends:
        model = replace(model, labels={**model.labels, ABSORBING: own_ends})
    try:
        mdp = build(model, starts, depth=depth)
        if marks_ends:
            places = mdp.states.locate(States.from_labels(moving))
            ends = np.union1d(mdp.marks.get(ABSORBING, places[:0]), places[end_states(mdp)[places]])
            mdp = replace(mdp, marks={**mdp.marks, ABSORBING: ends})
        mdp = replace(mdp, starts=tuple(initial_of(mdp).positions))
        with unwarned():  # The goal may lie elsewhere.
            return Sampled(problem, ended(problem, mdp))
    except InputError as error:
        raise problem.family.blamed(problem.parameters, error) from error


def _plain(model: Model) -> Model:
    """The model, without what it may know about the size of its whole space."""
    return Model(**{each.name: getattr(model, each.name) for each in fields(Model)})


def _stays(has_moves: Callable[[Any], bool], absorbing: Any, state: Any) -> bool:
    return not has_moves(state) or bool(absorbing and absorbing(state))


def _stay(have_moves: Callable[[Array], Array], absorbing: Any, rows: Array) -> Array:
    return ~have_moves(rows) | (absorbing is not None and np.asarray(absorbing(rows), bool))


def _are_among(states: States, rows: Array) -> Array:
    return states.find(rows) >= 0


def _each_number_of_steps(decision: RepeatedStep, rows: Array) -> Iterator[Outcome]:
    """The same decision, as one that lists its actions."""
    chance = decision.probability
    count = 0
    now = Outcome(rows, chance, where=np.ones(len(rows), bool))
    while np.any(now.where):
        yield replace(now, action=count)
        yield Outcome(rows, 1 - chance, where=now.where, action=count)
        step = decision.step(now.states)
        count = count + 1
        going = np.asarray(now.where) & (
            True if step.where is None else np.asarray(step.where, bool)
        )
        counts: dict[str, Any] = {**now.counters}
        for name, more in step.counters.items():
            counts[name] = counts.get(name, 0) + np.asarray(more, float)
        states = np.where(going[:, None], step.states, now.states)
        now = Outcome(states, chance, now.amount + step.amount, where=going, counters=counts)
