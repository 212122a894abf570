"""pymdptoolbox's `(P, R)` form, in both directions."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import row_sums
from mdpbuild.matrices.pairwise import from_pairs
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP


def to_toolbox(mdp: MDP, by_position: bool = False) -> tuple[list[Any], Array]:
    """See `MDP.to_toolbox`.

    With `by_position`, matrix k holds the k-th action of each state, whatever its label, which
    keeps the matrices few where states have different actions.
    """
    columns = list(action_columns(mdp, by_position))
    rewards = np.array([reward for _, reward in columns]).T
    return [matrix for matrix, _ in columns], rewards


def action_columns(mdp: MDP, by_position: bool = False) -> Iterator[tuple[Any, Array]]:
    """One action's transition matrix and rewards at a time."""
    width = mdp.size.actions if by_position else len(mdp.actions)
    replace(mdp.size, actions=width).require("toolbox")
    pairs = mdp.decision.pairs()
    state, costs = pairs.state, mdp.pair_costs(pairs)
    column = np.arange(len(state)) - pairs.start[state] if by_position else pairs.action
    order = np.argsort(column, kind="stable")
    for rows in np.split(order, np.searchsorted(column[order], np.arange(1, width))):
        reward = np.full(len(mdp.states), -np.inf)
        reward[state[rows]] = 0.0 - costs[rows]
        yield _padded(mdp.flat_rows(pairs.factor.matrix[rows]), state[rows]), reward


def _padded(rows: Any, states: Array) -> Any:
    """A square matrix with `rows` for `states`, and a self-loop for every other state."""
    size = rows.shape[1]
    sums = row_sums(rows.data, rows.indptr)
    miss = np.abs(sums - 1)
    rounded = (miss > 1e-15) & (miss < 1e-13)  # pymdptoolbox's own check allows 2.2e-15.
    if rounded.any():
        rows.data /= np.repeat(np.where(rounded, sums, 1), np.diff(rows.indptr))
    source = np.arange(size) + len(states)
    source[states] = np.arange(len(states))
    both = sparse.vstack([rows, sparse.eye_array(size, format="csr")], format="csr")
    return sparse.csr_matrix(both[source])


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
