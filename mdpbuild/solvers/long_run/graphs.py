"""Which states can reach which, and where a policy can stay for ever.

Only the pattern of the transitions counts here, so rounding cannot change an answer.
"""

import numpy as np
from scipy import sparse  # It loads its subpackages when they are first used.

from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.long_run.adjacency import (
    AdjacencyLists,
    search_back,
    state_graph,
    to_graph,
    with_root,
)
from mdpbuild.solvers.long_run.process import Layout, with_data

_FEWEST_STEPS = 16  # Of a frontier in `avoiding`, before the whole graph is searched.


def reaching(layout: Layout, targets: Array, allowed: Array | None = None) -> Array:
    """A mask of the states from which `allowed` pairs may lead to the mask `targets`."""
    found = targets.copy()
    if targets.any() and not targets.all():
        found[search_back(layout, targets, allowed)] = True
    return found


def may_enter(layout: Layout, states: Array) -> Array:
    """A mask of the pairs that have a successor in the mask `states`."""
    return layout.pattern @ states


def _without_dead_ends(layout: Layout, allowed: Array) -> Array:
    """The `allowed` pairs whose successors all have such a pair. Of a few pairs, most go."""
    return allowed & ~may_enter(layout, ~layout.states_of(allowed))


def avoiding(layout: Layout, allowed: Array, banned: Array, spared: Array | None = None) -> Array:
    """The allowed pairs that surely keep out of the `banned` states, now and later.

    A state that is left without a pair is banned in turn, unless it is `spared`. The ban spreads
    backwards by one frontier at a time. That is slow along a long line of states, so after a number
    of steps one search of the whole graph takes it as far as it can.
    """
    state = layout.state
    allowed = allowed & ~banned[state]
    if spared is None and np.count_nonzero(allowed) < len(layout) // 8:
        allowed = _without_dead_ends(layout, allowed)  # Often that settles it.
    if not allowed.any():
        return allowed
    entering = AdjacencyLists(layout.entering, layout.predecessors.indptr, len(allowed))
    steps = _FEWEST_STEPS + len(state) // 100
    # Where about one pair is left to a state, the first attempt may as well be one that searches.
    attempt = int(np.count_nonzero(allowed) <= len(layout))
    while True:
        attempt += 1
        pairs_left = np.bincount(state.compress(allowed), minlength=len(layout))
        if spared is not None:  # Their counts can then never fall to 0.
            pairs_left += len(state) * spared
        is_out = pairs_left == 0
        if attempt > 1:  # One search finds all that is lost through states with no other choice.
            is_out = reaching(layout, is_out, allowed & (pairs_left == 1)[state])
        lost = np.flatnonzero(allowed & may_enter(layout, is_out))
        pairs_left[is_out] = -1  # So that they do not join a frontier again.
        for _ in range(attempt * steps):
            allowed[lost] = False
            owners = state.take(lost)
            np.subtract.at(pairs_left, owners, 1)
            frontier = entering.distinct(owners.compress(pairs_left.take(owners) == 0))
            if not len(frontier):
                return allowed
            pairs = entering.of(frontier)
            lost = entering.distinct(pairs.compress(allowed.take(pairs)))


def surely_arriving(layout: Layout, goal: Array) -> Array:
    """The pairs after which some policy reaches the `goal` with probability 1."""
    lost = ~reaching(layout, goal)
    allowed = np.ones(len(layout.state), bool)
    # Dropping the pairs that risk a lost state may cut other states off from the goal.
    while lost.any() and (allowed & lost[layout.state]).any():
        allowed = avoiding(layout, allowed, lost, spared=goal)
        lost = ~reaching(layout, goal, allowed)
    return allowed


