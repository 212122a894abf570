"""A few numbers that stand for an MDP's matrices, whatever their rounding and state order.

Each is the sum, over all state-action pairs, of a weight times the pair's cost or its expectation
of a second weight. Weights lie in [-1, 1) and are hashed from the states and actions, so a
change in any entry moves the sums, and the order of the states does not. Golden files hold these
sums: changing how one is worked out needs a new key.
"""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mdpbuild.matrices.arrays import Array, mixed
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.mdp import MDP, mean_after_stage
from mdpvalidate.comparison.scale import scale_of

PROJECTIONS = 3
_TOLERANCE = 1e-10
SUMS = {
    "transitions": "transitions",
    "costs": "costs",
    "log_costs": "costs, each by its own size",
    "log_terminal_values": "terminal values",
}
"""The key of each kind of sums, and what they stand for. Older files lack the last two."""


@dataclass(frozen=True)
class Fingerprint:
    """The counts of an MDP, its `sums` by their key, and the largest cost of a pair."""

    states: int
    pairs: int
    sums: dict[str, list[float]]
    cost_scale: float

    def figures(self) -> list[tuple[str, float, float]]:
        """The name and value of each figure, and how far rounding may move it."""
        # The rounding errors of a sum's terms have random signs, and so add up like a square root.
        margin = _TOLERANCE * math.sqrt(self.pairs)
        figures: list[tuple[str, float, float]] = [
            ("the number of states", self.states, 0),
            ("the number of state-action pairs", self.pairs, 0),
        ]
        for key, sums in self.sums.items():
            allowed = margin * (self.cost_scale if key == "costs" else 1)
            figures += [(f"the fingerprint of the {SUMS[key]}", each, allowed) for each in sums]
        return figures


def fingerprint(mdp: MDP) -> Fingerprint:
    pairs = mdp.decision.pairs()
    states = mdp.states
    cost = mdp.pair_costs(pairs)
    terminal = np.zeros(len(states)) if mdp.terminal_values is None else mdp.terminal_values

    # A key is a hash of a state's label, or of a pair's labels, and never of its position.
    columns = [_hashed(states)] if states.vectors is None else states.vectors.T
    keys = np.zeros(len(states), np.uint64)
    for column in columns:
        keys = mixed(keys, column)
    pair_keys = mixed(keys[pairs.state], _hashed(mdp.actions)[pairs.action])

    numbers = range(PROJECTIONS)
    # The successors' weights take further numbers, so that they are independent of the pairs'.
    means = (mean_after_stage(mdp, pairs, _weights(keys, PROJECTIONS + n)) for n in numbers)
    sums = {
        "transitions": [_sum(pair_keys, n, each) for n, each in enumerate(means)],
        "costs": [_sum(pair_keys, n, cost) for n in numbers],
        "log_costs": _logarithmic_sums(pair_keys, cost),
        "log_terminal_values": _logarithmic_sums(keys, mdp.sign * terminal),
    }
    return Fingerprint(len(states), len(cost), sums, float(np.abs(cost).max()))


def _logarithmic_sums(keys: Array, amounts: Array) -> list[float]:
    """Sums that a relative change in any one cost moves alike, however large the others are.

    What a cost has beyond a common constant counts once more, and a thousand times as much.
    """
    scale = scale_of(amounts)
    sizes = np.abs(amounts)
    power = round(math.log2(scale.smallest))  # So that rounding in the smallest moves no other.
    # arcsinh grows like the logarithm, but is 0 at 0.
    logs = np.arcsinh(sizes / 2.0**power)
    if scale.is_common:
        logs += np.arcsinh(1e3 * np.maximum(sizes / scale.smallest - 1, 0))
    logs *= np.sign(amounts)
    return [power + _sum(keys, number, logs) for number in range(PROJECTIONS)]


def _hashed(labels: Iterable[Label]) -> Array:
    """Whole numbers as they are, and other labels by a hash of their text."""

    def key(label: Label) -> int:
        if isinstance(label, int):
            return label % 2**64
        text = label_text(label).encode(errors="replace")
        return int.from_bytes(hashlib.sha256(text).digest()[:8], "little")

    return np.array(list(map(key, labels)), np.uint64)


def _weights(keys: Array, number: int) -> Array:
    """The top 53 bits of a hash, which a float holds exactly, as a number in [-1, 1)."""
    return (mixed(keys, number) >> np.uint64(11)) / 2.0**52 - 1


def _sum(keys: Array, number: int, terms: Array) -> float:
    return float((_weights(keys, number) * terms).sum())
