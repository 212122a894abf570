"""Graphs as arrays of indices, in the forms that scipy's searches and our own need."""

from typing import Any

import numpy as np
from scipy import sparse  # It loads its subpackages when they are first used.

from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.long_run.process import Layout


class AdjacencyLists:
    """A list of numbers below `bound` for each node, for searches that take many small steps.

    Each call takes time in proportion to its argument and its answer, and not to the graph.
    `take` and `compress` do the same as indexing, in less time.
    """

    def __init__(self, numbers: Array, start: Array, bound: int) -> None:
        self._numbers = numbers
        self._ends = start[1:].astype(np.intp)
        self._counts = np.diff(start).astype(np.intp)
        self._last_place = np.empty(bound, np.intp)

    def of(self, nodes: Array) -> Array:
        """The lists of some `nodes`, one after another. There must be at least one node."""
        counts = self._counts.take(nodes)
        stops = counts.cumsum()
        shifts = (self._ends.take(nodes) - stops).repeat(counts)
        return self._numbers.take(shifts + np.arange(stops[-1]))

    def distinct(self, numbers: Array) -> Array:
        """Each of the `numbers` once, without sorting: of equal ones, just one place is kept."""
        places = np.arange(len(numbers))
        self._last_place[numbers] = places
        return numbers.compress(self._last_place.take(numbers) == places)


def to_graph(indices: Array, indptr: Array) -> Any:
    """A square matrix of ones in the types of `scipy.sparse.csgraph`, which then copies nothing."""
    indices = indices.astype(np.int32, copy=False)
    indptr = indptr.astype(np.int32, copy=False)
    ones = np.broadcast_to(1.0, len(indices))
    size = len(indptr) - 1
    return sparse.csr_array((ones, indices, indptr), shape=(size, size))


def with_root(indices: Array, indptr: Array, children: Array) -> tuple[Array, Array]:
    """A graph with one more node, which has an edge to each of `children`."""
    return (
        np.concatenate([indices, children], dtype=np.int32),
        np.concatenate([indptr, [len(indices) + len(children)]], dtype=np.int32),
    )


def search_back(layout: Layout, targets: Array, allowed: Array | None) -> Array:
    """The states from which `allowed` pairs may lead to the mask `targets`, nearest first."""
    # scipy searches from one node, so an extra root leads to all the targets.
    root = len(layout)
    sources = layout.entering_states
    if allowed is not None:  # An edge back to the root finds nothing new.
        sources = np.where(allowed.take(layout.entering), sources, np.int32(root))
    graph = to_graph(*with_root(sources, layout.predecessors.indptr, np.flatnonzero(targets)))
    return sparse.csgraph.breadth_first_order(graph, root, return_predecessors=False)[1:]


def state_graph(layout: Layout) -> Any:
    """An edge from each state to each of its successors, once, as scipy's search needs."""
    pairs = len(layout.state)
    entries = (
        np.ones(pairs, bool),
        np.arange(pairs, dtype=np.int32),
        layout.start.astype(np.int32),
    )
    pairs_of_states = sparse.csr_array(entries, shape=(len(layout), pairs))
    graph = pairs_of_states @ layout.pattern
    return to_graph(graph.indices, graph.indptr)
