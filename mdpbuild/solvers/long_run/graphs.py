"""Which states can reach which, and where a policy can stay for ever."""

from typing import Any

import numpy as np
from scipy import sparse  # It loads its subpackages when they are first used.

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import make_matrix
from mdpbuild.mdp.graph import support
from mdpbuild.solvers.long_run.process import Layout, with_data

_PATIENCE = 16
_EDGES_PER_LEVEL = 30  # A loop in Python takes twice as many while arrays take one level.


class _Lists:
    """A list of numbers below `bound` for each node, for searches that take many small steps."""

    def __init__(self, numbers: Array, start: Array, bound: int) -> None:
        self._numbers, self._ends = numbers, start[1:].astype(np.intp)
        self._counts, self._stamps = np.diff(start).astype(np.intp), np.empty(bound, np.intp)

    def of(self, nodes: Array) -> Array:
        stops = (counts := self._counts[nodes]).cumsum()
        return self._numbers[(self._ends[nodes] - stops).repeat(counts) + np.arange(stops[-1])]

    def distinct(self, numbers: Array) -> Array:
        self._stamps[numbers] = places = np.arange(len(numbers))
        return numbers[self._stamps[numbers] == places]


def _graph(indices: Array, indptr: Array) -> Any:
    indices, indptr = indices.astype(np.int32, copy=False), indptr.astype(np.int32, copy=False)
    entries = (np.broadcast_to(1.0, len(indices)), indices, indptr)
    return sparse.csr_array(entries, shape=(len(indptr) - 1,) * 2)


def _with_root(indices: Array, indptr: Array, children: Array) -> tuple[Array, Array]:
    """A graph with one more node, which has an edge to each of `children`."""
    return (
        np.concatenate([indices, children], dtype=np.int32),
        np.concatenate([indptr, [len(indices) + len(children)]], dtype=np.int32),
    )


def _search_back(layout: Layout, targets: Array, allowed: Array | None) -> Array:
    """The states from which `allowed` pairs may lead to the mask `targets`, nearest first."""
    into, root = layout.predecessors, len(layout)
    owners = layout.entering_states
    owners = (
        owners if allowed is None else np.where(allowed[layout.entering], owners, np.int32(root))
    )
    graph = _graph(*_with_root(owners, into.indptr, np.flatnonzero(targets)))
    return sparse.csgraph.breadth_first_order(graph, root, return_predecessors=False)[1:]


def reaching(layout: Layout, targets: Array, allowed: Array | None = None) -> Array:
    """A mask of the states from which `allowed` pairs may lead to the mask `targets`."""
    found = targets.copy()
    if targets.any() and not targets.all():
        found[_search_back(layout, targets, allowed)] = True
    return found


def may_enter(layout: Layout, states: Array) -> Array:
    """A mask of the pairs that have a successor in the mask `states`."""
    return layout.pattern @ states


def avoiding(layout: Layout, allowed: Array, banned: Array, spared: Array | None = None) -> Array:
    """The allowed pairs that surely keep out of the `banned` states, now and later.

    A state that is left without a pair is banned in turn, unless it is `spared`.
    """
    state = layout.state
    allowed = allowed & ~banned[state]
    if not allowed.any():
        return allowed
    entering = _Lists(layout.entering, layout.predecessors.indptr, len(allowed))
    patience = _PATIENCE + len(state) // 100
    # Where about one pair is left to a state, the first attempt may as well be one that searches.
    attempt = int(np.count_nonzero(allowed) <= len(layout))
    while True:
        attempt += 1
        left = np.bincount(state[allowed], minlength=len(layout))
        left += 0 if spared is None else len(state) * spared
        is_out = left == 0
        if attempt > 1:  # One search finds all that is lost through states with no other choice.
            is_out = reaching(layout, is_out, allowed & (left == 1)[state])
        lost = np.flatnonzero(allowed & may_enter(layout, is_out))
        left[is_out] = -1
        for _ in range(attempt * patience):
            allowed[lost], owners = False, state[lost]
            np.subtract.at(left, owners, 1)
            if not len(frontier := entering.distinct(owners[left[owners] == 0])):
                return allowed
            pairs = entering.of(frontier)
            lost = entering.distinct(pairs[allowed[pairs]])


def surely_arriving(layout: Layout, goal: Array) -> Array:
    """The pairs after which some policy reaches the `goal` with probability 1."""
    lost, allowed = ~reaching(layout, goal), np.ones(len(layout.state), bool)
    while lost.any() and (allowed & lost[layout.state]).any():
        allowed = avoiding(layout, allowed, lost, spared=goal)
        lost = ~reaching(layout, goal, allowed)
    return allowed


def state_graph(layout: Layout) -> Any:
    """An edge from each state to each of its successors, once, as scipy's search needs."""
    pairs = len(layout.state)
    entries = (
        np.ones(pairs, bool),
        np.arange(pairs, dtype=np.int32),
        layout.start.astype(np.int32),
    )
    graph = sparse.csr_array(entries, shape=(len(layout), pairs)) @ layout.pattern
    return _graph(graph.indices, graph.indptr)


