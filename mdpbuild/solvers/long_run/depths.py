"""A topological order of the strongly connected components, by Kahn's algorithm."""

from typing import Any

import numpy as np
from scipy import sparse  # It loads its subpackages when they are first used.

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import make_matrix
from mdpbuild.solvers.long_run.adjacency import AdjacencyLists, state_graph
from mdpbuild.solvers.long_run.process import Layout

_EDGES_PER_LEVEL = 30  # A loop in Python takes twice as many while arrays take one level.


def depths(layout: Layout) -> tuple[Array, Array]:
    """The depth of each state, and a mask of those whose component has more than one state.

    The depth is the most components on a path that leads to the state's own. So a move to another
    component always goes deeper.
    """
    graph = state_graph(layout)
    count, component = sparse.csgraph.connected_components(graph, connection="strong")
    component = component.astype(np.intp)
    is_cyclic = (np.bincount(component) > 1)[component]
    depth = np.zeros(count, np.intp)
    sources = component.repeat(np.diff(graph.indptr))
    targets = component.take(graph.indices)
    crossing = np.flatnonzero(sources != targets)
    if not len(crossing):
        return depth[component], is_cyclic
    # With a row for each edge, converting to columns sorts the edges by source in linear time.
    one_each = np.arange(len(crossing) + 1)
    by_source = make_matrix(targets[crossing], sources[crossing], one_each, count).tocsc()
    successors = AdjacencyLists(by_source.data, by_source.indptr, count)
    waiting = np.bincount(by_source.data, minlength=count)  # Edges in, not yet followed.
    frontier = np.flatnonzero(waiting == 0)
    level = 0
    while len(frontier):
        depth[frontier] = level
        level += 1
        # If the levels have been narrow for long, a plain loop will do the rest sooner.
        if level % 128 == 0 and len(crossing) - waiting.sum() < _EDGES_PER_LEVEL * level:
            depth = _depths_one_by_one(by_source, frontier, waiting, depth)
            break
        reached = successors.of(frontier)
        np.subtract.at(waiting, reached, 1)
        frontier = successors.distinct(reached.compress(waiting.take(reached) == 0))
    return depth[component], is_cyclic


def _depths_one_by_one(by_source: Any, frontier: Array, waiting: Array, depth: Array) -> Array:
    """Go on from the `frontier`. A component's turn comes once no edge into it is `waiting`."""
    starts = by_source.indptr.tolist()
    targets = by_source.data.tolist()
    edges_left = waiting.tolist()
    found = depth.tolist()
    queue = frontier.tolist()
    for node in queue:  # The queue grows during the loop.
        for target in targets[starts[node] : starts[node + 1]]:
            edges_left[target] -= 1
            if not edges_left[target]:
                found[target] = found[node] + 1
                queue.append(target)
    return np.array(found)
