"""An MDP as the infinite-horizon solvers see it: one flat matrix, and a cost for each row."""

import math
from copy import copy
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.matrices.factors import RationalMatrix, make_matrix, row_sums
from mdpbuild.matrices.segments import Segments
from mdpbuild.mdp import MDP
from mdpbuild.mdp.graph import closed_classes

EPSILON = float(np.finfo(float).eps)
OVERFLOW = (
    "the values overflow: the total of some state is past 1e308. Use smaller costs, or a discount."
)

_OWN_TERMS = 6  # The roundings in a probability or a cost, beside one for each entry of its row.
_FEW_ENTRIES = 2_000_000  # Up to here, events are always multiplied out into one matrix.


class Layout:
    """The transitions: `matrix` has a row for each pair, and `start` says where each state's begin.

    No row is empty. An entry of 0 stands in its own state's column, where it changes no path.
    """

    def __init__(self, matrix: Any, start: Array) -> None:
        self.matrix = matrix
        self.start = start
        self.first = start[:-1]
        self._followed: tuple[Array, Layout] | None = None

    def __len__(self) -> int:
        return len(self.first)

    @property
    def has_choice(self) -> bool:
        return bool(self.start[-1] > len(self))

    @cached_property
    def segments(self) -> Segments:
        return Segments(self.start)

    @cached_property
    def state(self) -> Array:
        """The state of each pair."""
        return self.segments.owner

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.matrix.indptr)

    @cached_property
    def pattern(self) -> Any:
        """`matrix`, with True for each entry."""
        return with_data(self.matrix, np.ones(self.matrix.nnz, bool))

    @cached_property
    def predecessors(self) -> Any:
        """Column `s` lists the pairs that can lead to state `s`."""
        return self.pattern.tocsc()

    @cached_property
    def entering(self) -> Array:
        """The pair of each entry of `predecessors`."""
        return self.predecessors.indices.astype(np.intp)

    @cached_property
    def entering_states(self) -> Array:
        return self.state.astype(np.int32).take(self.entering)

    @cached_property
    def classes(self) -> Array:
        """With one pair in each state, the number of its closed class, or -1 if it is transient."""
        return closed_classes(self.matrix)

    def following(self, policy: Array) -> "Layout":
        """The layout of the pairs in `policy`. The last is kept, since several steps ask for it."""
        if not (self._followed and np.array_equal(self._followed[0], policy)):
            chain = Layout(self.matrix[policy], np.arange(len(policy) + 1))
            self._followed = policy.copy(), chain
        return self._followed[1]

    def states_of(self, pairs: Array) -> Array:
        """A mask of the states that have a pair in the mask `pairs`."""
        found = np.zeros(len(self), bool)
        found[self.state.compress(pairs)] = True
        return found


@dataclass(frozen=True)
class Arithmetic:
    """How precise the numbers are: floats, decimals of many digits, or fractions.

    `given` is the relative rounding of the model's own numbers, and `refined` that of values at
    their best. Both are 0 in fractions.
    """

    one: Any
    given: Any
    refined: Any


FLOATS = Arithmetic(1.0, EPSILON, EPSILON**2)
FRACTIONS = Arithmetic(Fraction(1), 0, 0)


