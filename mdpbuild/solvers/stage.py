"""One horizon of a solved MDP: its values, and the actions that attain them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdpbuild._support.numerals import Horizon, Number
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.decisions import Pairs
from mdpbuild.matrices.states import Label
from mdpbuild.mdp import MDP
from mdpbuild.solvers.induction import Reached

TIE_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Stage:
    """States are given by position here. `mdp` is the one in fractions under the exact solver."""

    mdp: MDP
    discount: Number
    reached: Reached

    @property
    def horizon(self) -> Horizon:
        return self.reached.horizon

    @cached_property
    def values(self) -> Array:
        """The optimal total of each state, in the model's own sign."""
        costs = self.reached.values
        if costs is None:
            raise InputError("an infinite horizon has no total without a discount: use average()")
        return 0 - costs if self.mdp.maximize else costs

    def total(self, state: int) -> Number | None:
        return None if self.reached.values is None else self.values.item(state)

    def average(self, state: int) -> Number | None:
        """The optimal amount per stage. It is undefined under a discount."""
        if self.discount != 1 or self.horizon == 0:
            return None
        if self.reached.values is None:
            assert self.reached.tail
            return 0 + self.mdp.sign * _plain(self.reached.tail.increment)
        return self.values.item(state) / self.horizon

    def bounds(self, state: int) -> tuple[Number, Number]:
        """Where the total lies or, if there is none, the average."""
        total, tail = self.total(state), self.reached.tail
        if total is not None:
            return total - self.error_bound, total + self.error_bound
        assert tail
        low, high = sorted(0 + self.mdp.sign * _plain(each) for each in (tail.low, tail.high))
        return low, high

    @property
    def stopped_at(self) -> int | None:
        return self.reached.tail.stage if self.reached.tail else None

    @cached_property
    def error_bound(self) -> float:
        """What the early stop may have added to each total or, if there is none, to the average."""
        tail = self.reached.tail
        if tail is None:
            return 0
        if self.reached.values is None:
            return float(tail.high - tail.low)
        return tail.error_at(self.horizon)

    @cached_property
    def after(self) -> Array:
        """W: the cost to go of each post-decision state."""
        return self.mdp.after_decision(self.reached.previous, self.discount)

    def optimal(self, states: Array | None = None) -> tuple[Pairs, Array]:
        """The pairs of some or all states, and a mask of the optimal ones.

        Ties are judged on the decision's value given that it takes effect, relative to the size
        of the terms that make up the best value. Fractions need no tolerance.
        """
        if self.horizon == 0:
            raise InputError("no decision is left at horizon 0")
        pairs = self.mdp.decision.pairs(states, certain=True)
        if not self.mdp.decision.takes_effect:
            return pairs, np.ones(len(pairs.action), bool)
        cost, first = pairs.factor.cost(self.mdp.cost_weights), pairs.start[:-1]
        values = cost + pairs.factor.matrix @ self.after
        gap = values - np.repeat(np.minimum.reduceat(values, first), pairs.counts)
        if values.dtype == object and not (self.reached.tail and self.error_bound):
            return pairs, gap == 0
        terms = np.abs(cost) + pairs.factor.matrix @ self._after_size
        scale = np.maximum.reduceat(np.where(gap == 0, terms, 0), first)
        return pairs, gap <= TIE_TOLERANCE * np.repeat(scale, pairs.counts)

    def optimal_actions(self, state: int) -> list[Label]:
        pairs, optimal = self.optimal(np.array([state]))
        return [self.mdp.actions[action] for action in pairs.action[optimal]]

    def policy(self, states: Array | None = None) -> Array:
        """The first optimal action of some or all states, as a position in `mdp.actions`."""
        pairs, optimal = self.optimal(states)
        chosen = np.flatnonzero(optimal)
        return pairs.action[chosen[np.searchsorted(chosen, pairs.start[:-1])]]

    @cached_property
    def _after_size(self) -> Array:
        """`after`, had none of its terms cancelled."""
        if not self.mdp.events:
            return self.discount * np.abs(self.reached.previous)
        cost = self.mdp.event_cost
        return self.mdp.after_decision(abs(self.reached.previous), self.discount) - cost + abs(cost)


def _plain(number: Number) -> Number:
    return float(number) if isinstance(number, float) else number
