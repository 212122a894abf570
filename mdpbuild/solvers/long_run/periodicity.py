"""Where the expected total of a chain has no limit, although its average cost is 0."""

from typing import Any

import numpy as np
from scipy import sparse  # It loads its subpackages when they are first used.

from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp.graph import closed_classes, support
from mdpbuild.solvers.long_run import graphs
from mdpbuild.solvers.long_run.process import Process
from mdpbuild.solvers.long_run.shares import class_shares

_CANCELLED = 1e-11  # In floats, a sum this small beside the sizes of its terms counts as 0.


def oscillating(chain: Process, gain: Array) -> Array:
    """A mask of the states from which the expected total goes up and down for ever.

    That happens on a periodic class whose phases have different mean costs. Every state that can
    reach such a class is marked.
    """
    matrix = chain.layout.matrix
    oscillates = np.zeros(len(gain), bool)
    classes = closed_classes(matrix)
    recurrent = np.flatnonzero(classes >= 0)
    if not chain.cost[recurrent].any():
        return oscillates
    roots = recurrent[np.unique(classes[recurrent], return_index=True)[1]]
    periods, phase = _phases(matrix, classes, roots)
    is_periodic = (periods > 1)[classes] & (classes >= 0)
    if not is_periodic.any():
        return oscillates

    # Sum `cost - gain` under the stationary distribution, with a slot for each phase of each class.
    first_slot = np.cumsum(periods) - periods
    slot = first_slot[classes[is_periodic]] + phase[is_periodic]
    periodic_classes = np.where(is_periodic, np.cumsum(periods > 1)[classes] - 1, -1)
    terms = (class_shares(chain, periodic_classes) * (chain.cost - gain))[is_periodic]
    sums = np.zeros(periods.sum(), terms.dtype)
    sizes = np.zeros(periods.sum(), terms.dtype)
    np.add.at(sums, slot, terms)
    np.add.at(sizes, slot, np.abs(terms))
    tolerance = _CANCELLED if chain.in_floats else 0
    oscillates[is_periodic] = (np.abs(sums) > tolerance * sizes)[slot]
    return graphs.reaching(chain.layout, oscillates)


def _phases(matrix: Any, classes: Array, roots: Array) -> tuple[Array, Array]:
    """The period of each closed class, and each recurrent state's place in that cycle.

    With d the distance from the class's root, the period is the greatest common divisor of
    `d(s) + 1 - d(s')` over all moves from s to s'.
    """
    graph = support(matrix)
    distance = sparse.csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)
    distance = np.where(classes >= 0, distance, 0).astype(np.int64)
    source = np.repeat(np.arange(len(classes)), np.diff(graph.indptr))
    inside = classes[source] >= 0
    detours = distance[source] + 1 - distance[graph.indices]
    periods = np.zeros(len(roots), np.int64)
    np.gcd.at(periods, classes[source[inside]], detours[inside])
    return periods, distance % periods[classes]
