"""One time step from some states of a model that is too large to build.

The ordinary builder does the work. It is given a copy of the model in which every state but the
chosen ones is absorbing, so it stops at their successors.
"""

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
from mdpbuild.mdp.clocks import clock_error_text, moves_of
from mdpbuild.mdp.ends import ABSORBING, end_states
from mdpbuild.mdp.starts import initial_of
from mdpbuild.model import Functions, Model, Outcome, RepeatedStep
from mdpbuild.problems.building import ended
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.registry import SOLVERS
from mdpvalidate.reference.built import Reference


class Sampled(Reference):
    """A reference that holds the transitions of some states. Smaller states are simpler."""

    size = 0

    def __init__(self, problem: Problem, mdp: MDP) -> None:
        super().__init__(problem, mdp, SOLVERS["native"])

    @cached_property
    def distances(self) -> Array:
        """`size_of` each state."""
        vectors = self.states.vectors
        if vectors is None:
            return np.fromiter(map(size_of, self.states), float)
        sizes = np.abs(vectors, dtype=float).sum(axis=1)
        if self.states.kind is not int:  # A tuple's length counts too.
            sizes += vectors.shape[1]
        return sizes

    def places(self, states: Sequence[Label]) -> Array:
        return self.states.locate(States.from_labels(states))


def size_of(state: Any) -> float:
    """A measure by which counterexamples are ordered, for states of any form."""
    if isinstance(state, tuple):
        return len(state) + sum(map(size_of, state))
    if isinstance(state, int):
        return float(min(abs(state), 1e300))  # An int may be too large for a float.
    return len(str(state))


def if_small(
    problem: Problem, starts: Sequence[Label], most: int, depth: int | None = None
) -> Sampled | None:
    """All that the `starts` reach, in `depth` steps or ever, unless that is over `most` states."""
    if isinstance(problem.model, MDP):
        return Sampled(problem, ended(problem, problem.model))
    with suppress(LimitError), use_limits(max_states=most):
        return _reference(problem, _plain(problem.model), starts, depth)
    return None


def one_stage(problem: Problem, states: Sequence[Label]) -> Sampled:
    """The transitions of `states`. Any other state that they lead to is made absorbing."""
    model = _plain(problem.model)  # type: ignore[arg-type]
    absorbing: Callable[[Any], Any]
    if isinstance(model.decision, Functions):
        absorbing = partial(_is_absorbing, set(states), model.absorbing)
    else:  # Such a model is asked about many states at once, as the rows of an array.
        chosen = States.from_labels([*map(entries_of, states)])
        absorbing = partial(_are_absorbing, chosen, model.absorbing)
    if isinstance(model.decision, RepeatedStep):
        model = replace(model, decision=partial(_each_number_of_steps, model.decision))
    with use_limits(max_states=math.inf):
        found = _reference(problem, replace(model, absorbing=absorbing), states, None, states)
    _require_ticking(found, model.absorbing)
    return found


def _require_ticking(found: Sampled, own_absorbing: Any) -> None:
    """Refuse a transition that does not advance the clock by one, unless it ends the process.

    The builder makes this test too, but here it took every successor for an end.
    """
    clock = found.mdp.clock
    if not clock:
        return
    pairs = found.mdp.decision.pairs()
    pair, targets = moves_of(pairs)
    sources = pairs.state[pair]
    is_tick = clock.stages_left[targets] == clock.stages_left[sources] - 1
    for move in np.flatnonzero(~is_tick & ~found.ends[sources]):
        target = found.states[targets[move]]
        if not (own_absorbing and own_absorbing(target)):
            source = found.states[sources[move]]
            raise InputError(f"state {label_text(source)}: {clock_error_text(clock.name, target)}")


def _reference(
    problem: Problem,
    model: Model,
    starts: Sequence[Label],
    depth: int | None,
    moving: Sequence[Label] = (),
) -> Sampled:
    """Build `model`. If only some states keep their transitions, those are the `moving` ones."""
    own_ends = problem.model.absorbing  # type: ignore[union-attr]
    # A goal may be "any absorbing state". That must not take in the states that we made so.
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


def _is_absorbing(chosen: set[Label], own_absorbing: Any, state: Any) -> bool:
    return state not in chosen or bool(own_absorbing and own_absorbing(state))


def _are_absorbing(chosen: States, own_absorbing: Any, rows: Array) -> Array:
    is_other = chosen.find(rows) < 0
    if own_absorbing is None:
        return is_other
    return is_other | np.asarray(own_absorbing(rows), bool)


def _each_number_of_steps(decision: RepeatedStep, rows: Array) -> Iterator[Outcome]:
    """The same decision, as one that lists its actions: to take the step 0, 1, 2, ... times.

    A `RepeatedStep` is built from the transitions of the states that it passes through, and those
    are absorbing here.
    """
    chance = decision.probability
    count = 0
    now = Outcome(rows, chance, where=np.ones(len(rows), bool))
    while np.any(now.where):
        yield replace(now, action=count)
        yield Outcome(rows, 1 - chance, where=now.where, action=count)
        step = decision.step(now.states)
        count += 1
        going = np.asarray(now.where)
        if step.where is not None:
            going = going & np.asarray(step.where, bool)
        counts: dict[str, Any] = {**now.counters}
        for name, more in step.counters.items():
            counts[name] = counts.get(name, 0) + np.asarray(more, float)
        states = np.where(going[:, None], step.states, now.states)
        now = Outcome(states, chance, now.amount + step.amount, where=going, counters=counts)
