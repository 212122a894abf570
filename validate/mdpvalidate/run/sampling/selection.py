"""Which states of one parameter setting are judged, and at which horizons."""

import math
import random
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.builder.truncating import variables_of
from mdpbuild.matrices.labels import Label, entries_of
from mdpbuild.matrices.states import States
from mdpbuild.mdp.graph import steps_from_start
from mdpbuild.model import Model
from mdpvalidate.questions import AllStates
from mdpvalidate.reference.one_stage import Sampled, if_small
from mdpvalidate.reference.walks import Walks
from mdpvalidate.run.sampling.budget import TimeBudget
from mdpvalidate.run.subject import Subject

_SMALL_MODEL = 2000
"""A model of up to so many states is built, and sampled evenly. Any other is sampled by walks."""
_HORIZONS_PER_STATE = 50
"""If the sample is the whole model, it may ask so many questions for each state that was wanted."""
_STEERING_SHARE = 0.1
"""The part of the candidate's time that walks may use to ask for its actions."""
_FIRST_ROOTS = 12


class Selection:
    """About `count` `states` of a case, and the `plan` of the horizons at which to judge them."""

    def __init__(
        self,
        subject: Subject,
        case: AllStates,
        count: int,
        generator: random.Random,
        budget: TimeBudget,
    ) -> None:
        self._random = generator
        self._budget = budget
        self._box = case.problem.within  # It truncates nothing, and only says which states count.
        self.problem = case.problem.changed(within=None)
        self.last_horizon = self.problem.require_horizon()
        self.has_one_horizon = self.last_horizon == math.inf or bool(self.problem.countdown)
        """Whether a state and its successors are all asked about under the same horizon."""
        model = self.problem.model
        self.variables = variables_of(model) if isinstance(model, Model) else model.states.variables
        self.roots = list(dict.fromkeys([*self.problem.starts, *case.named]))
        """The start states, and then the states that the user named."""
        self.first_roots = self.roots[:_FIRST_ROOTS]
        self.most_added_states = 20 * count + 5000
        """How many more states a search for an end may ask about."""

        self.depths: dict[Label, int] = {}
        """The number of time steps in which each state that was met is reached from a root."""
        self.endless_walks: list[list[Label]] = []
        """Walks that lead further and further out."""
        self._corners = set(self.roots)
        """The states that are judged at every planned horizon."""
        self.whole: Sampled | None = None
        """All that the model reaches, if that is little."""

        added = subject.lists.sampled_starts(self.problem, generator, count // 2)
        if not added:
            self.whole = if_small(self.problem, self.roots, max(count, _SMALL_MODEL))
        if self.whole:
            self.states = self._draw_from(self.whole, count)
        else:
            self.states = self._draw_by_walks(added, count)
        self.plan = self._plan(count)

        self.has_ends = bool(self.problem.goal or getattr(model, "absorbing", None))
        """Whether the process is known to have states in which it ends."""
        if self.whole and self.whole.ends.any():
            self.has_ends = True

    def is_wanted(self, state: Label) -> bool:
        """Whether a state lies in the user's box, and its clock has not run out."""
        if self.problem.countdown and not self.problem.countdown(state):
            return False
        entries = entries_of(state)
        ranges = self._box.columns(self.variables) if self._box else ()
        if len(entries) != len(self.variables):
            return True  # A state of another form, such as "done", lies in every box.
        return all(
            not isinstance(entries[column], int) or low <= entries[column] <= high
            for column, low, high in ranges
        )

    def longest_horizon(self, state: Label) -> Horizon:
        """The most time steps that can be left in a state. A solver need not answer for more."""
        if self.whole or self.has_one_horizon:
            return self.last_horizon
        return self.last_horizon - self.depths.get(state, 0)

    def _draw_from(self, whole: Sampled, count: int) -> list[Label]:
        states = whole.states
        # More are drawn than are needed, since the box may rule many out.
        drawn = self._random.sample(range(len(states)), min(len(states), 20 * count))
        places = list(dict.fromkeys([*map(states.index, self.roots), *drawn]))
        chosen = [state for state in states.take(np.array(places)) if self.is_wanted(state)][:count]
        steps = steps_from_start(whole.mdp)
        for state in chosen:
            depth = steps[states.index(state)]
            if depth < len(states):  # Otherwise the start does not lead to it.
                self.depths[state] = int(depth)
        return chosen

    def _draw_by_walks(self, added: list[Label], count: int) -> list[Label]:
        walks = Walks(self.problem, list(dict.fromkeys([*self.roots, *added])), self._random)
        walks.explore(count, self._candidate_actions)
        self.depths = walks.depths
        self.endless_walks = walks.endless
        self._corners.update(walks.corners)
        return walks.sample(count, self.is_wanted)

    def _candidate_actions(self, states: list[Label]) -> list[Any]:
        """The candidate's actions, which lead walks to the states that its own policy visits."""
        candidate = self._budget.candidate
        seconds = self._budget.left - (1 - _STEERING_SHARE) * self._budget.seconds
        if candidate.is_ours or seconds < 0:
            return []
        asked = States.from_labels(states)
        answers = candidate.actions_at(self.problem, asked, self.last_horizon, seconds)
        if answers is None:
            return []
        return [answers.label(row) for row in range(len(answers))]

    def _plan(self, count: int) -> dict[Horizon, list[Label]]:
        """The states to judge at each horizon, ascending."""
        last = self.last_horizon
        states = self.states
        if self.has_one_horizon or not states:
            return {last: states}
        # The three shortest horizons, and a spread of longer ones.
        horizons = set(range(1, min(int(last), 3) + 1))
        horizons.update(max(int(last * share), 1) for share in (0.25, 0.5, 0.75, 0.9, 1))
        if self.whole and len(states) == len(self.whole.states):
            room = min(_HORIZONS_PER_STATE * count // len(states), int(last))
            horizons.update(np.linspace(1, last, room).round().astype(int).tolist())
            return dict.fromkeys(sorted(horizons), states)

        plan: dict[Horizon, list[Label]] = {horizon: [] for horizon in sorted(horizons)}
        for state in states:
            allowed = [horizon for horizon in plan if horizon <= self.longest_horizon(state)]
            if state not in self._corners:
                # One horizon: with even chances the longest, or any.
                allowed = [self._random.choice([allowed[-1], self._random.choice(allowed)])]
            for horizon in allowed:
                plan[horizon].append(state)
        return {horizon: planned for horizon, planned in plan.items() if planned}
