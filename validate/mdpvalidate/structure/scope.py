"""What a claim is tested on: a built model, the states that count, and one solved horizon."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild._support.text import number
from mdpbuild.errors import InputError, describe
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import is_number, label_text
from mdpbuild.mdp import within_reach
from mdpbuild.mdp.ends import end_states
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.model import Box
from mdpbuild.solvers.choices import LOOSE
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.solvers.stage import Stage
from mdpvalidate.reference.built import Reference, sizes
from mdpvalidate.results import CaseResults
from mdpvalidate.structure.grid import Coordinates, Grid
from mdpvalidate.structure.ordering import ActionOrder

Where = Box | Callable[[Any], Any] | None
"""The states that claims are about: a box, a predicate, or None for all."""

_ROUNDING = 1e-11
"""Relative. Values at a finite horizon may miss a claim by so much of their size."""
_STEP = 1.5e-14
"""Relative. What the rounding of one time step may add, with that in the model's own numbers."""
_ENDLESS_STAGES = 4
"""At an infinite horizon, the rounding of so many time steps is allowed for."""


class Scope:
    """The model at one parameter setting. Claims are about the states in the mask `inside`.

    `point` is the number of its parameter setting, or None if it joins several solutions.
    """

    def __init__(self, reference: Reference, where: Where, point: int | None = None) -> None:
        self.point = point
        self.reference = reference
        self.mdp = reference.mdp
        self.coordinates = Coordinates(reference.states)
        self.inside = np.ones(len(reference.states), bool)
        if reference.inner is not None:
            self.inside = np.isin(reference.every, reference.inner)
        if isinstance(where, Box):
            _require_numbers(where, self.coordinates)
            self.inside &= self.coordinates.within(where)
        elif where is not None:
            self.inside &= [_holds(where, state) for state in reference.states]
        self._grids: list[Grid] = []

    def grid(self, among: Array) -> Grid:
        """Most horizons have the same states to judge, so the last three grids are kept."""
        grid = next((each for each in self._grids if np.array_equal(each.among, among)), None)
        if grid is None:
            grid = Grid(self.coordinates, among)
            self._grids = [grid, *self._grids[:2]]
        return grid

    def text(self, state: int) -> str:
        """The state at a position, as a report shows it."""
        return label_text(self.reference.states[int(state)])

    @cached_property
    def deciding(self) -> Array:
        """A mask of the states with a decision to make: no ends, and none beyond what was built."""
        return ~end_states(self.mdp) & within_reach(self.mdp, 1)

    @cached_property
    def actions(self) -> list[int]:
        """The positions in `mdp.actions` of those that the deciding states have."""
        table = pair_table(self.mdp)
        return np.flatnonzero(np.bincount(table.action[self.deciding[table.state]])).tolist()

    @cached_property
    def has_numbers(self) -> bool:
        """Whether all those actions are numbers."""
        return all(is_number(self.mdp.actions[each]) for each in self.actions)

    @cached_property
    def action_order(self) -> ActionOrder:
        return ActionOrder(self.mdp, self.actions)


def _require_numbers(box: Box, coordinates: Coordinates) -> None:
    for name, _, _ in box.ranges:
        if name in coordinates.variables and name not in coordinates.numeric:
            raise InputError(f"--where gives a range for {name}, which is not a whole number")


def _holds(where: Callable[[Any], Any], state: Any) -> bool:
    try:
        return bool(where(state))
    except Exception as error:
        raise InputError(f"where: state {label_text(state)}: {describe(error)}") from error


