"""A few numbers that stand for an MDP's matrices, whatever their rounding and state order.

Each is the sum, over all state-action pairs, of a weight times the pair's cost or its expectation
of a second weight. Weights lie in [-1, 1) and are hashed from the states and actions, so a
change in any entry moves the sums, and the order of the states does not. Golden files hold these
sums: changing the weights needs a new format version.
"""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mdpbuild.matrices.arrays import Array, mixed
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.mdp import MDP, mean_after_stage

PROJECTIONS = 3
_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Fingerprint:
    states: int
    pairs: int
    transitions: list[float]
    costs: list[float]
    cost_scale: float
    """The largest cost of a pair."""

    def figures(self) -> list[tuple[str, float, float]]:
        """The name and value of each figure, and how far rounding may move it."""
        margin = _TOLERANCE * math.sqrt(self.pairs)
        return [
            ("the number of states", self.states, 0),
            ("the number of state-action pairs", self.pairs, 0),
            *(("the fingerprint of the transitions", each, margin) for each in self.transitions),
            *(
                ("the fingerprint of the costs", each, margin * self.cost_scale)
                for each in self.costs
            ),
        ]


def fingerprint(mdp: MDP) -> Fingerprint:
    pairs, states = mdp.decision.pairs(), mdp.states
    cost, keys = mdp.pair_costs(pairs), np.zeros(len(states), np.uint64)
    for column in [_hashed(states)] if states.vectors is None else states.vectors.T:
        keys = mixed(keys, column)
    pair_keys = mixed(keys[pairs.state], _hashed(mdp.actions)[pairs.action])
    transitions, costs = [], []
    for number in range(PROJECTIONS):
        weights = _weights(pair_keys, number)
        expected = mean_after_stage(mdp, pairs, _weights(keys, PROJECTIONS + number))
        transitions.append(float((weights * expected).sum()))
        costs.append(float((weights * cost).sum()))
    return Fingerprint(len(states), len(cost), transitions, costs, float(np.abs(cost).max()))


def _hashed(labels: Iterable[Label]) -> Array:
    """Whole numbers as they are, and other labels by a hash of their text."""

    def key(label: Label) -> int:
        if isinstance(label, int):
            return label % 2**64
        text = label_text(label).encode(errors="replace")
        return int.from_bytes(hashlib.sha256(text).digest()[:8], "little")

    return np.array(list(map(key, labels)), np.uint64)


def _weights(keys: Array, number: int) -> Array:
    return (mixed(keys, number) >> np.uint64(11)) / 2.0**52 - 1
