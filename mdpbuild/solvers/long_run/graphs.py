"""Which states can reach which, and where a policy can stay for ever."""

from typing import Any

import numpy as np
from scipy import sparse  # It loads its subpackages when they are first used.

from mdpbuild.matrices.arrays import Array, spans
from mdpbuild.matrices.graph import support
from mdpbuild.solvers.long_run.process import Layout


def steps_to(graph: Any, targets: Array) -> Array:
    """The fewest edges from each node to one in the mask `targets`, or infinity."""
    if not targets.any():
        return np.full(len(targets), np.inf)
    sources = np.flatnonzero(targets)
    return sparse.csgraph.dijkstra(graph.T, indices=sources, unweighted=True, min_only=True)


def state_graph(layout: Layout, allowed: Array) -> Any:
    """An edge from each state to every successor of its `allowed` pairs."""
    rows = layout.flat if allowed.all() else layout.flat[np.flatnonzero(allowed)]
    indptr = rows.indptr[np.r_[0, np.cumsum(allowed)][layout.pairs.start]]
    graph = sparse.csr_array(
        (np.ones(rows.nnz), rows.indices.copy(), indptr), shape=(len(layout),) * 2
    )
    graph.sum_duplicates()  # scipy's search for components needs each edge once.
    return graph


def may_reach(layout: Layout, states: Array) -> Array:
    """A mask of the pairs that have a successor in the mask `states`."""
    return np.logical_or.reduceat(states[layout.flat.indices], layout.flat.indptr[:-1])


def avoiding(layout: Layout, allowed: Array, banned: Array, spared: Array | None = None) -> Array:
    """The allowed pairs that surely keep out of the `banned` states, now and later.

    A state that is left without a pair is banned in turn, unless it is `spared`.
    """
    allowed, into = allowed & ~banned[layout.state], layout.predecessors
    left = np.bincount(layout.state[allowed], minlength=len(layout))
    if spared is not None:
        left[spared] += len(allowed)
    frontier = np.flatnonzero(left == 0)
    while len(frontier):
        first = into.indptr[frontier]
        pairs = into.indices[spans(first, into.indptr[frontier + 1] - first)]
        pairs = np.unique(pairs[allowed[pairs]])
        allowed[pairs] = False
        states, lost = np.unique(layout.state[pairs], return_counts=True)
        left[states] -= lost
        frontier = states[left[states] == 0]
    return allowed


def end_components(layout: Layout, allowed: Array) -> tuple[Array, Array]:
    """The largest sets of states in which `allowed` pairs can stay, and go from each to each.

    This gives the pairs that stay within their set, and each state's set, or -1.
    """
    indices, first = layout.flat.indices, layout.flat.indptr[:-1]
    while True:
        _, component = sparse.csgraph.connected_components(
            state_graph(layout, allowed), connection="strong"
        )
        own = np.repeat(component[layout.state], np.diff(layout.flat.indptr))
        leaves = allowed & np.logical_or.reduceat(component[indices] != own, first)
        if not leaves.any():
            inside = np.logical_or.reduceat(allowed, layout.segments.first)
            return allowed, np.where(inside, component, -1)
        allowed = avoiding(layout, allowed & ~leaves, np.zeros(len(layout), bool))


def surely_arriving(layout: Layout, goal: Array) -> Array:
    """The pairs after which some policy reaches the `goal` with probability 1."""
    allowed = np.ones(len(layout.state), bool)
    while True:
        lost = np.isinf(steps_to(state_graph(layout, allowed), goal))
        if not (allowed & lost[layout.state]).any():
            return allowed
        allowed = avoiding(layout, allowed, lost, spared=goal)


def heading_for(layout: Layout, allowed: Array, targets: Array, policy: Array) -> Array:
    """`policy`, but each state that can reach the `targets` takes a pair that may lead nearer.

    Of those pairs it takes the one whose successors are nearest on average.
    """
    steps = steps_to(state_graph(layout, allowed), targets)
    capped = np.minimum(steps, len(layout))
    nearest = np.minimum.reduceat(capped[layout.flat.indices], layout.flat.indptr[:-1])
    is_nearer = allowed & (nearest < capped[layout.state])
    chosen = layout.segments.argmin(np.where(is_nearer, layout.flat @ capped, np.inf))
    return np.where(is_nearer[chosen], chosen, policy)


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
