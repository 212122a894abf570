"""Padding: what stands for an action that a state lacks, where every state must have them all.

It is a copy of one of the state's real actions, or an action too dear for any policy to take.
"""

import math

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpvalidate.comparison.rows import PairComparer, Side

_DEAR_LOOP = 10
"""A self-loop is never the best action if it costs so many times the dearest time step."""
_DEAR_IN_BOTH = 10_000
"""Where both sides had to pad, an action that is so many times dearer is padding in any state."""
_MOST_STEPS = 10**6
"""The time steps that are assumed to follow, where no horizon or discount limits them."""


def padding(
    comparer: PairComparer, equal: list[Array], left: list[Array], keys: list[Array]
) -> list[Array]:
    """Those of the pairs `left` on each side that are padding.

    `equal` are the pairs that both sides have. `keys` tell the state and action of those left. A
    side has no more padding in a state than it has further actions there, so that a changed action
    is never mistaken for padding. Only where both sides had to pad may both have it in one state.
    """
    sides = (comparer.first, comparer.second)
    if not len(equal[0]):
        return [each[:0] for each in left]
    size = comparer.first.matrix.shape[1]
    unit = _dearest(comparer.first, equal[0])
    # An action is too dear to take only beside another that can be taken.
    has_real_action = np.bincount(comparer.first.state[equal[0]], minlength=size) > 0
    is_dear = [
        _is_dear(side, pairs, unit) & has_real_action[side.state[pairs]]
        for side, pairs in zip(sides, left, strict=True)
    ]
    both_pad = all(side.origin.is_padded for side in sides)
    is_sure = [
        dear & both_pad & (side.cost[pairs] >= _DEAR_IN_BOTH * unit)
        for side, pairs, dear in zip(sides, left, is_dear, strict=True)
    ]
    counts = [
        np.bincount(side.state[pairs[~sure]], minlength=size)
        for side, pairs, sure in zip(sides, left, is_sure, strict=True)
    ]
    found = []
    for number, (side, pairs) in enumerate(zip(sides, left, strict=True)):
        surplus = counts[number] - counts[1 - number] if _may_pad(side) else np.zeros(size, int)
        is_open = ~is_sure[number] & (surplus[side.state[pairs]] > 0)
        copies = _copies(comparer, number, pairs[is_open & ~is_dear[number]], equal)
        likely = np.flatnonzero(is_open & (is_dear[number] | np.isin(pairs, copies)))
        # Each state gives up its surplus, first of the actions whose label the other side lacks.
        has_namesake = np.isin(keys[number][likely], keys[1 - number])
        likely = likely[np.lexsort((has_namesake, side.state[pairs[likely]]))]
        state = side.state[pairs[likely]]
        is_surplus = np.arange(len(state)) - np.searchsorted(state, state) < surplus[state]
        found.append(np.concatenate([pairs[is_sure[number]], pairs[likely[is_surplus]]]))
    return found


def _may_pad(side: Side) -> bool:
    """Matrices that had to pad may have been converted since. A model's own actions are real."""
    mdp = side.mdp
    origin = side.origin
    is_full = mdp.origin is not None and len(side.cost) == len(mdp.states) * len(mdp.actions)
    has_names = any(isinstance(each, str) for each in {*mdp.actions} - origin.unnamed)
    return origin.is_padded or (is_full and not has_names)


def _dearest(side: Side, pairs: Array) -> float:
    """The largest size of a time step's cost, and of what a terminal value can add to it."""
    terminal = side.mdp.terminal_values
    spread = 0 if terminal is None else np.ptp(terminal)
    return float(np.abs(side.cost[pairs]).max() + spread) or 1.0


def _is_dear(side: Side, pairs: Array, unit: float) -> Array:
    """An action that leads elsewhere must cost more than all later time steps could make up for."""
    mdp = side.mdp
    horizon = mdp.horizon if side.origin.is_padded else None  # A model's own is only a default.
    discounted_steps = 1 / max(1 - float(mdp.discount), 1 / _MOST_STEPS)
    steps = min(horizon or math.inf, discounted_steps, _MOST_STEPS)
    first_successor = side.matrix.indices[side.matrix.indptr[pairs]]
    is_loop = (side.lengths[pairs] == 1) & (first_successor == side.state[pairs])
    # Costs lie between -unit and unit, so each later time step makes up for at most twice `unit`.
    return side.cost[pairs] >= unit * np.where(is_loop, _DEAR_LOOP, max(2 * steps, _DEAR_LOOP))


def _copies(comparer: PairComparer, number: int, pairs: Array, equal: list[Array]) -> Array:
    """Those of a side's `pairs` that equal a pair which both sides have."""
    if number == 0:
        return comparer.equal_in_state(pairs, equal[1])[0]
    return comparer.equal_in_state(equal[0], pairs)[1]
