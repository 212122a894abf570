"""The MDPs of one problem: the whole model if it is finite, and else its truncations."""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from mdpbuild.builder.truncating import variables_of
from mdpbuild.errors import InputError, LimitError, StillGrowing, unwarned
from mdpbuild.limits import current_limits
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.mdp import MDP
from mdpbuild.mdp.goals import goal_states
from mdpbuild.mdp.graph import steps_from
from mdpbuild.mdp.starts import initial_of
from mdpbuild.model import Box, Model
from mdpbuild.problems.building import NeedsBox, build_problem
from mdpbuild.problems.memory import remembered
from mdpbuild.problems.problem import Problem
from mdpbuild.truncation import boxes
from mdpbuild.truncation.growth import growing_variables

T = TypeVar("T")

_DEFAULT_MARGINS = {1: 50, 2: 15, 3: 5}
"""How far a default box reaches from the start, by the number of variables that grow."""
_LEAST_DEFAULT_MARGIN = 2

_RIM = 0.1
"""The outer share of a box in which a state counts as near the edge."""

_GROWTH_ALONE = 3
"""The factor by which a box is widened if one variable grows."""
_GROWTH_OF_SEVERAL = 1.5
"""The same for each of several variables. With two, the states then more than double."""
_LEAST_GROWTH = 1.5
"""A box with fewer times the states of the last one would be too like it to show anything."""


@dataclass(frozen=True, eq=False)
class Built:
    """An MDP of a `problem`, which is truncated to `problem.within` if that is a box.

    Answers are wanted for the `named` states, and for all in the box `reported`.
    """

    problem: Problem
    mdp: MDP
    named: tuple[Label, ...] = ()
    reported: Box | None = None

    @property
    def size(self) -> int:
        return len(self.mdp.states)

    @cached_property
    def box(self) -> Box:
        """The box of the truncation, without the parts that hold no state."""
        assert self.problem.within
        return boxes.occupied(self.mdp.states, self.problem.within)

    def asked_part(self, box: Box) -> Box:
        """The `box`, without the parts that hold no state that is asked about."""
        return boxes.occupied(self.mdp.states.take(self.asked), box)

    @cached_property
    def open_ends(self) -> dict[boxes.End, Array]:
        """The ends of the box at which a transition may have been moved, with their states."""
        return (
            boxes.on_each_end(self.mdp.states, self.problem.within) if self.problem.within else {}
        )

    @cached_property
    def edge(self) -> Array:
        """A mask of the states on an open end. Only a transition to one of them can be untrue."""
        return np.any([np.zeros(self.size, bool), *self.open_ends.values()], axis=0)

    @cached_property
    def rim(self) -> Array:
        """A mask of the states in the outermost tenth of the box, at its open ends."""
        return boxes.near_ends(self.mdp.states, self.box, self.open_ends, _RIM)

    @cached_property
    def asked(self) -> Array:
        """The positions of the states to answer for, in an order that no box changes."""
        states = self.mdp.states
        named = [*initial_of(self.mdp).positions, *map(self.mdp.index, self.named[1:])]
        is_asked = np.zeros(self.size, bool)
        if self.reported:
            # A run that was moved to the edge may go on to states that the model never reaches.
            is_real = steps_from(self.mdp, named, stopping_at=self.edge) < math.inf
            is_asked = is_real & boxes.inside(states, self.reported)
        is_asked[named] = True
        positions = np.flatnonzero(is_asked)
        if states.vectors is None:
            return np.array(sorted(positions, key=lambda at: label_text(states[at])))
        return positions

    def part(self, chain: MDP) -> "Built":
        """The same truncation, as a policy's `chain` sees it. That may have only some states."""
        if chain.states is self.mdp.states:
            return self
        positions = self.mdp.states.locate(chain.states)
        part = Built(self.problem, chain)
        asked = np.array(chain.starts)
        vars(part).update(edge=self.edge[positions], rim=self.rim[positions], asked=asked)
        return part

    @cached_property
    def lacks_goal(self) -> bool:
        return bool(self.problem.goal) and not len(goal_states(self.mdp))

    @cached_property
    def is_exact(self) -> bool:
        """Whether no run from an asked state can come to the edge before the horizon."""
        if not self.open_ends:
            return True
        horizon = self.problem.require_horizon()
        return horizon < math.inf and steps_from(self.mdp, self.asked)[self.edge].min() > horizon


