"""End states: finding them, and making states into ends."""

from dataclasses import replace
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array, offsets, spans
from mdpbuild.matrices.decisions import Pairs
from mdpbuild.matrices.factors import Factor, make_matrix
from mdpbuild.mdp import MDP
from mdpbuild.model import STAY


def end_states(mdp: MDP) -> Array:
    """A mask of the states that stay as they are at no cost, whatever the action.

    `mdp` is in floats.
    """
    only = np.arange(len(mdp.states))  # The one state that each row leads to, or -1.
    for event in reversed(mdp.events):
        only = _only_successor(event.matrix, only)
    decision, ends = mdp.decision, np.zeros(len(mdp.states), bool)
    if isinstance(decision, Pairs):
        rows = decision.factor.matrix
        first = only[rows.indices[rows.indptr[decision.start[:-1]]]]
    else:
        first = only[decision.entry]
    if len(states := np.flatnonzero(first == np.arange(len(ends)))):
        pairs = decision.pairs(states)
        stays = _only_successor(pairs.factor.matrix, only) == states[pairs.state]
        ends[states] = np.logical_and.reduceat(
            stays & (mdp.pair_costs(pairs) == 0), pairs.start[:-1]
        )
    return ends


def _only_successor(matrix: Any, only: Array) -> Array:
    targets, first = only[matrix.indices], matrix.indptr[:-1]
    low, high = np.minimum.reduceat(targets, first), np.maximum.reduceat(targets, first)
    return np.where(low == high, low, -1)


def ending_at(mdp: MDP, ends: Array) -> MDP:
    """The same MDP, in which each state in the mask `ends` has the one action `stay`.

    These states pass by the events in extra rows and columns.
    """
    stopped, pairs = np.flatnonzero(ends), mdp.decision.pairs()
    actions = mdp.actions if STAY in mdp.actions else (*mdp.actions, STAY)
    factors, extended = [pairs.factor, *mdp.events], []
    for number, factor in enumerate(factors, 1):
        width = factor.matrix.shape[1]
        if number == len(factors):
            extended.append(_with_certain_rows(factor, stopped, width))
        else:
            extended.append(
                _with_certain_rows(factor, width + np.arange(len(stopped)), width + len(stopped))
            )
    counts, first = np.where(ends, 1, pairs.counts), pairs.start[:-1].copy()
    first[stopped] = len(pairs.action) + np.arange(len(stopped))
    rows = spans(first, counts)
    action = np.append(pairs.action, np.full(len(stopped), actions.index(STAY)))[rows]
    decision = Pairs(offsets(counts), action, extended[0].take(rows))
    return replace(mdp, actions=actions, decision=decision, events=tuple(extended[1:]))


def _with_certain_rows(factor: Factor, columns: Array, width: int) -> Factor:
    matrix, count = factor.matrix, len(columns)
    data = np.append(matrix.data, np.ones(count, matrix.data.dtype))
    indptr = np.append(matrix.indptr, matrix.nnz + np.arange(1, count + 1))
    counters = {
        name: np.append(each, np.zeros(count, each.dtype)) for name, each in factor.counters.items()
    }
    extended = make_matrix(data, np.append(matrix.indices, columns), indptr, width)
    return replace(factor, matrix=extended, counters=counters)
