"""Adjacent states (Definition 4), as a networkx graph."""

from collections.abc import Iterable, Iterator
from typing import Any

import networkx as nx
import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import RowIndex
from mdpbuild.matrices.labels import to_label
from mdpbuild.matrices.states import States
from mdpbuild.offloading.scenario import State


def adjacent_states(state: State) -> Iterator[State]:
    """`state` plus one task whose deadline is no later than its most imminent one."""
    for column, tasks in enumerate(state):
        yield (*state[:column], tasks + 1, *state[column + 1 :])
        if tasks:
            return


def parent_of(state: State) -> State | None:
    """The one state that `state` is adjacent to: itself without its most imminent task."""
    for column, tasks in enumerate(state):
        if tasks:
            return (*state[:column], tasks - 1, *state[column + 1 :])
    return None


def adjacency_graph(states: Iterable[Any]) -> nx.DiGraph:
    """A graph with an edge from each offloading state to those adjacent to it.

    A state is adjacent to exactly one other. So if `states` holds each one's ancestors, the graph
    is a tree rooted at the empty state, and offloading L tasks goes L edges towards the root.

    Parameters
    ----------
    states
        Equally long tuples of task counts, such as `mdp.states`.

    Returns
    -------
    networkx.DiGraph

    Raises
    ------
    InputError
        If the states are of another form.

    Examples
    --------
    >>> import mdpvalidate
    >>> sorted(mdpvalidate.adjacency_graph([(0, 0), (1, 0), (0, 1), (1, 1)]).edges)
    [((0, 0), (0, 1)), ((0, 0), (1, 0)), ((0, 1), (1, 1))]
    """
    if not isinstance(states, Iterable):
        raise InputError(f"adjacency_graph needs states, such as mdp.states, not {states!r:.60}")
    nodes: list[Any] = list(states if isinstance(states, States) else map(to_label, states))
    vectors = states.vectors if isinstance(states, States) else States.from_labels(nodes).vectors
    if nodes and (vectors is None or vectors.min() < 0 or not isinstance(nodes[0], tuple)):
        raise InputError("adjacency needs states that are equally long tuples of task counts")
    graph = nx.DiGraph()
    graph.add_nodes_from(nodes)
    if nodes and vectors is not None:
        # The parent of each state that is not empty has one task fewer at its first deadline.
        larger = np.flatnonzero(vectors.any(axis=1))
        column = (vectors[larger] > 0).argmax(axis=1)
        smaller = vectors[larger]
        smaller[np.arange(len(larger)), column] -= 1
        parents = RowIndex(vectors).find(smaller)
        order = np.argsort(column, kind="stable")
        edges = zip(parents[order].tolist(), larger[order].tolist(), strict=True)
        graph.add_edges_from(
            (nodes[parent], nodes[child]) for parent, child in edges if parent >= 0
        )
    return graph
