"""pymdptoolbox's `(P, R)` form of an MDP."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from mdpbuild.errors import InputError
from mdpbuild.limits import count, require_memory
from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.matrices.decisions import Pairs
from mdpbuild.matrices.factors import row_sums
from mdpbuild.mdp import MDP

_ENTRIES_AT_ONCE = 500_000


def stacked(columns: Iterable[tuple[Any, Array]]) -> tuple[list[Any], Array]:
    matrices, rewards = zip(*columns, strict=True)
    return list(matrices), np.array(rewards).T


def action_columns(mdp: MDP, padding: str = "inf") -> Iterator[tuple[Any, Array]]:
    """One action's transition matrix and rewards at a time. See `MDP.to_toolbox`."""
    extra = len(mdp.actions) * (36 * len(mdp.states) + 1000) + 12 * padding_entries(mdp, padding)
    problem = f"a matrix for each of {count(len(mdp.actions))} actions"
    require_memory(mdp.size.memory("flat") + extra, problem, "Use npz, or make the model smaller")
    pairs = mdp.decision.pairs()
    if padding == "copy":
        return _with_copies(mdp, pairs)
    return _columns(mdp, pairs, np.arange(len(mdp.states)), pairs.action, len(mdp.actions))


def padding_entries(mdp: MDP, padding: str) -> int:
    """About how many transitions stand for the actions that states lack."""
    if padding not in ("inf", "copy"):
        raise InputError(f'the padding is "inf" or "copy", not {padding!r:.60}')
    size = mdp.size
    missing = size.states * len(mdp.actions) - size.pairs
    return missing * size.nonzeros // size.pairs if padding == "copy" else missing


def _with_copies(mdp: MDP, pairs: Pairs) -> Iterator[tuple[Any, Array]]:
    costs = mdp.pair_costs(pairs)
    owner = pairs.state
    for action in range(len(mdp.actions)):
        chosen = pairs.start[:-1].copy()
        own = np.flatnonzero(pairs.action == action)
        chosen[owner[own]] = own
        rows = _normalised(mdp.flat_rows(pairs.factor.matrix[chosen]))
        yield sparse.csr_matrix(rows), 0.0 - costs[chosen]  # A plain minus would give -0.0.


def position_columns(mdp: MDP, states: Array) -> Iterator[tuple[Any, Array]]:
    """Matrix k has a row for each of `states`, with its k-th action whatever the label.

    That keeps the matrices few where states have different actions.
    """
    pairs = mdp.decision.pairs(None if len(states) == len(mdp.states) else states)
    position = np.arange(len(pairs.action)) - pairs.start[pairs.state]
    return _columns(mdp, pairs, states, position, int(pairs.counts.max()))


def _columns(
    mdp: MDP, pairs: Pairs, states: Array, column: Array, width: int
) -> Iterator[tuple[Any, Array]]:
    """A state that has no pair in a column gets a self-loop with reward -inf."""
    owner = pairs.state
    costs = mdp.pair_costs(pairs)
    order = np.argsort(column, kind="stable")
    bounds = np.searchsorted(column[order], np.arange(width + 1))
    most_pairs = _ENTRIES_AT_ONCE * mdp.size.pairs // mdp.size.nonzeros
    first = 0
    while first < width:  # Multiplying out several small columns at once saves time.
        last = max(int(np.searchsorted(bounds, bounds[first] + most_pairs, "right")) - 1, first + 1)
        rows = _normalised(mdp.flat_rows(pairs.factor.matrix[order[bounds[first] : bounds[last]]]))
        for start, stop in pairwise(bounds[first : last + 1].tolist()):
            chosen = order[start:stop]
            reward = np.full(len(states), -np.inf)
            reward[owner[chosen]] = 0.0 - costs[chosen]
            indptr = rows.indptr[start - bounds[first] : stop - bounds[first] + 1]
            yield _padded(rows, indptr, owner[chosen], states), reward
        first = last


def _normalised(rows: Any) -> Any:
    """Take out the rounding that multiplying the factors has left in the sums of the rows."""
    sums = row_sums(rows.data, rows.indptr)
    miss = np.abs(sums - 1)
    rounded = (miss > 1e-15) & (miss < 1e-13)  # pymdptoolbox's own check allows 2.2e-15.
    if rounded.any():
        rows.data /= np.repeat(np.where(rounded, sums, 1), np.diff(rows.indptr))
    return rows


def _padded(rows: Any, indptr: Array, owners: Array, states: Array) -> Any:
    """A row for each of `states`: those within `indptr` for the `owners`, and else a self-loop."""
    counts = np.ones(len(states), np.int64)
    is_loop = np.ones(len(states), bool)
    counts[owners] = np.diff(indptr)
    is_loop[owners] = False
    is_given = np.repeat(~is_loop, counts)
    entries = slice(indptr[0], indptr[-1])
    data = np.ones(len(is_given))
    indices = np.repeat(states.astype(rows.indices.dtype), counts)
    data[is_given] = rows.data[entries]
    indices[is_given] = rows.indices[entries]
    return sparse.csr_matrix((data, indices, offsets(counts)), shape=(len(states), rows.shape[1]))