@dataclass(frozen=True, eq=False)
class Process:
    """Costs to minimise on a layout, as a total or, if there is a `component`, on average."""

    layout: Layout
    cost: Array
    cost_errors: Array
    """A bound on the error of each cost, beyond its own rounding."""
    leak: Array
    """Each pair's probability that the process stops. A discount d is a leak of 1 - d."""
    arithmetic: Arithmetic
    terms: int = _OWN_TERMS
    """The roundings that went into each number of the model."""
    component: Array | None = None
    """For each state, the number of its set. No pair leaves a set, and each state can reach all."""

    @property
    def in_floats(self) -> bool:
        return self.arithmetic is FLOATS

    @cached_property
    def roundings(self) -> Array:
        """How many roundings go into each pair's equation."""
        counts = self.terms + self.layout.widths
        return counts.astype(float if self.in_floats else object)

    def zeros(self, size: int) -> Array:
        return np.zeros(size) if self.in_floats else np.full(size, 0 * self.arithmetic.one, object)

    def take(self, pairs: Array, layout: Layout) -> "Process":
        """The process of some `pairs`, with their new `layout`."""
        return replace(
            self,
            layout=layout,
            cost=self.cost.take(pairs),
            cost_errors=self.cost_errors.take(pairs),
            leak=self.leak.take(pairs),
        )

    def following(self, policy: Array) -> "Process":
        """The process in which each state has only its pair in `policy`."""
        return self.take(policy, self.layout.following(policy))

    def part(
        self, pairs: Array, position: Array, values: Array, errors: Array, first: int = 0
    ) -> "Process":
        """The process of some `pairs`, in which each state is known by `position - first`.

        The pairs must be in that order. A state whose number is negative ends the run, and its
        entry in `values` is then paid, which is known to within `errors`.
        """
        rows = self.layout.matrix[pairs]
        owner = position.take(self.layout.state.take(pairs)) - first
        columns = position.take(rows.indices) - first
        data = rows.data
        outside = np.flatnonzero(columns < 0)
        row = np.searchsorted(rows.indptr, outside.astype(rows.indptr.dtype), side="right") - 1
        chances = data[outside]
        exits = rows.indices[outside]
        # A move out of the part becomes a leak and a cost. Its entry stays, as a 0 in the state's
        # own column, so that no row becomes empty.
        data[outside] = 0
        columns[outside] = owner[row]
        matrix = make_matrix(data, columns, rows.indptr, int(owner[-1]) + 1)
        part = self.take(pairs, Layout(matrix, offsets(np.bincount(owner))))
        paid = chances * values[exits]
        np.add.at(part.leak, row, chances)
        np.add.at(part.cost, row, paid)
        roundings = (self.terms + part.layout.widths[row]).astype(paid.dtype)
        rounding = self.arithmetic.given * roundings * np.abs(paid)
        np.add.at(part.cost_errors, row, chances * errors[exits] + rounding)
        return part

    def closed_part(self, classes: Array) -> "Process":
        """Of a process with one pair in each state, the closed `classes`, each as a set."""
        recurrent = np.flatnonzero(classes >= 0)
        zeros = self.zeros(len(classes))
        position = np.where(classes >= 0, np.cumsum(classes >= 0) - 1, -1)
        return replace(self.part(recurrent, position, zeros, zeros), component=classes[recurrent])

    def lowered(self, amounts: Array | float) -> "Process":
        """The process in floats with `amounts` taken off its costs.

        What the costs lost when they were rounded stays in them, unless they are short binary
        fractions: a cost that was rounded hardly ever ends in ten zero bits.
        """
        cost = self.cost - amounts
        rounding = 2 * EPSILON * np.abs(self.cost)
        # A cost within rounding of the amount is taken to be that amount.
        is_equal = np.abs(cost) <= 2 * rounding
        last_place = np.maximum(1024 * np.spacing(np.abs(self.cost)), 1 / 1024)
        is_exact = is_equal | (self.cost % last_place == 0)
        cost_errors = self.cost_errors + np.where(is_exact, 0, rounding)
        return replace(self, cost=np.where(is_equal, 0, cost), cost_errors=cost_errors)

    def converted(self, number: Any, arithmetic: Arithmetic) -> "Process":
        """The same process, with `number` applied to each of its numbers."""
        each = np.frompyfunc(number, 1, 1)
        matrix = self.layout.matrix
        data, cost, cost_errors, leak = (
            each(numbers).astype(float if arithmetic is FLOATS else object)
            for numbers in (matrix.data, self.cost, self.cost_errors, self.leak)
        )
        layout = Layout(with_data(matrix, data), self.layout.start)
        return Process(layout, cost, cost_errors, leak, arithmetic, self.terms, self.component)


def with_data(matrix: Any, data: Array) -> Any:
    """A matrix with the same pattern as `matrix`, and other entries."""
    if data.dtype == object or isinstance(matrix, RationalMatrix):
        return make_matrix(data, matrix.indices, matrix.indptr, matrix.shape[1])
    twin = copy(matrix)  # scipy's constructor would check the pattern again, which takes longer.
    twin.data = data
    return twin