def end_components(layout: Layout, allowed: Array) -> tuple[Array, Array]:
    """The maximal end components: sets in which `allowed` pairs can stay, and go from each to each.

    This gives the pairs that stay within their set, and each state's set from 0 up, or -1. Pairs
    that may leave their strongly connected component are dropped, until there is none.
    """
    if allowed.all() and not layout.has_choice:  # Those of a chain are its closed classes.
        return layout.classes >= 0, layout.classes.copy()
    if allowed.all() and is_connected(layout):
        return allowed.copy(), np.zeros(len(layout), int)
    pairs = np.flatnonzero(allowed)
    staying = np.zeros_like(allowed)
    numbers = np.full(len(layout), -1)
    if 0 < len(pairs) < len(allowed) // 8:
        pairs = np.flatnonzero(_without_dead_ends(layout, allowed))
    while len(pairs):
        # The last state and the last pair of `part` stand for the outside, and `[:-1]` drops them.
        part = _among(layout, pairs)
        _, component = sparse.csgraph.connected_components(state_graph(part), connection="strong")
        crossing = component.take(part.matrix.indices) != component[part.state].repeat(part.widths)
        may_leave = with_data(part.matrix, crossing) @ np.ones(len(part), bool)
        kept = ~may_leave[:-1]
        if kept.all():
            staying[pairs] = True
            _, renumbered = np.unique(component[:-1], return_inverse=True)
            numbers[layout.state[pairs]] = renumbered[part.state[:-1]]
            break
        pairs = pairs[kept]
        if len(pairs):
            # Dropping at once all that depends on the dropped pairs saves many rounds.
            part = _among(layout, pairs)
            outside = np.arange(len(part)) == len(part) - 1
            pairs = pairs[avoiding(part, np.ones(len(part.state), bool), outside)[:-1]]
    return staying, numbers


def is_connected(layout: Layout) -> bool:
    """Whether each state can reach every other: state 0 reaches all, and all reach it."""
    graph = to_graph(layout.matrix.indices, layout.matrix.indptr[layout.start])
    reached = sparse.csgraph.breadth_first_order(graph, 0, return_predecessors=False)
    if len(reached) < len(layout):
        return False
    return len(search_back(layout, np.arange(len(layout)) == 0, None)) == len(layout)


def _among(layout: Layout, pairs: Array) -> Layout:
    """The layout of some pairs and their states, with one last state that stands for all others."""
    owners = layout.state[pairs]
    is_first = np.diff(owners, prepend=-1) > 0
    count = int(is_first.sum())
    position = np.full(len(layout), count, np.int32)
    position[owners[is_first]] = np.arange(count)
    rows = layout.pattern if len(pairs) == len(layout.state) else layout.pattern[pairs]
    # The last state has one pair, which stays there.
    indices, indptr = with_root(position.take(rows.indices), rows.indptr, np.array([count]))
    entries = (np.ones(len(indices), bool), indices, indptr)
    matrix = sparse.csr_array(entries, (len(pairs) + 1, count + 1))
    return Layout(matrix, np.append(np.flatnonzero(is_first), [len(pairs), len(pairs) + 1]))


def heading_for(
    layout: Layout, targets: Array, policy: Array, allowed: Array | None = None
) -> Array:
    """`policy`, but each other state that can reach the `targets` takes a pair that may get nearer.

    Any such pair keeps a path to the targets open. The one whose successors are nearest on average
    also keeps the expected time short, on which the accuracy of the policy's equations depends.
    """
    order = search_back(layout, targets, allowed)
    rank = np.full(len(layout), float(len(layout)))
    rank[order] = np.arange(len(order))
    rank[targets] = 0
    matrix = layout.matrix
    nearest = np.minimum.reduceat(rank.take(matrix.indices), matrix.indptr[:-1])
    is_nearer = nearest < rank[layout.state]
    if allowed is not None:
        is_nearer &= allowed
    mean = with_data(matrix, matrix.data.astype(float, copy=False)) @ rank
    chosen = layout.segments.argmin(np.where(is_nearer, mean, np.inf))
    return np.where(is_nearer[chosen], chosen, policy)


def first_of(layout: Layout, pairs: Array) -> Array:
    """For each state its first pair in the mask `pairs` or, if it has none, its first of all."""
    return layout.segments.argmin((~pairs).astype(np.int8))
