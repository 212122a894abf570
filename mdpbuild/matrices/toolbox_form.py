"""pymdptoolbox's `(P, R)` form, in both directions."""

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
from mdpbuild.matrices.pairwise import from_pairs
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP

_ENTRIES_AT_ONCE = 500_000


def to_toolbox(mdp: MDP) -> tuple[list[Any], Array]:
    """See `MDP.to_toolbox`."""
    return stacked(action_columns(mdp))


def stacked(columns: Iterable[tuple[Any, Array]]) -> tuple[list[Any], Array]:
    matrices, rewards = zip(*columns, strict=True)
    return list(matrices), np.array(rewards).T


def action_columns(mdp: MDP) -> Iterator[tuple[Any, Array]]:
    """One action's transition matrix and rewards at a time."""
    padding = len(mdp.actions) * (48 * len(mdp.states) + 1000)
    job = f"a matrix for each of {count(len(mdp.actions))} actions"
    require_memory(mdp.size.memory("flat") + padding, job, "Use npz, or make the model smaller")
    pairs = mdp.decision.pairs()
    return _columns(mdp, pairs, np.arange(len(mdp.states)), pairs.action, len(mdp.actions))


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
    owner, costs, order = pairs.state, mdp.pair_costs(pairs), np.argsort(column, kind="stable")
    bounds = np.searchsorted(column[order], np.arange(width + 1))
    most_pairs = _ENTRIES_AT_ONCE * mdp.size.pairs // mdp.size.nonzeros
    first = 0
    while first < width:  # Multiplying out several small columns at once saves time.
        last = max(int(np.searchsorted(bounds, bounds[first] + most_pairs, "right")) - 1, first + 1)
        rows = _normalised(mdp.flat_rows(pairs.factor.matrix[order[bounds[first] : bounds[last]]]))
        for start, stop in pairwise(bounds[first : last + 1].tolist()):
            chosen, reward = order[start:stop], np.full(len(states), -np.inf)
            reward[owner[chosen]] = 0.0 - costs[chosen]
            indptr = rows.indptr[start - bounds[first] : stop - bounds[first] + 1]
            yield _padded(rows, indptr, owner[chosen], states), reward
        first = last


def _normalised(rows: Any) -> Any:
    sums = row_sums(rows.data, rows.indptr)
    miss = np.abs(sums - 1)
    rounded = (miss > 1e-15) & (miss < 1e-13)  # pymdptoolbox's own check allows 2.2e-15.
    if rounded.any():
        rows.data /= np.repeat(np.where(rounded, sums, 1), np.diff(rows.indptr))
    return rows


def _padded(rows: Any, indptr: Array, owners: Array, states: Array) -> Any:
    """A row for each of `states`: those within `indptr` for the `owners`, and else a self-loop."""
    counts, is_loop = np.ones(len(states), np.int64), np.ones(len(states), bool)
    counts[owners], is_loop[owners] = np.diff(indptr), False
    is_given, entries = np.repeat(~is_loop, counts), slice(indptr[0], indptr[-1])
    data, indices = np.ones(len(is_given)), np.repeat(states.astype(rows.indices.dtype), counts)
    data[is_given], indices[is_given] = rows.data[entries], rows.indices[entries]
    return sparse.csr_matrix((data, indices, offsets(counts)), shape=(len(states), rows.shape[1]))


def from_toolbox(transitions: Any, rewards: Any) -> MDP:
    """An MDP that maximises, from pymdptoolbox's `(P, R)`. States and actions are 0, 1, 2, ...

    `P` is an (A, S, S) array, or A dense or sparse (S, S) matrices. `R` has shape (S,) or (S, A),
    or is like `P`, with a reward for each transition. A reward of `-inf` marks an action that the
    state does not have.
    """
    return from_pairs(**toolbox_pairs(transitions, rewards), maximize=True)


def toolbox_pairs(transitions: Any, rewards: Any, feasible: Any = None) -> dict[str, Any]:
    """`(P, R)` as the arguments of `from_pairs`, with rewards for amounts.

    An (S, A) matrix `feasible` is 0 for further actions that a state does not have.
    """
    matrices = _square_matrices(transitions, "P")
    size = matrices[0].shape[0]
    amounts = _reward_table(rewards, matrices)
    available = amounts != -np.inf
    if feasible is not None:
        if getattr(feasible, "shape", None) != amounts.shape:
            raise InputError(f"feasible must have shape {amounts.shape}")
        available &= (feasible.toarray() if sparse.issparse(feasible) else feasible) != 0
    state, action = np.nonzero(available)
    rows = sparse.vstack(matrices, format="csr")[action * size + state]
    return {
        "states": States.numbered(size),
        "actions": range(len(matrices)),
        "pair_state": state,
        "pair_action": action,
        "indptr": rows.indptr,
        "successors": rows.indices,
        "probabilities": rows.data,
        "amounts": amounts[state, action],
    }


def _square_matrices(matrices: Any, name: str) -> list[Any]:
    try:
        each = [matrices[action] for action in range(len(matrices))]
        each = [matrix if sparse.issparse(matrix) else np.asarray(matrix) for matrix in each]
        if any(matrix.dtype.kind == "c" or matrix.ndim != 2 for matrix in each):
            raise TypeError
        each = [matrix.astype(float, copy=False) for matrix in each]
    except (TypeError, ValueError, KeyError):
        raise InputError(f"{name} must hold one (S, S) matrix of numbers for each action") from None
    if not each or not each[0].shape[0]:
        raise InputError(f"{name} is empty")
    size = each[0].shape[0]
    for action, matrix in enumerate(each):
        if matrix.shape != (size, size):
            raise InputError(
                f"{name}[{action}] has shape {matrix.shape}, but must be ({size}, {size}). "
                f"{name} is indexed by action first."
            )
    return [sparse.csr_array(matrix) for matrix in each]


def _reward_table(rewards: Any, transitions: list[Any]) -> Array:
    """The expected reward of each state and action."""
    shape = size, actions = transitions[0].shape[0], len(transitions)
    try:
        per_transition = not sparse.issparse(rewards) and (
            sparse.issparse(rewards[0]) or np.ndim(rewards[0]) == 2
        )
        if per_transition and not isinstance(rewards, np.matrix):
            table = None
        elif sparse.issparse(rewards):
            table = rewards.toarray().astype(float) if rewards.shape == shape else np.zeros(0)
        else:
            table = np.asarray(rewards, float)
    except (TypeError, ValueError, LookupError):
        raise InputError("R must be an array of numbers, or one matrix for each action") from None
    if table is None:
        matrices = _square_matrices(rewards, "R")
        if (len(matrices), matrices[0].shape[0]) == (actions, size):
            pairs = zip(transitions, matrices, strict=True)
            return np.column_stack([chance.multiply(gain).sum(axis=1) for chance, gain in pairs])
    elif table.shape == shape:
        return table
    elif table.shape in ((size,), (size, 1), (1, size)):
        return np.tile(table.reshape(size, 1), actions)
    raise InputError(
        f"R has the wrong shape: for this P it must be ({size},), ({size}, {actions}) "
        f"or ({actions}, {size}, {size})"
    )
