"""An MDP as policy iteration sees it: pairs with costs, and the mean of a value after each."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild.limits import count, require_memory
from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.matrices.decisions import Pairs
from mdpbuild.matrices.factors import make_matrix
from mdpbuild.matrices.segments import Segments
from mdpbuild.mdp import MDP, mean_after_stage

_SMALL = 300_000
_BYTES_PER_ENTRY = 60


class Layout:
    """The pairs of an MDP, in floats or in fractions. `state` has the state of each.

    A small model is worked in numpy's longest floats, which keeps a discount near 1 or costs of
    very different size from hiding the better action.
    """

    def __init__(self, mdp: MDP) -> None:
        self.mdp, self.pairs = mdp, mdp.decision.pairs()
        self.state, self.segments = self.pairs.state, Segments(self.pairs.start)
        self.exact = self.pairs.factor.matrix.data.dtype == object
        is_small = not self.exact and mdp.size.transitions <= _SMALL
        self.dtype: Any = object if self.exact else np.longdouble if is_small else float

    def __len__(self) -> int:
        return len(self.mdp.states)

    def zeros(self, size: int) -> Array:
        return np.full(size, Fraction(0) if self.exact else 0, self.dtype)

    def mean(self, values: Array) -> Array:
        return mean_after_stage(self.mdp, self.pairs, values)

    def change(self, values: Array) -> Array:
        """The mean of `values` after each pair, less that of its state.

        Rounded probabilities need not sum to 1, which must not look like a change.
        """
        own = np.repeat(values, self.segments.counts)
        return self.mean(values) - (own if self.exact else own * self._row_sums)

    @cached_property
    def _row_sums(self) -> Array:
        return self.mean(np.ones(len(self), self.dtype))

    def rows(self, pairs: Array) -> Any:
        """The flat matrix of some pairs by next states."""
        if self.exact:
            return _rational_rows(self.mdp, self.pairs, pairs)
        if self.mdp.events:
            entries = self.mdp.size.nonzeros * len(pairs) // self.mdp.size.pairs
            require_memory(_BYTES_PER_ENTRY * entries, f"a matrix of {count(entries)} transitions")
        return self.mdp.flat_rows(self.pairs.factor.matrix[pairs])

    @cached_property
    def flat(self) -> Any:
        """The flat matrix of all pairs, for questions about the graph."""
        return (
            self.rows(np.arange(len(self.state))) if self.mdp.events else self.pairs.factor.matrix
        )

    @cached_property
    def predecessors(self) -> Any:
        """Row `s` lists the pairs that can lead to state `s`."""
        return self.flat.T.tocsr()


def _rational_rows(mdp: MDP, pairs: Pairs, chosen: Array) -> Any:
    rows: list[dict[int, Any]] = [{pair: 1} for pair in chosen.tolist()]
    for factor in (pairs.factor, *mdp.events):
        matrix = factor.matrix
        starts, columns = matrix.indptr.tolist(), matrix.indices.tolist()
        for number, row in enumerate(rows):
            product: dict[int, Any] = {}
            rows[number] = product
            for node, share in row.items():
                for entry in range(starts[node], starts[node + 1]):
                    if chance := share * matrix.data[entry]:
                        product[columns[entry]] = product.get(columns[entry], 0) + chance
    data = np.array([Fraction(chance) for row in rows for chance in row.values()], object)
    indices = np.array([column for row in rows for column in row])
    return make_matrix(data, indices, offsets(np.array([*map(len, rows)])), len(mdp.states))


@dataclass(frozen=True, eq=False)
class Process:
    """What is to be minimised on a layout. Only the `allowed` pairs may be chosen."""

    layout: Layout
    cost: Array
    discount: Fraction
    allowed: Array | None = None

    @staticmethod
    def of(mdp: MDP, discount: Fraction) -> "Process":
        layout = Layout(mdp)
        cost = mdp.pair_costs(layout.pairs)
        return Process(layout, cost + Fraction(0) if layout.exact else cost, discount)

    def with_cost(self, cost: Array, allowed: Array | None) -> "Process":
        return replace(self, cost=cost, allowed=allowed)

    def number(self, value: Fraction) -> Any:
        """A fraction in the layout's arithmetic."""
        if self.layout.exact:
            return value
        rounded = float(value)
        kind = self.layout.dtype
        return kind(rounded) + kind(float(value - Fraction(rounded)))

    def barring(self, amounts: Array, allowed: Array | None = None) -> Array:
        """`amounts`, with infinity for each pair that is not allowed, here or in `allowed`."""
        for mask in (self.allowed, allowed):
            amounts = amounts if mask is None else np.where(mask, amounts, np.inf)
        return amounts
