"""MDPs from the objects of Gymnasium and QuantEcon. Neither library is imported."""

import math
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from mdpbuild._support.numerals import to_discount
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import offsets
from mdpbuild.matrices.origin import SETTINGS, Origin
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.mdp.pairwise import from_pairs

_Moves = list[tuple[float, int, float, bool]]


def from_gymnasium(env: Any) -> MDP:
    """Convert a Gymnasium environment that lists its transitions into an `MDP` of rewards.

    States and actions keep their numbers. The horizon is infinite: wrappers, and with them the
    step limit, are left out. An episode that terminates earns nothing more. If it does so in a
    state that could go on, as in Taxi, it moves to one more state, numbered last. The label
    `terminated` marks the ends.

    Parameters
    ----------
    env
        An environment or its `P`, in which `P[state][action]` lists
        `(probability, next_state, reward, terminated)`. The start is the likeliest state of the
        environment's `initial_state_distrib`, or else 0.

    Returns
    -------
    MDP

    Raises
    ------
    InputError
        If there is no such table or the environment departs from it, as a Taxi with a fickle
        passenger does. It names the state and the action if a row is not a distribution.

    Examples
    --------
    >>> import mdpbuild
    >>> P = {0: {0: [(0.5, 0, 1, False), (0.5, 1, 3, True)]}, 1: {0: [(1, 1, 0, True)]}}
    >>> mdpbuild.solve(mdpbuild.from_gymnasium(P)).value()
    4.0
    """
    bare = getattr(env, "unwrapped", env)
    table = _table(getattr(bare, "P", bare))
    if getattr(bare, "fickle_passenger", False):
        raise InputError(
            "this environment has a fickle passenger, whose changes of mind are not in its table "
            "P. For the MDP without them, make it with fickle_passenger=False."
        )
    size = 1 + max(state for state, _ in table)
    # The states that P lets go on: they can be left, or earn a reward.
    goes_on = {
        s for (s, _), moves in table.items() for p, to, r, _ in moves if p and (r or to != s)
    }
    ends = {to for moves in table.values() for p, to, _, done in moves if p and done}
    for (state, action), moves in table.items():
        if stray := [to for _, to, _, _ in moves if not 0 <= to < size]:
            raise InputError(f"P[{state}][{action}] leads to {stray[0]}, which is no state of P")
    if ends & goes_on:
        # An episode ends in a state that could go on, so those moves get an end state of their own.
        for moves in table.values():
            moves[:] = [
                (p, size if done and to in goes_on else to, r, done) for p, to, r, done in moves
            ]
        table |= {(size, action): [(1, size, 0, True)] for action in {a for _, a in table}}
        ends = ends - goes_on | {size}
        size += 1

    states, actions = np.array(list(table)).T
    distinct, positions = np.unique(actions, return_inverse=True)
    every = [move for moves in table.values() for move in moves]
    chances = np.asarray(getattr(bare, "initial_state_distrib", [1.0]), float)
    return from_pairs(
        states=States.numbered(size),
        actions=distinct.tolist(),
        pair_state=states,
        pair_action=positions,
        indptr=offsets(np.array([*map(len, table.values())])),
        successors=np.array([move[1] for move in every], np.int64),
        probabilities=np.array([move[0] for move in every], float),
        amounts=np.array([math.fsum(p * r for p, _, r, _ in moves) for moves in table.values()]),
        maximize=True,
        horizon=math.inf,
        starts=(int(chances.argmax()),),
        marks={"terminated": np.array(sorted(ends))} if ends else {},
    )


def _table(given: Any) -> dict[tuple[int, int], _Moves]:
    if not isinstance(given, Mapping | list | tuple) or not given:
        raise InputError(
            "from_gymnasium needs an environment with a table P of its transitions, as FrozenLake, "
            f"Taxi and CliffWalking have. This {type(given).__name__} has none."
        )
    table: dict[tuple[int, int], _Moves] = {}
    for state, row in _items(given):
        place = f"P[{state!r}]"
        try:
            if operator.index(state) < 0:
                raise ValueError
            for action, moves in _items(row):
                place = f"P[{state!r}][{action!r}]"
                table[operator.index(state), operator.index(action)] = [
                    (float(chance), operator.index(to), float(reward), bool(done))
                    for chance, to, reward, done in moves
                ]
        except (TypeError, ValueError):
            raise InputError(
                f"{place:.80}: P[state][action] must list (probability, next_state, reward, "
                "terminated), with states numbered from 0 and actions that are whole numbers"
            ) from None
    if not table:
        raise InputError("no state of P has an action")
    return table


def _items(given: Any) -> Any:
    return given.items() if isinstance(given, Mapping) else enumerate(given)


def from_quantecon(ddp: Any) -> MDP:
    """Convert a `quantecon.markov.DiscreteDP` into an `MDP` that maximises rewards.

    Both of its forms are accepted. States and actions keep their numbers, `beta` is the discount,
    and the horizon is infinite. A reward of `-inf` marks an action that the state does not have.

    Parameters
    ----------
    ddp
        A `DiscreteDP`, with a dense or a sparse `Q`.

    Returns
    -------
    MDP

    Raises
    ------
    InputError
        If this is not a `DiscreteDP`, or if a row of `Q` is not a distribution.

    Examples
    --------
    >>> import mdpbuild, quantecon
    >>> R, Q = [[5, 10], [-1, -float("inf")]], [[(0.5, 0.5), (0, 1)], [(0, 1), (0.5, 0.5)]]
    >>> mdp = mdpbuild.from_quantecon(quantecon.markov.DiscreteDP(R, Q, 0.95))
    >>> mdpbuild.solve(mdp).values().round(6).tolist()
    [-8.571429, -20.0]
    """
    if not all(hasattr(ddp, name) for name in ("R", "Q", "beta")):
        raise InputError(f"from_quantecon needs a DiscreteDP, not {type(ddp).__name__}")
    rewards = np.asarray(ddp.R, float)
    rows = ddp.Q
    if rewards.ndim == 2:
        states, actions = np.indices(rewards.shape).reshape(2, -1)
        rows = np.reshape(rows, (rewards.size, -1))
        rewards = rewards.ravel()
    else:
        states = np.asarray(ddp.s_indices)
        actions = np.asarray(ddp.a_indices)
    kept = np.flatnonzero(rewards != -math.inf)
    matrix = sparse.csr_array(rows, dtype=float)[kept]
    distinct, positions = np.unique(actions[kept], return_inverse=True)
    return from_pairs(
        states=States.numbered(matrix.shape[1]),
        actions=distinct.tolist(),
        pair_state=states[kept],
        pair_action=positions,
        indptr=matrix.indptr,
        successors=matrix.indices,
        probabilities=matrix.data,
        amounts=rewards[kept],
        tolerance=1e-6 if getattr(rows, "dtype", None) == np.float32 else 1e-9,
        maximize=True,
        origin=Origin(
            unstated=SETTINGS - {"maximize", "discount"}, unnamed=frozenset(distinct.tolist())
        ),
        discount=float(to_discount(ddp.beta)),
        horizon=math.inf,
    )
