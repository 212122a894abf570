"""Orders of the states in which a factorisation fills in little, and how much it will fill in."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse  # It loads its subpackages when they are first used.

from mdpbuild.matrices.arrays import Array, inverse
from mdpbuild.matrices.factors import make_matrix

BYTES_PER_ENTRY = 2 * 2 * 12
"""Two triangles, twice over for SuperLU's own ordering and room, of a float and an index each."""

_SMALL = 1000  # Up to here the factors are quick even if they are dense.
_FILL = 50  # Dense blocks for the strongly connected components may be so many times the matrix.


class Envelope(NamedTuple):
    """How far left of the diagonal each row reaches in some `order`. All fill-in is within that."""

    widths: Array
    order: Array
    has_hubs: bool


class Ordering:
    """What the pattern of a square `matrix` says about its factors.

    If it `is_narrow`, every entry is near the diagonal, and the factors are sure to be small.
    """

    def __init__(self, matrix: Any, is_narrow: bool) -> None:
        self._matrix = matrix
        self._is_narrow = is_narrow

    @property
    def is_easy(self) -> bool:
        """Whether the factors are small, whatever the envelope is."""
        return self._is_narrow or self._matrix.shape[0] <= _SMALL or self._topological is not None

    @property
    def fill_bytes(self) -> float:
        """About how much memory the factors take, unless that is too little to matter."""
        if self.is_easy:
            return 0
        widths = self.envelope.widths
        return BYTES_PER_ENTRY * (widths.sum() + len(widths))

    @cached_property
    def _topological(self) -> Array | None:
        """An order in which all but a few states lead only to later ones, if there is one."""
        _, component = sparse.csgraph.connected_components(self._matrix, connection="strong")
        sizes = np.bincount(component).astype(float)
        if (sizes**2).sum() > _FILL * self._matrix.nnz:
            return None
        # scipy numbers a component after all that it leads to.
        return np.argsort(-component, kind="stable")

    @cached_property
    def envelope(self) -> Envelope:
        """The envelope in reverse Cuthill-McKee order.

        A hub, such as the state that every repair leads to, would widen all rows, so it goes last.
        """
        matrix = self._matrix
        pattern = sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr))
        pattern = (pattern + pattern.T).tocsr()
        degrees = np.diff(pattern.indptr)
        is_hub = degrees > max(10 * degrees.mean(), 2 * np.sqrt(matrix.shape[0]))
        hubs = np.flatnonzero(is_hub)
        rest = np.flatnonzero(~is_hub)
        if len(hubs):
            pattern = pattern[rest][:, rest]
        order = sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
        rank = np.empty(len(order), np.intp)
        rank[order] = np.arange(len(order))
        widths = rank - np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1])
        # A hub's row is long, but only as much work as the others' widths.
        widths = np.append(widths + float(len(hubs)), np.zeros(len(hubs)))
        return Envelope(widths, np.append(rest[order], hubs), has_hubs=bool(len(hubs)))

    def for_superlu(self) -> tuple[str, Array | None]:
        """SuperLU's ordering, and an order of our own in which it is to take the states."""
        if self._is_narrow:
            return "NATURAL", None
        if self._matrix.shape[0] <= _SMALL:
            return "COLAMD", None
        if self._topological is not None:
            return "NATURAL", self._topological
        if self.envelope.widths.sum() <= 10 * self._matrix.nnz:
            return "NATURAL", self.envelope.order
        return "COLAMD" if self.envelope.has_hubs else "MMD_AT_PLUS_A", None

    def by_drift(self, values: Array | None) -> Array:
        """The states in the order of their `values`, or else of their steps to where runs end.

        Most moves then go one way, so the matrix is nearly triangular, and an incomplete
        factorisation drops little.
        """
        if values is not None:
            return np.argsort(values)
        ending = self._matrix @ np.ones(self._matrix.shape[0])  # The chance to end at once.
        exits = np.flatnonzero(ending > 2 * max(ending.min(), 1e-12))
        if not len(exits):
            return self.envelope.order
        graph = abs(self._matrix.T)
        steps = sparse.csgraph.dijkstra(graph, indices=exits, unweighted=True, min_only=True)
        return np.argsort(steps)


def in_order(matrix: Any, order: Array) -> Any:
    """`matrix` with both its rows and its columns in `order`."""
    rows = matrix[order]
    return make_matrix(rows.data, inverse(order).take(rows.indices), rows.indptr, len(order))