def sums_of(matrix: Any, entries: Array) -> Array:
    """The sum in each row of `matrix` of `entries`, which stand for its own."""
    if entries.dtype == object or len(entries) < 5000:
        return row_sums(entries, matrix.indptr)
    return with_data(matrix, entries) @ np.ones(matrix.shape[1])  # It is quicker on short rows.


def process_of(mdp: MDP, discount: Fraction) -> tuple[Process, int]:
    """The process of an MDP, and the number of its steps that make one time step of the MDP.

    Where multiplying the factors out would be far larger, each row of an event becomes a state of
    its own instead. Those states and their pairs come after the MDP's.
    """
    pairs = mdp.decision.pairs()
    size = mdp.size if mdp.events else None
    matrices = [pairs.factor.matrix, *(each.matrix for each in mdp.events)]
    start = pairs.start
    exact = matrices[0].data.dtype == object
    terms = _OWN_TERMS
    terms += sum(2 + int(np.diff(each.indptr).max()) for each in matrices[1:])
    if pairs is not mdp.decision:  # A pair stands for repeated steps, whose roundings add up.
        terms += int(pairs.counts.max())
    if size and not exact and size.nonzeros <= max(3 * size.transitions, _FEW_ENTRIES):
        matrices = [mdp.flat_rows(matrices[0])]
    if discount != 1:
        factor = discount if exact else float(discount)
        matrices[0] = with_data(matrices[0], factor * matrices[0].data)
    matrix = _stacked(matrices)
    if exact:  # Integers would divide into floats.
        matrix = with_data(matrix, matrix.data + Fraction(0))
    more = matrix.shape[0] - len(pairs.action)
    cost, cost_errors, leak = (np.zeros(matrix.shape[0], matrix.data.dtype) for _ in range(3))
    own = slice(len(pairs.action))
    cost[own] = mdp.pair_costs(pairs) + Fraction(0) if exact else mdp.pair_costs(pairs)
    if discount != 1:
        leak[own] = 1 - discount if exact else float(1 - discount)
    if not exact and (sizes := _cost_sizes(mdp, pairs)) is not None:
        # Terms that cancelled in a cost leave their rounding behind.
        cost_errors[own] = terms * EPSILON * np.maximum(sizes - np.abs(cost[own]), 0)
    if more:
        start = np.append(start, start[-1] + 1 + np.arange(more))
    arithmetic = FRACTIONS if exact else FLOATS
    return Process(Layout(matrix, start), cost, cost_errors, leak, arithmetic, terms), len(matrices)


def _cost_sizes(mdp: MDP, pairs: Any) -> Array | None:
    """The cost of each pair with every term made positive, or None if none can have cancelled."""
    factors = [pairs.factor, *mdp.events]
    priced = [name for each in factors for name in each.counters if mdp.weights.get(name)]
    if len(priced) < 2 and not any(name in each.cancelled for each in factors for name in priced):
        return None
    sizes = factors[-1].sizes(mdp.weights)
    for factor in reversed(factors[:-1]):
        sizes = factor.sizes(mdp.weights) + factor.matrix @ sizes
    return sizes


def _stacked(matrices: list[Any]) -> Any:
    """One matrix, in which the rows of each lead to the next, and the last's to the states."""
    if len(matrices) == 1:
        return matrices[0]
    firsts = offsets(np.array([matrices[-1].shape[1], *(each.shape[0] for each in matrices[1:])]))
    shifts = [*firsts[1:-1], 0]
    return make_matrix(
        np.concatenate([each.data for each in matrices]),
        np.concatenate([each.indices + by for each, by in zip(matrices, shifts, strict=True)]),
        offsets(np.concatenate([np.diff(each.indptr) for each in matrices])),
        int(firsts[-1]),
    )


def to_floats(numbers: Array) -> Array:
    """Fractions or decimals as floats. One that is too small stays apart from 0."""
    if numbers.dtype != object:
        return numbers
    return np.array([_to_float(number) for number in numbers.tolist()], float)


def _to_float(number: Any) -> float:
    if number == 0:
        return 0.0
    sign = 1 if number > 0 else -1
    if abs(number) > 1e308:
        return sign * math.inf
    return float(number) or sign * math.ulp(0)