class Builds:
    """Builds a problem's MDPs on demand, each once, so that several questions can share them.

    Answers are wanted for the start and for `states`. With `reports_box` they are also wanted for
    each state in the problem's box or, if the model needs a box and has none, in a default one.
    `use` names the solver for which the MDPs must fit in memory.
    """

    def __init__(
        self,
        problem: Problem,
        states: Iterable[object] = (),
        use: str = "native",
        reports_box: bool = False,
    ) -> None:
        problem.require_truncatable()
        self.problem = problem
        self.use = use
        self.reports_box = reports_box
        self._states = list(states)
        self._built: dict[Box, Built] = {}
        self._refusal: StillGrowing | None = None

    @cached_property
    def named(self) -> tuple[Label, ...]:
        return (*self.problem.starts, *map(self.problem.state, self._states))

    @cached_property
    def whole(self) -> Built | None:
        """The MDP that answers without any widening, if there is one.

        It holds all that the model or its horizon reaches or, under `as_cut`, the user's box.
        """
        problem = self.problem
        if problem.within and (problem.grow or not problem.as_cut):
            return None
        if problem.grow:
            if self._growing:
                return None
            problem = problem.in_box(None)
        try:
            return Built(problem, build_problem(problem, self._states, self.use))
        except NeedsBox as refusal:
            if problem.as_cut:
                raise
            self.require_a_variable(refusal)
            return None

    def require_a_variable(self, refusal: NeedsBox) -> None:
        """A model has kept growing. Let that refusal stand, unless a box can limit the model."""
        self._refusal = refusal
        if not self._whole_numbers.ranges:
            raise StillGrowing(
                f"{str(refusal).partition('; if not')[0]}. A box cannot limit it, since no "
                "variable of its start state is a whole number. If it is infinite, write the start "
                "as a tuple of the same form as the other states."
            ) from None

    @cached_property
    def box(self) -> Box:
        """The user's box or, without one, a default box around the named states."""
        if self.problem.within:
            return self.problem.within
        # A variable may begin to grow only beyond the search that looks for those.
        return self._default_box(self._growing or self._whole_numbers.to_dict())

    def first(self) -> Built:
        """The narrowest truncation that is worth solving."""
        while True:
            try:
                return self._first_in(self.box)
            except NeedsBox:
                # A variable that the box leaves out keeps growing, so it gets the default range.
                free = self._whole_numbers.to_dict().keys() - self.box.to_dict().keys()
                if not free:
                    raise
                others = self._default_box(free & self._growing or free)
                self.box = Box((*self.box.ranges, *others.ranges))
            except StillGrowing as error:
                raise self._refusal or error from None

    def _first_in(self, box: Box) -> Built:
        box = boxes.holding(box, self._whole_numbers)
        if self.reports_box:  # The states on the edge itself are always distorted.
            factor = _GROWTH_ALONE if len(box.ranges) == 1 else _GROWTH_OF_SEVERAL
            box = boxes.widened(box, box, boxes.every_end(box), 2 * factor - 1)
        return self.within(box)

    def as_given(self) -> Built:
        """The truncation to `box` itself, stretched if need be to hold the named states."""
        return self.within(self.box_with_named)

    @property
    def box_with_named(self) -> Box:
        return boxes.holding(self.box, self._whole_numbers)

    @property
    def has_growing_variable(self) -> bool:
        return bool(self._growing)

    def within(self, box: Box) -> Built:
        """The truncation to one box."""
        if box not in self._built:
            problem = self.problem.in_box(box)
            with unwarned(bool(self._built)):  # The first build gave the model's warnings.
                mdp = build_problem(problem, self.named[len(self.problem.starts) :], self.use)
            mdp.size.require(self.use)
            reported = self.box if self.reports_box else None
            self._built[box] = Built(problem, mdp, self.named, reported)
        return self._built[box]

    def wider(self, last: Built, growth: float | None = None) -> Built:
        """The next truncation, which has about `growth` times the states of the `last`.

        It raises `NoRoom` if the limits allow none that is wide enough to tell anything.
        """
        growing = len({name for name, _ in last.open_ends})
        if growth is None:
            growth = _GROWTH_ALONE if growing == 1 else _GROWTH_OF_SEVERAL**growing
        # The tenth that is kept back covers the rounding of the margins.
        growth = min(growth, 0.9 * current_limits().max_states / last.size)
        if growth < _LEAST_GROWTH:
            raise NoRoom(f"a box wider than {last.box} would have too many states")
        assert last.problem.within
        box = boxes.widened(last.problem.within, last.box, last.open_ends, growth ** (1 / growing))
        try:
            return self.within(box)
        except LimitError as error:
            raise NoRoom(str(error)) from None
        except InputError as error:
            raise error.at(f"on the wider box {box}") from error

    def forget(self, built: Built) -> None:
        """Let go of a truncation that has proved too narrow, if it is large enough to matter."""
        if built.size > current_limits().max_states / 10:
            self._built = {box: each for box, each in self._built.items() if each is not built}

    @cached_property
    def _whole_numbers(self) -> Box:
        """The smallest box around the named states, on each variable that a box can limit."""
        return self._around_named(0)

    def _around_named(self, margin: int) -> Box:
        model = self.problem.model
        assert isinstance(model, Model)
        box = boxes.around(self.named, variables_of(model), margin)
        return Box(tuple(each for each in box.ranges if each[0] != model.clock))

    @cached_property
    def _growing(self) -> set[str]:
        """The variables that keep growing, among those that a box can limit."""
        memory = remembered()
        if not memory.growing:
            assert isinstance(self.problem.model, Model)
            memory.growing = growing_variables(self.problem.model, self.named)
        return memory.growing & self._whole_numbers.to_dict().keys()

    def _default_box(self, variables: Collection[str]) -> Box:
        margin = _DEFAULT_MARGINS.get(len(variables), _LEAST_DEFAULT_MARGIN)
        return Box(tuple(r for r in self._around_named(margin).ranges if r[0] in variables))


def truncated_where_needed(
    problem: Problem, states: Iterable[object], build: Callable[[Problem], T]
) -> T:
    """`build` the problem as it is or, if it needs a box and has none, in a default one.

    Unless the problem is `as_cut`, its box is stretched to hold the start and the `states`.
    """
    builds = Builds(problem, states)
    if problem.within and problem.as_cut:
        return build(problem.in_box(problem.within) if problem.grow else problem)
    if not (problem.within or (problem.grow and builds.has_growing_variable)):
        try:
            return build(problem.in_box(None) if problem.grow else problem)
        except NeedsBox as refusal:
            builds.require_a_variable(refusal)
    return build(problem.in_box(builds.box_with_named))


class NoRoom(LimitError):
    """No wider box can be built within the limits."""
