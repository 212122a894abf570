"""One parameter setting of a model, built, with the solver that is trusted with it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.answers.actions import ActionIndex
from mdpbuild.limits import count, require_memory, require_stages
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.matrices.size import Size
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.mdp.clocks import Countdown
from mdpbuild.mdp.ends import end_states
from mdpbuild.mdp.graph import steps_from_start
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.model import Box
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.solvers.registry import SOLVERS, Solver
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import stages
from mdpbuild.truncation.converging import Convergence
from mdpvalidate.results import CaseResults
from mdpvalidate.tolerance import Allowance, Tolerance

GROWING = (
    "The model keeps growing or is too large, so each state was judged only at the horizons that "
    "can be left when the start has led to it."
)

_SHOWN_ACTIONS = 12
_BYTES_PER_PAIR = 80
_BYTES_PER_STATE = 1200  # Mostly a networkx graph.


class StateOrder(Protocol):
    """Where a check's cases lie. A smaller `size`, and then distance, makes a simpler example."""

    @property
    def parameters(self) -> Any: ...
    @property
    def size(self) -> int: ...
    @property
    def states(self) -> States: ...
    @property
    def distances(self) -> Array: ...
    @property
    def countdown(self) -> Countdown | None: ...


@dataclass(frozen=True, eq=False)
class Listed:
    """An order of states that were not built."""

    parameters: Any
    size: int
    states: States
    distances: Array
    countdown: Countdown | None = None


class Reference:
    """One parameter setting of a model, built, to which a candidate is held.

    A subclass may define its own `size`, `distances` and `cost_unit`.
    """

    def __init__(self, problem: Problem, mdp: MDP, solver: Solver) -> None:
        require_room(mdp.size, solver)
        self.problem = problem
        self.mdp = mdp
        self.solver = solver
        self.parameters = problem.parameters
        self.states = mdp.states
        self.countdown = problem.countdown
        self.actions = ActionIndex(mdp.actions)
        self.every = np.arange(len(mdp.states))
        """The position of every state. `rows` knows it by its identity."""
        self.inner: Array | None = None
        """The positions of the states in the user's box, if this is built on a wider one."""
        self.judged_box: Box | None = None
        """The user's box, in that case."""
        self.convergence: Convergence | None = None
        self.infinite_stage: Stage | None = None
        """The solution at an infinite horizon, if it was found while the box was widened."""
        self.change = 0.0
        """The relative change that the last widening made to the values in the user's box."""
        self.unconverged_change = 0.0
        """That change if it was too large to say that they have converged, and otherwise 0."""

    @cached_property
    def asked(self) -> StateOrder:
        """The states that a candidate is asked about."""
        asked = self.asked_positions
        if asked is self.every:
            return self
        return Listed(
            self.parameters,
            self.size,
            self.states.take(asked),
            self.distances[asked],
            self.countdown,
        )

    @cached_property
    def asked_positions(self) -> Array:
        """Those in the user's box. Once a clock has run out, there is nothing to ask."""
        asked = self.every if self.inner is None else self.inner
        if self.mdp.clock:
            return asked[self.mdp.clock.stages_left[asked] > 0]
        return asked

    @property
    def size(self) -> int:
        return len(self.states)

    @cached_property
    def distances(self) -> Array:
        """The number of time steps from the start to each state, plus a fraction to break ties.

        The fraction grows with the distance between the state's variables and the start's.
        """
        steps = steps_from_start(self.mdp)
        vectors = self.states.vectors
        if self.mdp.clock:  # Errors spread from the end, so fewer steps to go come first.
            steps = self.mdp.clock.stages_left
        if vectors is None:
            return steps
        apart = np.abs(vectors - vectors[self.mdp.starts[0]].astype(np.int64)).sum(axis=1)
        return steps + apart / (apart.max() + 1)

    @cached_property
    def cost_unit(self) -> float:
        """The smallest size of a cost or reward in the model, or 1 if all are 0."""
        sizes = np.abs(self._amounts)
        return float(sizes[sizes > 0].min()) if sizes.any() else 1.0

    @cached_property
    def may_cancel(self) -> bool:
        """Whether costs have both signs, so that a value can be far smaller than its terms."""
        return bool(self._amounts.min() < 0 < self._amounts.max())

    @cached_property
    def stage_unit(self) -> float:
        """The size of cost that sets the absolute tolerance of an average. Its terms may cancel."""
        if not self.may_cancel:
            return self.cost_unit
        sizes = np.abs(self._amounts)
        return self.cost_unit + float(np.median(sizes[sizes > 0]))

    @cached_property
    def _amounts(self) -> Array:
        """Every cost of the model: of its pairs, of its events, and at the horizon."""
        mdp = self.mdp
        parts = [pair_table(mdp).cost, *(event.cost(mdp.cost_weights) for event in mdp.events)]
        if mdp.terminal_values is not None:
            parts.append(mdp.sign * mdp.terminal_values)
        return np.concatenate(parts)

    def units(self, stage: Stage, positions: Array) -> Array | float:
        """The size of cost that sets the absolute tolerance of each of some values."""
        if not self.may_cancel or stage.horizon == 0:
            return self.cost_unit
        return self.cost_unit + stage.choices(positions).scale.astype(float)

    @cached_property
    def ends(self) -> Array:
        return end_states(self.mdp)

    def allowance(self, stage: Stage, positions: Array, tolerance: Tolerance) -> Allowance:
        """How far the values of some states may be off."""
        size = sizes(stage, self.rows(positions))
        error = np.zeros(())
        if isinstance(stage, LongRun):
            error = stage.errors[positions].astype(float)
            if not stage.has_total.all():
                # Relative values are compared up to a constant, which is in doubt by as much again.
                relative = 2 * np.broadcast_to(stage.relative_errors, len(self.states))[positions]
                error = np.where(stage.has_total[positions], error, relative.astype(float))
        units = partial(self._units_of_rows, stage, positions)
        return Allowance(tolerance, size, self.cost_unit, units, error, self._box_error(size))

    def _units_of_rows(self, stage: Stage, positions: Array, rows: Array) -> Array | float:
        return self.units(stage, positions[rows])

    def average_allowance(
        self, stage: LongRun, positions: Array, tolerance: Tolerance
    ) -> Allowance:
        """How far the averages of some states may be off. One with a total has exactly 0."""
        size = np.asarray(stage.averages)[positions].astype(float)
        error = np.where(stage.has_total[positions], 0, stage.errors[positions].astype(float))
        return Allowance(tolerance, size, self.stage_unit, None, error, self._box_error(size))

    def _box_error(self, size: Array) -> Array | float:
        """How far figures of this `size` may be off because the truncation has not converged."""
        if not self.unconverged_change:
            return 0.0
        return self.unconverged_change * np.nan_to_num(np.abs(size.astype(float)), posinf=0)

    def positions(self, states: States) -> Array:
        """Where each of `states` is, or -1."""
        return positions_in(self.states, states)

    def rows(self, positions: Array) -> Array | slice:
        """An index for `positions`, which copies nothing if they are all."""
        return slice(None) if positions is self.every else positions

    def check_matrices(self) -> Iterator[CaseResults]:
        """What the subject knows about its matrices, beyond that they are stochastic."""
        return iter(())

    def action_rule(self, state: int) -> str:
        """Says which actions a state has, to a candidate that gave another."""
        table = pair_table(self.mdp)
        actions = table.action[table.start[state] : table.start[state + 1]]
        listed = [label_text(self.mdp.actions[action]) for action in actions[:_SHOWN_ACTIONS]]
        if len(actions) > _SHOWN_ACTIONS:
            listed.append("...")
        return f"the model has no such action in this state, only {', '.join(listed)}"

    def with_native(self) -> "Reference":
        return Reference(self.problem, self.mdp, SOLVERS["native"])

    def stages(self, horizons: Sequence[Horizon]) -> Iterator[Stage]:
        """Solve, with no early stop at a finite horizon, and yield the ascending `horizons`."""
        if self.infinite_stage and [*horizons] == [math.inf]:
            return iter([self.infinite_stage])
        return stages(self.mdp, horizons, self.solver.name)


