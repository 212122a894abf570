"""End states: finding them, and making states into ends."""

from dataclasses import replace
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.matrices.decisions import Pairs
from mdpbuild.matrices.factors import Factor, make_matrix
from mdpbuild.mdp import MDP, within_reach
from mdpbuild.model import STAY

ABSORBING = "absorbing"


def end_states(mdp: MDP) -> Array:
    """A mask of the states that stay as they are at no cost, whatever the action.

    `mdp` is in floats.
    """
    only = np.arange(len(mdp.states))  # The one state that each row leads to, or -1.
    for event in reversed(mdp.events):
        only = _only_successor(event.matrix, only)
    decision = mdp.decision
    # A quick filter first: an end state's first and last transitions lead back to it.
    ends = np.zeros(len(mdp.states), bool)
    if isinstance(decision, Pairs):
        rows = decision.factor.matrix
        first = only.take(rows.indices.take(rows.indptr.take(decision.start[:-1])))
        states = np.flatnonzero(first == np.arange(len(ends)))
        last = only[rows.indices[rows.indptr[decision.start[states + 1]] - 1]]
        states = states[last == states]
    else:
        states = np.flatnonzero(only[decision.entry] == np.arange(len(ends)))
    if len(states):
        pairs = decision.pairs(states)
        stays = _only_successor(pairs.factor.matrix, only) == states[pairs.state]
        ends[states] = np.logical_and.reduceat(
            stays & (mdp.pair_costs(pairs) == 0), pairs.start[:-1]
        )
    return ends


def label_positions(mdp: MDP) -> dict[str, Array]:
    """`mdp.labels`, with positions for states."""
    labels = dict(mdp.marks)
    if ABSORBING not in labels:
        # The states on the edge of a partly built MDP only look like end states.
        ends = np.flatnonzero(end_states(mdp) & within_reach(mdp, 1))
        if len(ends):
            labels[ABSORBING] = ends
    return labels


def _only_successor(matrix: Any, only: Array) -> Array:
    """For each row, the entry of `only` that all its successors share, or -1."""
    targets = only[matrix.indices]
    first = matrix.indptr[:-1]
    low = np.minimum.reduceat(targets, first)
    high = np.maximum.reduceat(targets, first)
    return np.where(low == high, low, -1)


def ending_at(mdp: MDP, ends: Array) -> MDP:
    """The same MDP, in which each state in the mask `ends` has the one action `stay`.

    These states pass by the events in extra rows and columns.
    """
    stopped = np.flatnonzero(ends)
    pairs = mdp.decision.pairs()
    actions = mdp.actions if STAY in mdp.actions else (*mdp.actions, STAY)
    factors = [pairs.factor, *mdp.events]
    # For each factor: the columns that the stopped states go to, and its new number of columns.
    exits = []
    for factor in factors[:-1]:
        width = factor.matrix.shape[1]
        exits.append((width + np.arange(len(stopped)), width + len(stopped)))
    exits.append((stopped, len(ends)))
    events = (_with_certain_rows(each, *to) for each, to in zip(mdp.events, exits[1:], strict=True))

    # A stopped state keeps its first pair only, which becomes the action `stay`.
    kept = np.repeat(~ends, pairs.counts)
    counts = np.where(ends, 1, pairs.counts)
    kept[pairs.start[stopped]] = True
    start = offsets(counts)
    action = pairs.action[kept].astype(np.int64, copy=False)
    action[start[stopped]] = actions.index(STAY)
    decision = Pairs(
        start, action, _with_rows_stopped(pairs.factor, kept, start[stopped], *exits[0])
    )
    return replace(mdp, actions=actions, decision=decision, events=tuple(events))


def _with_rows_stopped(
    factor: Factor, kept: Array, rows: Array, columns: Array, width: int
) -> Factor:
    """The rows in the mask `kept`. Those of them in `rows` lead to `columns`, at no cost."""
    matrix = factor.matrix
    places = np.flatnonzero(kept)
    data, indices, indptr = _cut_short(matrix, kept, places, rows)
    data[indptr[rows]] = 1
    indices[indptr[rows]] = columns
    counters, cancelled = (
        {name: each.take(places) for name, each in by_name.items()}
        for by_name in (factor.counters, factor.cancelled)
    )
    for counts in (*counters.values(), *cancelled.values()):
        counts[rows] = 0
    return Factor(make_matrix(data, indices, indptr, width), counters, cancelled)


def _cut_short(matrix: Any, kept: Array, places: Array, rows: Array) -> tuple[Array, Array, Array]:
    """New arrays for the `kept` rows, which are at `places`. Those in `rows` keep one entry."""
    lengths = np.diff(matrix.indptr)
    if len(places) == len(kept) and (lengths[rows] == 1).all():  # As for states that stay already.
        return matrix.data.copy(), matrix.indices.copy(), matrix.indptr.copy()
    is_copied = kept.copy()
    is_copied[places[rows]] = False
    entries = np.repeat(is_copied, lengths)
    entries[matrix.indptr[places[rows]]] = True
    lengths = lengths.take(places)
    lengths[rows] = 1
    return matrix.data[entries], matrix.indices[entries], offsets(lengths)


def _with_certain_rows(factor: Factor, columns: Array, width: int) -> Factor:
    """The factor with a further row for each of `columns`, which leads there at no cost."""
    matrix = factor.matrix
    count = len(columns)
    data = np.append(matrix.data, np.ones(count, matrix.data.dtype))
    indptr = np.append(matrix.indptr, matrix.nnz + np.arange(1, count + 1))
    counters, cancelled = (
        {name: np.append(each, np.zeros(count, each.dtype)) for name, each in by_name.items()}
        for by_name in (factor.counters, factor.cancelled)
    )
    extended = make_matrix(data, np.append(matrix.indices, columns), indptr, width)
    return Factor(extended, counters, cancelled)