class Solved:
    """A scope's solution at one horizon.

    `values` are the expected total costs or rewards. If some state has no total, as under the
    average criterion, they are the relative values, and `is_relative` is true.

    `shifted_values` are for comparing states with each other. At an infinite horizon they are the
    values less that of the start state, which keeps more digits of their differences.

    The mask `known` marks the states whose values are exact at this horizon.
    """

    def __init__(self, scope: Scope, stage: Stage) -> None:
        self.scope = scope
        self.stage = stage
        self.choices = stage.choices()
        self.is_endless = stage.horizon == math.inf
        self.is_relative = not stage.has_total.all()
        self.values = stage.relative_values if self.is_relative else stage.answers
        self.shifted_values = stage.relative_values if self.is_endless else self.values
        self.known = within_reach(scope.mdp, stage.horizon)
        self.is_finite = np.abs(self.values) != math.inf

    @cached_property
    def grid(self) -> Grid:
        """The states on which claims about values are judged. None has an infinite value."""
        return self.scope.grid(self.scope.inside & self.known & self.is_finite)

    @cached_property
    def extended_grid(self) -> Grid:
        """The same with the states whose value is infinite."""
        return self.scope.grid(self.scope.inside & self.known)

    @cached_property
    def policy_grid(self) -> Grid:
        """The states on which claims about the policy are judged."""
        return self.scope.grid(self.grid.among & self.scope.deciding)

    @cached_property
    def _share(self) -> float:
        """The relative tolerance. An infinite horizon has the solver's error beside rounding."""
        return LOOSE if self.is_endless else _ROUNDING

    @cached_property
    def _sizes(self) -> Array:
        """The size of each value, had none of its terms cancelled."""
        sizes = np.maximum(np.abs(self.shifted_values), self.choices.scale).astype(float)
        return np.where(self.is_finite, sizes, 0)

    @cached_property
    def usual_margins(self) -> Array:
        """How far each value may miss a claim, going by its own size alone."""
        return self._share * self._sizes

    @cached_property
    def margins(self) -> Array:
        """How far each value may be off by rounding. Fractions need no margin.

        A claim is about differences, so a constant that all values share adds only its last digits.
        """
        if self.choices.exact:
            return np.zeros(len(self.values), int)
        judged = self.shifted_values[self.grid.among]
        spread = np.ptp(judged) if len(judged) else 0
        steps = _ENDLESS_STAGES if self.is_endless else self.stage.horizon
        margins = self._share * spread + steps * _STEP * self._sizes
        if isinstance(self.stage, LongRun) and not self.is_relative:
            # A total far below the start's is known better than its distance from that one.
            own = LOOSE * np.abs(self.values) + 2 * self.stage.errors + _STEP * self._sizes
            margins = np.fmin(margins, own)
        return np.fmin(margins, self.usual_margins)

    @cached_property
    def errors(self) -> Array:
        """How far each value may be off by the solver's bound, and by the last widening."""
        reference = self.scope.reference
        errors = np.zeros(len(self.values))
        if isinstance(self.stage, LongRun):
            errors += np.asarray(self.stage.relative_errors, float)
            if not self.is_relative:
                errors = np.fmin(errors, self.stage.errors.astype(float))
        if reference.change and not reference.unconverged_change:
            errors += reference.change * self._box_sizes
        return errors + self.box_errors

    @cached_property
    def box_errors(self) -> Array:
        """The part of `errors` that is due to a truncation which has not converged."""
        change = self.scope.reference.unconverged_change
        if change in (0, math.inf):  # Infinity times a size of 0 would not be a number.
            return np.full(len(self.values), change)
        return change * self._box_sizes

    @property
    def _box_sizes(self) -> Array:
        return np.where(self.is_finite, np.abs(sizes(self.stage, slice(None))), 0).astype(float)

    @cached_property
    def has_unsure_actions(self) -> bool:
        """Whether a wider box could make another action the best in a state that is judged."""
        if not self.scope.reference.unconverged_change:
            return False
        # The best action and the next may each be off by the error, in opposite directions.
        is_unsure = ~(self.choices.margin_of_best(LOOSE) > 2 * self.box_errors)
        return bool((is_unsure & self.policy_grid.among & (self.choices.table.counts > 1)).any())

    @cached_property
    def is_unique(self) -> bool:
        """Whether the optimality equation has no other solution than `values` plus a constant."""
        if isinstance(self.stage, LongRun) and self.is_relative:
            return self.stage.is_unique
        return True

    @cached_property
    def may_idle(self) -> bool:
        """Whether optimal actions can keep a state that has a total from ending, undiscounted."""
        stage = self.stage
        if not isinstance(stage, LongRun) or stage.gain is None or not stage.has_total.any():
            return False
        return bool(
            ((stage.optimal_end_components >= 0) & stage.has_total & self.scope.deciding).any()
        )

    def by_layer(self, cases: CaseResults) -> Iterator[tuple["Solved", CaseResults]]:
        """Some cases, with the solution that each part of them belongs to."""
        yield self, cases

    def shown(self, *states: int) -> str:
        """The values of some states, as in "the values of 1, 2 are 5, 3"."""
        names = ", ".join(map(self.scope.text, states))
        figures = ", ".join(number(float(self.values[state])) for state in states)
        kind = "relative values" if self.is_relative else "values"
        return f"the {kind} of {names} are {figures}"