def end_components(layout: Layout, allowed: Array) -> tuple[Array, Array]:
    """The largest sets of states in which `allowed` pairs can stay, and go from each to each.

    This gives the pairs that stay within their set, and each state's set from 0 up, or -1.
    """
    if allowed.all() and is_connected(layout):
        return allowed.copy(), np.zeros(len(layout), int)
    pairs = np.flatnonzero(allowed)
    staying = np.zeros_like(allowed)
    numbers = np.full(len(layout), -1)
    if 0 < len(pairs) < len(allowed) // 8:  # Of a few pairs, most lead to a state that has none.
        pairs = pairs[~may_enter(layout, ~layout.states_of(allowed))[pairs]]
    while len(pairs):
        part = _among(layout, pairs)
        _, component = sparse.csgraph.connected_components(state_graph(part), connection="strong")
        crossing = component.take(part.matrix.indices) != component[part.state].repeat(part.widths)
        kept = ~(with_data(part.matrix, crossing) @ np.ones(len(part), bool))[:-1]
        if kept.all():
            staying[pairs] = True
            numbers[layout.state[pairs]] = np.unique(component[:-1], return_inverse=True)[1][
                part.state[:-1]
            ]
            break
        if len(pairs := pairs[kept]):
            part = _among(layout, pairs)
            outside = np.arange(len(part)) == len(part) - 1
            pairs = pairs[avoiding(part, np.ones(len(part.state), bool), outside)[:-1]]
    return staying, numbers


def is_connected(layout: Layout) -> bool:
    """Whether each state can reach every other."""
    graph = _graph(layout.matrix.indices, layout.matrix.indptr[layout.start])
    if len(sparse.csgraph.breadth_first_order(graph, 0, return_predecessors=False)) < len(layout):
        return False
    return len(_search_back(layout, np.arange(len(layout)) == 0, None)) == len(layout)


def _among(layout: Layout, pairs: Array) -> Layout:
    """The layout of some pairs and their states, with one last state that stands for all others."""
    owners = layout.state[pairs]
    is_first = np.diff(owners, prepend=-1) > 0
    count = int(is_first.sum())
    position = np.full(len(layout), count, np.int32)
    position[owners[is_first]] = np.arange(count)
    rows = layout.pattern if len(pairs) == len(layout.state) else layout.pattern[pairs]
    indices, indptr = _with_root(position.take(rows.indices), rows.indptr, np.array([count]))
    matrix = sparse.csr_array(
        (np.ones(len(indices), bool), indices, indptr), (len(pairs) + 1, count + 1)
    )
    return Layout(matrix, np.append(np.flatnonzero(is_first), [len(pairs), len(pairs) + 1]))


def depths(layout: Layout) -> tuple[Array, Array]:
    """The most strongly connected sets on a path to each state, and a mask of those on cycles."""
    graph = state_graph(layout)
    count, number = sparse.csgraph.connected_components(graph, connection="strong")
    number, depth = number.astype(np.intp), np.zeros(count, np.intp)
    left, entered = number.repeat(np.diff(graph.indptr)), number.take(graph.indices)
    crossing = np.flatnonzero(left != entered)
    if not len(crossing):
        return depth[number], (np.bincount(number) > 1)[number]
    by_set = make_matrix(
        entered[crossing], left[crossing], np.arange(len(crossing) + 1), count
    ).tocsc()
    following, waiting = (
        _Lists(by_set.data, by_set.indptr, count),
        np.bincount(by_set.data, minlength=count),
    )
    frontier, level = np.flatnonzero(waiting == 0), 0
    while len(frontier):
        depth[frontier] = level
        level += 1
        # If the levels have been narrow for long, a plain loop will do the rest sooner.
        if level % 128 == 0 and len(crossing) - waiting.sum() < _EDGES_PER_LEVEL * level:
            depth = _depths_one_by_one(by_set, frontier, waiting, depth)
            break
        reached = following.of(frontier)
        np.subtract.at(waiting, reached, 1)
        frontier = following.distinct(reached[waiting[reached] == 0])
    return depth[number], (np.bincount(number) > 1)[number]


def _depths_one_by_one(by_set: Any, frontier: Array, waiting: Array, depth: Array) -> Array:
    """Go on from the `frontier`. A set's turn comes once no edge into it is `waiting`."""
    starts, targets = by_set.indptr.tolist(), by_set.data.tolist()
    queue, edges_left, found = frontier.tolist(), waiting.tolist(), depth.tolist()
    for node in queue:
        for target in targets[starts[node] : starts[node + 1]]:
            edges_left[target] -= 1
            if not edges_left[target]:
                found[target] = found[node] + 1
                queue.append(target)
    return np.array(found)


def heading_for(
    layout: Layout, targets: Array, policy: Array, allowed: Array | None = None
) -> Array:
    """`policy`, but each other state that can reach the `targets` takes a pair that may get nearer.

    Of those pairs it takes the one whose successors are nearest on average.
    """
    order, rank = _search_back(layout, targets, allowed), np.full(len(layout), float(len(layout)))
    rank[order] = np.arange(len(order))
    rank[targets] = 0
    matrix = layout.matrix
    is_nearer = np.minimum.reduceat(rank[matrix.indices], matrix.indptr[:-1]) < rank[layout.state]
    is_nearer &= True if allowed is None else allowed
    mean = with_data(matrix, matrix.data.astype(float, copy=False)) @ rank
    chosen = layout.segments.argmin(np.where(is_nearer, mean, np.inf))
    return np.where(is_nearer[chosen], chosen, policy)


def first_of(layout: Layout, pairs: Array) -> Array:
    """For each state its first pair in the mask `pairs` or, if it has none, its first of all."""
    return layout.segments.argmin((~pairs).astype(np.int8))


def phases(matrix: Any, classes: Array, roots: Array) -> tuple[Array, Array]:
    """The period of each closed class, and each recurrent state's place in that cycle."""
    graph = support(matrix)
    depth = sparse.csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)
    depth = np.where(classes >= 0, depth, 0).astype(np.int64)
    source = np.repeat(np.arange(len(classes)), np.diff(graph.indptr))
    inside = classes[source] >= 0
    periods = np.zeros(len(roots), np.int64)
    np.gcd.at(periods, classes[source[inside]], (depth[source] + 1 - depth[graph.indices])[inside])
    return periods, depth % periods[classes]
