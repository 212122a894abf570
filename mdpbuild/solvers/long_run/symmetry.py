"""Merging the states that a symmetry of the model exchanges, such as those of two like queues.

A symmetric model can have mirror images of one region, in each of which a run stays very long.
Their averages are equal, but the last digit of a float would tip the relative values between them.
Once mirror images are one state, that doubt is gone. The states that are merged have the same
costs, and the same chances to enter each merged state (a bisimulation), so they have one value.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mdpbuild.matrices.arrays import Array, mixed
from mdpbuild.matrices.factors import make_matrix
from mdpbuild.solvers.long_run.process import EPSILON, Process, with_data

_LAST_BITS = 4  # Numbers this many roundings apart are one number, added up in another order.
_MOST_ALONE = 0.4  # Under a symmetry, few keys belong to just one state.
_ROUNDS_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class Merged:
    """The smaller `process`, and the place in it of each former `state` and `pair`."""

    process: Process
    state: Array
    pair: Array
    first_alike: Array
    """For each pair of `process`, the first of its state that does the same, as `pair` gives it."""


def merged(process: Process) -> Merged | None:
    """A process in floats at the average cost, without its symmetries. None if it has few."""
    if (keys := _keys(process)) is None:
        return None
    state_keys, pair_keys = keys
    layout = process.layout
    _, firsts, kind = np.unique(state_keys, return_index=True, return_inverse=True)
    is_kept = np.zeros(len(layout), bool)
    is_kept[firsts] = True
    state = (np.cumsum(is_kept) - 1)[firsts][kind]

    # Each pair is sent to the first kept pair that has its key.
    rows = np.flatnonzero(is_kept[layout.state])
    order = np.argsort(pair_keys[rows], kind="stable")
    pair = order[np.searchsorted(pair_keys[rows][order], pair_keys)]

    zeros = np.zeros(len(layout))
    part = process.part(rows, state, zeros, zeros)
    np.maximum.at(part.cost_errors, pair, process.cost_errors)
    sets = np.asarray(process.component)[is_kept]
    part = replace(part, component=sets, terms=part.terms + _LAST_BITS)
    return Merged(part, state, pair, pair[rows])


def _keys(process: Process) -> tuple[Array, Array] | None:
    """A hash of each state and each pair, which is equal for those that zeros tells apart.

    Each round hashes a pair's cost and its successors' keys, and so looks one step further.
    """
    layout = process.layout
    matrix = layout.matrix
    costs = _hashed(process.cost)
    chances = _hashed(matrix.data)
    if costs is None or chances is None:
        return None
    # To stay is whatever the moves leave over.
    chances[matrix.indices == np.repeat(layout.state, layout.widths)] = 0
    moves = with_data(matrix, chances)
    states = mixed(np.zeros(len(layout), np.uint64), np.asarray(process.component))
    count = len(layout.state)
    owners = make_matrix(np.ones(count, np.uint64), np.arange(count), layout.start, count)
    kinds = 0
    for _ in range(10 + math.isqrt(len(layout))):
        for _ in range(_ROUNDS_AT_ONCE):
            # Sums wrap around in 64 bits, and do not depend on the order of successors or pairs.
            pairs = moves @ states
            pairs += states.take(layout.state)
            pairs *= costs
            pairs ^= pairs >> np.uint64(29)
            pairs *= costs
            pairs ^= pairs >> np.uint64(32)
            states = owners @ pairs
        _, members = np.unique(states, return_counts=True)
        if np.mean(members == 1) > _MOST_ALONE:
            return None
        if len(members) == kinds:  # No group was split, so none ever will be.
            return states, pairs
        kinds = len(members)
    return None


def _hashed(numbers: Array) -> Array | None:
    """An odd hash of each number but for its last bits. None if they lie too close together."""
    # An odd factor loses no bits in wrapping arithmetic.
    ordered = np.sort(numbers)
    is_new = np.diff(ordered, prepend=-np.inf) > _LAST_BITS * EPSILON * np.abs(ordered)
    least = ordered[is_new]
    kind = np.searchsorted(least, numbers, side="right") - 1
    if (numbers - least[kind] > _LAST_BITS * EPSILON * np.abs(numbers)).any():
        return None
    return mixed(np.zeros(len(numbers), np.uint64), kind) | np.uint64(1)
