"""The states that a policy reaches, found one time step at a time as its actions become known."""

import numpy as np

from mdpbuild.matrices.arrays import Array, sorted_distinct
from mdpbuild.policies.answers import ActionEntries
from mdpbuild.policies.instance import Instance
from mdpbuild.policies.rules import after_actions, columns_of, has_action


class Walk:
    """A breadth-first search from the start. `frontier` has the states that need an action next."""

    def __init__(self, instance: Instance) -> None:
        self._mdp = instance.mdp
        self._reader = instance.answers
        self._is_open = np.zeros(len(self._mdp.states), bool)
        self._is_open[self._reader.asked] = True
        self._met_by_events = [np.zeros(e.matrix.shape[0], bool) for e in self._mdp.events]
        self.frontier = self._entered(np.array(sorted(instance.initial.positions)))

    @property
    def unvisited(self) -> Array:
        """The states that the policy may yet be asked about, beyond the frontier."""
        return np.flatnonzero(self._is_open)

    def step(self, said: ActionEntries) -> None:
        """Follow what the policy `said` of the frontier. An action that is wrong leads nowhere."""
        actions = self._reader.actions_of(said)
        is_taken = has_action(self._mdp, said.states, actions)
        if said.chances is not None:
            is_taken &= said.chances > 0
        nodes = after_actions(self._mdp, said.states[is_taken], actions[is_taken])
        for event, is_met in zip(self._mdp.events, self._met_by_events, strict=True):
            nodes = sorted_distinct(nodes[~is_met[nodes]])
            is_met[nodes] = True
            nodes = columns_of(event.matrix, nodes)
        self.frontier = self._entered(nodes)

    def _entered(self, states: Array) -> Array:
        new = sorted_distinct(states[self._is_open[states]])
        self._is_open[new] = False
        return new
