"""One horizon of a solved MDP: its values, and the actions that attain them."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon, Number
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.decisions import Steps
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.mdp import MDP
from mdpbuild.mdp.pair_table import PairTable, pair_table
from mdpbuild.solvers.choices import Choices
from mdpbuild.solvers.induction import Iterate


@dataclass(frozen=True, eq=False)
class Stage:
    """The optimal values and actions with some number of stages to go.

    States are given by position. Under the exact solver, `mdp` is the one in fractions.
    """

    mdp: MDP
    discount: Number
    reached: Iterate

    @property
    def horizon(self) -> Horizon:
        return self.reached.horizon

    @cached_property
    def values(self) -> Array:
        """The optimal total of each state, in the model's own sign."""
        return 0 - self.reached.values if self.mdp.maximize else self.reached.values

    @property
    def answers(self) -> Array:
        """The total of each state that has one, and else its relative value."""
        return self.values

    @property
    def relative_values(self) -> Array:
        """Each value less that of the start state."""
        return self.values - self.values[self.mdp.starts[0]]

    @cached_property
    def has_total(self) -> Array:
        """A mask of the states that have a total. At a finite horizon all do."""
        return np.ones(len(self.mdp.states), bool)

    def total(self, state: int) -> Number | None:
        return self.values.item(state)

    def total_or_average(self, state: int) -> float:
        total = self.total(state)
        return float((self.average(state) or 0) if total is None else total)

    def reason(self, state: int) -> str | None:
        """Why a state has no total, if it has none."""
        return None

    def average(self, state: int) -> Number | None:
        """The optimal cost or reward per stage. It is undefined under a discount."""
        if self.discount != 1 or self.horizon == 0:
            return None
        return self.values.item(state) / self.horizon

    def bounds(self, state: int) -> tuple[Number, Number]:
        """Where the total lies or, if there is none, the average."""
        value = self.values.item(state)
        return value - self.error_bound, value + self.error_bound

    @property
    def stopped_at(self) -> int | None:
        return self.reached.stopped_at

    @property
    def error_bound(self) -> float:
        """What stopping may have added to each total or, if there is none, to the average."""
        return self.reached.error_bound or 0

    @cached_property
    def after(self) -> Array:
        """W: the cost to go of each post-decision state."""
        return self.mdp.after_decision(self.reached.previous, self.discount)

    def choices(self, states: Array | None = None) -> Choices:
        """The cost to go of each action of some or all states."""
        if states is None:
            return self._all_choices
        return self._choices(pair_table(self.mdp, states), states)

    def optimal_actions(self, state: int) -> list[Label]:
        return self.optimal_actions_of(np.array([state]))[0]

    def optimal_actions_of(self, states: Array) -> list[list[Label]]:
        """The optimal actions of each of some states."""
        choices = self.choices(states)
        owners = choices.table.state[choices.optimal].tolist()
        actions = choices.table.action[choices.optimal].tolist()
        optimal: list[list[Label]] = [[] for _ in states]
        for owner, action in zip(owners, actions, strict=True):
            optimal[owner].append(self.mdp.actions[action])
        return optimal

    def policy(self, states: Array | None = None) -> Array:
        """The first optimal action of some or all states, as a position in `mdp.actions`."""
        choices = self.choices(states)
        return choices.table.action[choices.first_optimal()]

    def q(self, state: int) -> dict[Label, Number]:
        """The value of each action of a state, in the model's own sign. The best is its value."""
        return self.q_of(np.array([state]))[0]

    def q_of(self, states: Array) -> list[dict[Label, Number]]:
        """`q` for each of some states."""
        table, values = self.action_values(states)
        pairs = zip(table.state.tolist(), table.action.tolist(), values.tolist(), strict=True)
        q: list[dict[Label, Number]] = [{} for _ in states]
        for owner, action, value in pairs:
            q[owner][self.mdp.actions[action]] = value
        return q

    def action_values(self, states: Array) -> tuple[PairTable, Array]:
        """The pairs of some states, and `q` for each."""
        choices = self.choices(states)
        table = choices.table
        costs = self._expected(choices.costs, choices.costs[table.first][table.state])
        if self.stopped_at:  # The choices are those of the stage at which the run stopped.
            least = np.minimum.reduceat(costs, table.first)
            costs = costs - least[table.state] + self.reached.values[states][table.state]
        return table, 0 + self.mdp.sign * costs

    def losses(self, states: Array | slice, pairs: Array) -> Array:
        """What each of `pairs`, which belong to `states`, adds to the state's expected cost."""
        table = pair_table(self.mdp)
        chosen = table.mean(self.after, pairs) + table.cost.take(pairs)
        idle = self._idle[states] if self.mdp.decision.complement else 0
        return self._expected(chosen, idle) - self.reached.values[states]

    def _expected(self, in_effect: Array, idle: Any) -> Array:
        """The cost of a decision, from those if it takes effect and if it does not."""
        decision = self.mdp.decision
        if not decision.complement:
            return in_effect
        return decision.probability * in_effect + decision.complement * idle

    @cached_property
    def _idle(self) -> Array:
        """The cost to go of each state if its repeated step is not taken."""
        assert isinstance(self.mdp.decision, Steps)
        return self.mdp.decision.of_states(self.after)

    @cached_property
    def _all_choices(self) -> Choices:
        return self._choices(pair_table(self.mdp), None)

    def _choices(self, table: PairTable, states: Array | None) -> Choices:
        if self.horizon == 0:
            raise InputError("no decision is left at horizon 0")
        costs = table.cost + table.mean(self.after)
        exact = costs.dtype == object and not self.error_bound
        terms = partial(_terms, table, self._after_size)
        return Choices(table, costs, terms, exact, self.mdp.decision.probability > 0)

    @cached_property
    def _after_size(self) -> Array:
        """`after`, had none of its terms cancelled."""
        if not self.mdp.events:
            return self.discount * np.abs(self.reached.previous)
        cost = self.mdp.event_cost
        return self.mdp.after_decision(abs(self.reached.previous), self.discount) - cost + abs(cost)


def _terms(table: PairTable, after_size: Array) -> Array:
    return np.abs(table.cost) + table.mean(after_size)


def no_total(stage: Stage, state: int) -> InputError:
    return InputError(
        f"state {label_text(stage.mdp.states[state])} has no total at an infinite horizon: "
        f"{stage.reason(state)}. Use average() and relative_value(), or give a discount."
    )
