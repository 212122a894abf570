"""An MDP from matrices in pymdptoolbox's `(P, R)` form."""

from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.origin import SETTINGS, Origin, Rounding
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.mdp.pairwise import from_pairs
from mdpbuild.mdp.rational import with_rational


def from_toolbox(transitions: Any, rewards: Any) -> MDP:
    """Convert pymdptoolbox's `(P, R)` into an `MDP` that maximises rewards.

    States and actions are numbered from 0.

    Parameters
    ----------
    transitions
        An (A, S, S) array, A dense or sparse (S, S) matrices, or a chain's one matrix. In single
        precision, the sum of a row may differ from 1 by rounding. With fractions or integers, the
        exact solver can be used.
    rewards
        Of shape (S,) or (S, A), or like `transitions`, with a reward for each transition. A reward
        of `-inf` marks an action that the state does not have. So does a row of zeros whose reward
        is below -10,000 times the largest absolute value of the other rewards.

    Returns
    -------
    MDP

    Raises
    ------
    InputError
        If a shape is wrong, or a row is not a distribution.

    Examples
    --------
    >>> from fractions import Fraction
    >>> import mdpbuild
    >>> third = Fraction(1, 3)
    >>> mdp = mdpbuild.from_toolbox([[[third, 2 * third], [0, 1]]], [1, 2])
    >>> mdpbuild.solve(mdp, 2, "exact").value()
    Fraction(8, 3)
    """
    if getattr(transitions, "ndim", 0) == 2:
        transitions = [transitions]
    pairs = toolbox_pairs(transitions, rewards)
    given = [transitions[action] for action in pairs["actions"]]
    if any(sparse.issparse(each) or np.asarray(each).dtype.kind == "f" for each in given):
        return from_pairs(**pairs, maximize=True)
    return with_rational(partial(_from_dense, np.array(given), _dense(rewards)))


def _dense(rewards: Any) -> Array:
    if sparse.issparse(rewards):
        return rewards.toarray()
    if isinstance(rewards, np.ndarray) and rewards.dtype != object:
        return np.array(rewards)
    parts = (rewards[position] for position in range(len(rewards)))
    return np.array([each.toarray() if sparse.issparse(each) else each for each in parts], object)


def _from_dense(transitions: Array, rewards: Array, exact: bool) -> MDP:
    pairs = toolbox_pairs(transitions, rewards)
    if exact:
        fractions = np.frompyfunc(to_fraction, 1, 1)
        state = pairs["pair_state"]
        action = pairs["pair_action"]
        indptr = pairs["indptr"]
        entries = (*np.repeat([action, state], np.diff(indptr), axis=1), pairs["successors"])
        chances = fractions(transitions[entries])
        pairs["probabilities"] = chances
        if rewards.ndim == 3:
            amounts = np.add.reduceat(chances * fractions(rewards[entries]), indptr[:-1])
        else:
            is_table = rewards.shape == transitions.shape[1::-1]  # That is (S, A).
            amounts = fractions(rewards[state, action] if is_table else rewards.ravel()[state])
        pairs["amounts"] = amounts + Fraction(0)
    return from_pairs(**pairs, maximize=True)


def toolbox_pairs(transitions: Any, rewards: Any, feasible: Any = None) -> dict[str, Any]:
    """`(P, R)` as the arguments of `from_pairs`, with rewards for amounts.

    An (S, A) matrix `feasible` is 0 for further actions that a state does not have.
    """
    matrices = _square_matrices(transitions, "P")
    scaled = [_take_out_rounding(each, _epsilon(transitions[a])) for a, each in enumerate(matrices)]
    size = matrices[0].shape[0]
    amounts = _reward_table(rewards, matrices)
    available = (amounts != -np.inf) & ~_is_blocked(matrices, amounts)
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
        "origin": Origin(
            probabilities=Rounding(relative=max(scaled)),
            amounts=Rounding(relative=_epsilon(rewards)),
            unstated=SETTINGS - {"maximize"},
            unnamed=frozenset(range(len(matrices))),
            is_padded=True,
        ),
    }


def _is_blocked(matrices: list[Any], amounts: Array) -> Array:
    """Where a row of zeros has a reward so low that it can only stand for `-inf`."""
    is_empty = np.column_stack([np.diff(matrix.indptr) == 0 for matrix in matrices])
    others = np.abs(amounts[~is_empty & np.isfinite(amounts)])
    return is_empty & (amounts / 1e4 < -others.max(initial=1e-4))


def _epsilon(numbers: Any) -> float:
    """The precision of a matrix, or of a list of them, that has fewer digits than a float, or 0."""
    parts = numbers if isinstance(numbers, list | tuple) else [numbers]
    types: set[Any] = {getattr(part, "dtype", np.dtype(float)) for part in parts}
    short = [dtype for dtype in types if dtype.kind == "f" and dtype.itemsize < 8]
    return max((float(np.finfo(dtype).eps) for dtype in short), default=0.0)


def _take_out_rounding(matrix: Any, epsilon: float) -> float:
    """Scale the rows that miss 1 only by rounding, and return an entry's relative error."""
    if not epsilon:
        return 0.0
    sums = matrix.sum(axis=1)
    counts = np.diff(matrix.indptr)
    sums = np.where(np.abs(sums - 1) <= epsilon * (1 + np.log2(counts + 1)), sums, 1)
    matrix.data = matrix.data / np.repeat(sums, counts)
    return epsilon + float(np.abs(sums - 1).max())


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
    size = transitions[0].shape[0]
    actions = len(transitions)
    shape = (size, actions)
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
