"""Every state-action pair of an MDP, laid out for looking pairs up and for valuing them."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.decisions import Pairs
from mdpbuild.matrices.factors import Weights
from mdpbuild.mdp import MDP


class PairTable:
    """The pairs of some states, given that the decision takes effect.

    The pairs of state `s` are `start[s]:start[s + 1]`. `action` indexes the MDP's actions, and
    `cost` is that of the decision alone.
    """

    def __init__(self, pairs: Pairs, weights: Weights) -> None:
        self.start = pairs.start
        self.action = pairs.action
        self.counts = pairs.counts
        self.first = self.start[:-1]
        self.matrix = pairs.factor.matrix
        self.cost = pairs.factor.cost(weights)
        # If every pair has a single successor, a mean is a lookup.
        is_certain = self.matrix.nnz == len(self.action)
        self._target = self.matrix.indices.astype(np.intp) if is_certain else None

    @cached_property
    def state(self) -> Array:
        """The state of each pair."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def mean(self, after: Array, pairs: Array | None = None) -> Array:
        """The mean of `after` over the post-decision states of some or all pairs."""
        if self._target is not None:
            return after.take(self._target if pairs is None else self._target.take(pairs))
        if pairs is not None and 8 * len(pairs) < len(self.action):  # Few enough to copy them out.
            return self.matrix[pairs] @ after
        means = self.matrix @ after
        return means if pairs is None else means.take(pairs)

    def find(self, states: Array, actions: Array) -> Array:
        """The pair of each state and action, or -1 where the state lacks the action."""
        first = self.first.take(states)
        found = first + (actions - self._first_action.take(states))  # Right if none is skipped.
        inside = (found >= first) & (found < self.start[1:].take(states))
        missed = np.flatnonzero(~inside | (self.action.take(found, mode="clip") != actions))
        if len(missed):
            # Pairs are sorted by state and action, so these keys can be found by bisection.
            keys = (states[missed].astype(np.int64) << 32) + actions[missed]
            nearest = np.searchsorted(self._keys, keys)
            found[missed] = np.where(self._keys.take(nearest, mode="clip") == keys, nearest, -1)
        return found

    @cached_property
    def _first_action(self) -> Array:
        return self.action[self.first]

    @cached_property
    def _keys(self) -> Array:
        return (self.state.astype(np.int64) << 32) + self.action


_tables: WeakKeyDictionary[MDP, PairTable] = WeakKeyDictionary()


def pair_table(mdp: MDP, states: Array | None = None) -> PairTable:
    """The table of some states, or that of all, which is kept for as long as the MDP is."""
    if states is not None:
        return PairTable(mdp.decision.pairs(states, certain=True), mdp.cost_weights)
    if mdp not in _tables:
        _tables[mdp] = PairTable(mdp.decision.pairs(certain=True), mdp.cost_weights)
    return _tables[mdp]