def sizes(stage: Stage, rows: Array | slice) -> Array:
    """What a relative tolerance is a share of: a total, or a relative value and the average."""
    if not isinstance(stage, LongRun) or stage.averages is None:
        return stage.answers[rows]
    return np.abs(stage.answers[rows]) + np.abs(np.asarray(stage.gain)[rows])


def positions_in(known: States, states: States) -> Array:
    """`known.locate(states)`. A table cannot tell 3 from "3", so their spelling may match too."""
    found = known.locate(states)
    missed = np.flatnonzero(found < 0)
    if known.vectors is None and len(missed):
        spelled = {label_text(state): position for position, state in enumerate(known)}
        found[missed] = [spelled.get(label_text(state), -1) for state in states.take(missed)]
    return found


def require_checkable(horizon: Horizon) -> Horizon:
    if horizon < math.inf:
        require_stages(horizon, f"a check runs all {count(horizon)} time steps of its reference")
    return horizon


def every_horizon(last: Horizon) -> Sequence[Horizon]:
    """All horizons up to a finite one. An infinite one stands alone."""
    if require_checkable(last) == math.inf:
        return [last]
    return range(1, int(last) + 1)


def horizons_of(
    problem: Problem, pick: Callable[[Horizon], Sequence[Horizon]] = every_horizon
) -> Sequence[Horizon]:
    """The horizons to `pick` up to the problem's own. A model with a clock is solved once."""
    last = problem.require_horizon()
    return [last] if problem.countdown else pick(last)


def spread_of_horizons(last: Horizon) -> Sequence[Horizon]:
    """The first five horizons, five that grow geometrically, and the last."""
    if require_checkable(last) == math.inf:
        return [last]
    later = np.geomspace(min(5, last), last, 6).round().astype(int).tolist()
    return sorted({*range(1, min(5, int(last)) + 1), *later, last})


def require_room(size: Size, solver: Solver) -> None:
    """Refuse a model that cannot be both solved and checked within the memory limit."""
    size.require(solver.name)
    for_checks = _BYTES_PER_PAIR * size.pairs + _BYTES_PER_STATE * size.states
    needed = size.memory(solver.name) + for_checks
    require_memory(needed, f"checking up to {count(size.states)} states", size.advice)


def smallest_weight(problem: Problem) -> float:
    """The smallest cost per unit, in a model whose costs all come from weighted counts."""
    return float(min(filter(None, problem.model.weights.values()), default=0))
