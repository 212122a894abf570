"""The generic route's answers, in the form that the checks read."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.builder import build
from mdpbuild.errors import InputError
from mdpbuild.limits import count, require_memory, require_stages
from mdpbuild.matrices.arrays import Array, distinct_rows, spans, stack_rows
from mdpbuild.matrices.size import Size
from mdpbuild.mdp import MDP
from mdpbuild.offloading.scenario import Scenario
from mdpbuild.offloading.state_space import size_bound, whole_set, whole_set_size
from mdpbuild.offloading.truncation import start_rows
from mdpbuild.solvers.stream import stages
from mdpvalidate.offloading.lean import maps
from mdpvalidate.tolerance import LOOSE, TIGHT, Tolerance

_BYTES_PER_PAIR = 80
_BYTES_PER_STATE = 1200  # Mostly the networkx graph.


class Reference:
    """A scenario's MDP and the solver that is trusted with it.

    The pairs of state `s` are `start[s]:start[s + 1]`, one for each L from 0.
    """

    def __init__(self, scenario: Scenario, mdp: MDP, solver: str) -> None:
        _require_room(mdp.size, solver)
        self.scenario, self.mdp, self.solver = scenario, mdp, solver
        self.exact = solver == "exact"
        self.states: Array = np.asarray(mdp.states)
        self.tasks: Array = self.states.sum(axis=1)
        pairs = mdp.decision.pairs(certain=True)
        self.start, self.pair_state, self.pair_action = pairs.start, pairs.state, pairs.action
        self.pair_target: Array = pairs.factor.matrix.indices.astype(np.intp)
        numbers = scenario.exact
        self.offload_cost, self.penalty_cost, self.present, self.absent = (
            each if self.exact else float(each)
            for each in (
                numbers.offload_cost,
                numbers.penalty_cost,
                numbers.agent_probability,
                1 - numbers.agent_probability,
            )
        )
        self.pair_cost: Array = self.numbers(self.pair_action) * self.offload_cost

    def numbers(self, counts: Array) -> Array:
        return counts.astype(object if self.exact else float)

    def positions(self, states: Array) -> Array:
        found = self.mdp.states.find(states)
        assert (found >= 0).all(), "a check needs a state that was not built"
        return found

    def truths(self, horizons: Sequence[int]) -> Iterator["Truth"]:
        """Solve, with no early stop, and yield each of the ascending `horizons`."""
        for stage in stages(self.mdp, horizons, self.solver):
            yield Truth(self, int(stage.horizon), stage.values, stage.after, stage.reached.policy)


@dataclass(frozen=True, eq=False)
class Truth:
    """One horizon: J for each state, W for each post-decision state, and the solver's own picks."""

    reference: Reference
    horizon: int
    values: Array
    after: Array
    policy: Array | None

    def choice(self, pairs: Array | slice) -> Array:
        """F(s, L) of some pairs."""
        return self.reference.pair_cost[pairs] + self.after[self.reference.pair_target[pairs]]

    @cached_property
    def choices(self) -> Array:
        return self.choice(slice(None))

    @cached_property
    def least(self) -> Array:
        """The least F of each state."""
        return np.minimum.reduceat(self.choices, self.reference.start[:-1])

    @cached_property
    def gaps(self) -> Array:
        """How far each pair is from optimal. If the agent never comes, every L is optimal."""
        gaps = self.choices - self.least[self.reference.pair_state]
        return gaps if self.reference.present else 0 * gaps

    @cached_property
    def tight(self) -> Array:
        """A mask of the pairs in O(s)."""
        return self.gaps <= self.tie_margin(self.least)[self.reference.pair_state]

    @cached_property
    def loose(self) -> Array:
        """A mask of the pairs that rounding may have kept out of O(s), and those in it."""
        scale = self.least + self.reference.offload_cost
        return self.gaps <= self.margin(scale)[self.reference.pair_state]

    def margin(self, scale: Array) -> Array:
        """The loose tolerance for numbers of this `scale`. Fractions need none."""
        return (0 if self.reference.exact else LOOSE) * np.abs(scale)

    def tie_margin(self, scale: Array) -> Array:
        return (0 if self.reference.exact else TIGHT) * np.abs(scale)

    def optimal_pairs(self, states: Array) -> tuple[Array, Array]:
        """Every L in O(s) for each of `states`, and for which of them it is."""
        optimal = np.flatnonzero(self.tight)
        bounds = np.searchsorted(optimal, self.reference.start)
        counts = np.diff(bounds)[states]
        actions = self.reference.pair_action[optimal[spans(bounds[states], counts)]]
        return np.repeat(np.arange(len(states)), counts), actions

    def optimal_actions(self, state: int) -> list[int]:
        first, last = self.reference.start[state : state + 2]
        return np.flatnonzero(self.tight[first:last]).tolist()

    def losses(self, states: Array, actions: Array) -> tuple[Array, Array]:
        """What feasible `actions` add to Eq. 11's minimum, and whether that is only rounding."""
        reference, values = self.reference, self.values[states]
        first = reference.start[states]
        losses = reference.present * self.choice(first + actions) - values
        losses += reference.absent * self.choice(first)
        allowed: Any = 0 if reference.exact else Tolerance().around(values, reference.scenario)
        return losses, losses <= allowed


def require_checkable(horizon: Horizon) -> int:
    if horizon == math.inf:
        raise InputError(
            "a check compares totals, so it needs a finite horizon. Set one, as T=1000"
        )
    require_stages(horizon, f"a check runs all {count(horizon)} stages of its reference")
    return int(horizon)


def build_reference(
    scenario: Scenario, solver: str, states: Array, box: int | None = None, whole: bool = True
) -> Reference:
    """A reference for `states`, the `box`, and all that they reach.

    With `whole`, it has every state that arrivals can make whatever the probabilities, and the
    ancestors and lean states of all its states. So no claim holds for want of a state.
    """
    if whole:
        _require_room(whole_set_size(scenario), solver)
    if not (size := size_bound(scenario, states, box=box or 0)).loose:
        _require_room(size, solver)
    starts = start_rows(scenario, states, box, solver)
    if whole:
        starts = stack_rows([starts, whole_set(scenario)])
    mdp = build(scenario.model(), starts)
    while whole and len(missing := _missing_relatives(mdp)):
        mdp = build(scenario.model(), starts := stack_rows([starts, missing]))
    return Reference(scenario, mdp, solver)


def _missing_relatives(mdp: MDP) -> Array:
    states = np.asarray(mdp.states)

    def missing(rows: Array) -> Array:
        return distinct_rows(rows[mdp.states.find(rows) < 0])[0]

    found = [missing(maps.lean(states, horizon + 1)) for horizon in range(states.shape[1])]
    frontier = stack_rows([states, *found])
    while len(frontier := missing(maps.without(frontier, 1))):
        found.append(frontier)
    return distinct_rows(stack_rows(found))[0]


def _require_room(size: Size, solver: str) -> None:
    size.require(solver)
    needed = size.memory(solver) + _BYTES_PER_PAIR * size.pairs + _BYTES_PER_STATE * size.states
    require_memory(needed, f"checking up to {count(size.states)} states", size.advice)
