"""An MDP as a directed graph, without multiplying its factors out."""

from typing import Any

import numpy as np
from scipy import sparse  # It loads its subpackages when they are first used.

from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP
from mdpbuild.mdp.starts import initial_of


def layered(matrices: list[Any]) -> Any:
    """One graph for the product of `matrices`, of which the last leads back to the first's rows.

    Its first nodes are those rows, and the rows of each later matrix follow.
    """
    if len(matrices) == 1:
        return matrices[0]
    blocks: list[list[Any]] = [[None] * len(matrices) for _ in matrices]
    for layer, matrix in enumerate(matrices):
        blocks[layer][(layer + 1) % len(matrices)] = matrix
    return sparse.block_array(blocks, format="csr")


def _graph(mdp: MDP) -> Any:
    pairs = mdp.decision.pairs()
    rows = pairs.factor.matrix
    shape = (len(mdp.states), pairs.factor.matrix.shape[1])
    decision = sparse.csr_array((rows.data, rows.indices, rows.indptr[pairs.start]), shape=shape)
    return layered([decision, *(event.matrix for event in mdp.events)])


def closed_classes(matrix: Any) -> Array:
    """The number of each state's closed class in a Markov chain, or -1 if it is transient."""
    graph = support(matrix).copy()
    graph.sum_duplicates()  # scipy's search never ends on some edges that are listed twice.
    count, component = sparse.csgraph.connected_components(graph, connection="strong")
    source = np.repeat(component, np.diff(matrix.indptr))
    is_closed = np.ones(count, bool)
    is_closed[source[source != component[matrix.indices]]] = False
    return np.where(is_closed, np.cumsum(is_closed) - 1, -1)[component]


def support(matrix: Any) -> Any:
    """The graph of a square matrix, in floats or in fractions."""
    entries = (np.ones(matrix.nnz), matrix.indices, matrix.indptr)
    return sparse.csr_array(entries, shape=matrix.shape)


def recurrent_states(chain: MDP) -> Array:
    """A mask of the states that an MDP with one action in each keeps coming back to."""
    return closed_classes(_graph(chain))[: len(chain.states)] >= 0


def steps_from(mdp: MDP, starts: Any, stopping_at: Array | None = None) -> Array:
    """The fewest time steps that lead from any of the `starts` to each state, or infinity.

    No path goes on from a state in the mask `stopping_at`.
    """
    graph = support(_graph(mdp))
    if stopping_at is not None:
        is_open = np.ones(graph.shape[0])
        is_open[np.flatnonzero(stopping_at)] = 0
        graph.data *= np.repeat(is_open, np.diff(graph.indptr))
        graph = graph.copy()  # The next line must not change the indices of the MDP's matrix.
        graph.eliminate_zeros()
    edges = sparse.csgraph.dijkstra(graph, indices=starts, min_only=True)
    # A time step is one edge for the decision, and one for each event.
    return edges[: len(mdp.states)] / (len(mdp.events) + 1)


def steps_from_start(mdp: MDP) -> Array:
    """The fewest stages that lead from the start to each state. One out of reach comes last."""
    return np.minimum(steps_from(mdp, initial_of(mdp).positions), len(mdp.states))
