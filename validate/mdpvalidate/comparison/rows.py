"""Two models side by side, and whether a state-action pair of one equals a pair of the other."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mdpbuild.limits import require_memory
from mdpbuild.matrices.arrays import Array, offsets, spans
from mdpbuild.matrices.origin import Origin, Rounding
from mdpbuild.mdp import MDP
from mdpvalidate.tolerance import Tolerance

_ENTRIES_AT_ONCE = 2**19
_LEAST_PROBABILITY = 1e-15  # What is left of 1 - p - q in floats.
_CANCELLING = 1e-13


@dataclass(frozen=True, eq=False)
class Side:
    """One model's pairs. `state` and the columns of `matrix` use numbers that both sides share.

    `cost` is to be minimised. `action` indexes the model's own actions.
    """

    mdp: MDP
    matrix: Any
    cost: Array
    state: Array
    action: Array

    @property
    def origin(self) -> Origin:
        return self.mdp.origin or Origin()

    @cached_property
    def mean_errors(self) -> Array:
        errors = self.origin.mean_errors
        return (
            np.zeros(len(self.cost)) if errors is None or len(errors) != len(self.cost) else errors
        )

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.matrix.indptr)


class Entries(NamedTuple):
    """Probabilities that differ. `row` says which of the compared pairs each belongs to."""

    row: Array
    successor: Array
    first: Array
    second: Array


class Judge:
    """Compares the pairs `ours` of the first side with the pairs `theirs` of the second, in turn.

    By default a number may be off by the rounding of its file. `used_rounding` says if one was.
    """

    def __init__(self, first: Side, second: Side, tolerance: Tolerance) -> None:
        self.first, self.second, self._share = first, second, tolerance.share
        origins = [first.origin, second.origin] if tolerance.is_default else []
        self._probabilities = [each.probabilities for each in origins]
        self._amounts = [each.amounts for each in origins]
        self._has_rounding, self.used_rounding = bool(origins), False
        costs = np.concatenate([first.cost, second.cost])
        sizes = np.abs(costs[costs != 0])
        self._typical = float(np.median(sizes)) if len(sizes) else 1.0
        self._least_amount, self._least_probability = tolerance.atol or 0, tolerance.atol or 0
        if tolerance.atol is None:
            self._least_amount = _CANCELLING * max(map(_cancelling_size, (first, second)))
            self._least_probability = _LEAST_PROBABILITY

    def equal(self, ours: Array, theirs: Array, costs: bool = True) -> Array:
        """A mask of the pairs whose rows agree and, with `costs`, whose costs do too."""
        if not len(ours):
            return np.zeros(0, bool)
        own, other = self._mean_weights  # These rule out most rows that differ, at little cost.
        equal = np.abs(own[ours] - other[theirs]) <= self._margin(ours, theirs, False) + 1e-12
        if costs:
            equal &= ~self.costs_differ(ours, theirs)
        rest = np.flatnonzero(equal)
        for entries in self.differing_entries(ours[rest], theirs[rest]):
            equal[rest[entries.row]] = False
        return equal

    def costs_differ(self, ours: Array, theirs: Array) -> Array:
        """`amounts_differ` for pairs, whose costs may be means of rounded amounts."""
        one, other = self.first.cost[ours], self.second.cost[theirs]
        differs = self.amounts_differ(one, other)
        errors = self.first.mean_errors[ours] + self.second.mean_errors[theirs]
        if self._has_rounding and len(at := np.flatnonzero(differs & (errors > 0))):
            sizes = np.maximum(np.abs(one[at]), np.abs(other[at]))
            allowed = self._allowed(sizes, self._least_amount, self._amounts) + errors[at]
            differs[at] = np.abs(one[at] - other[at]) > allowed
            self.used_rounding |= not differs[at].all()
        return differs

    def amounts_differ(self, ours: Array, theirs: Array) -> Array:
        return self._differ(ours, theirs, self._least_amount, self._amounts)

    def differing_entries(self, ours: Array, theirs: Array) -> Iterator[Entries]:
        """In the order of the pairs, a block at a time."""
        ends = offsets(self.first.lengths[ours] + self.second.lengths[theirs])
        bounds = np.searchsorted(ends, np.arange(0, ends[-1], _ENTRIES_AT_ONCE))
        for start, stop in pairwise(np.unique([*bounds, len(ours)]).tolist()):
            one, other = self.first.matrix[ours[start:stop]], self.second.matrix[theirs[start:stop]]
            left, right = one.data, other.data
            is_aligned = np.array_equal(one.indptr, other.indptr)
            if not (is_aligned and np.array_equal(one.indices, other.indices)):
                one = sparse.csr_array(one + 1j * other)  # This lines up the entries of both.
                left, right = one.data.real, one.data.imag
            differs = self._differ(left, right, self._least_probability, self._probabilities)
            if any(self._probabilities):  # No rounding excuses a lost successor, however rare.
                differs |= (np.minimum(left, right) == 0) & (left + right > self._least_probability)
            if len(at := np.flatnonzero(differs)):
                row = start + np.searchsorted(one.indptr, at, side="right") - 1
                yield Entries(row, one.indices[at], left[at], right[at])

    def _differ(self, ours: Array, theirs: Array, least: float, rounded: list[Rounding]) -> Array:
        differs = ours != theirs
        at = np.flatnonzero(differs)
        apart = np.abs(ours[at] - theirs[at])
        sizes = np.maximum(np.abs(ours[at]), np.abs(theirs[at]))
        strictly = apart > self._share * sizes + least
        differs[at] = strictly
        if any(rounded):
            differs[at] = apart > self._allowed(sizes, least, rounded)
            self.used_rounding |= bool((strictly != differs[at]).any())
        return differs

    def _allowed(self, sizes: Array, least: float, rounded: list[Rounding]) -> Array:
        """Two roundings of one number are no further apart than the coarser one allows."""
        allowed, last_digit = self._share * sizes + least, np.zeros(len(sizes))
        for each in rounded:
            allowed += each.relative * sizes
            last_digit = np.maximum(last_digit, each.last_digit(sizes))
        return allowed + last_digit

    def equal_in_state(
        self, ours: Array, theirs: Array, *, costs: bool = True
    ) -> tuple[Array, Array]:
        """Every one of `ours` with every one of `theirs` that has its state and equals it.

        Each pair is summed up in one number, which equal pairs share within a known margin. Only
        those whose numbers are that near are compared in full.
        """
        if not (len(ours) and len(theirs)):
            return ours[:0], theirs[:0]
        own, other = self._summary(0, ours, costs), self._summary(1, theirs, costs)
        margin = self._margin(ours, theirs, costs) + 1e-14 * (own + 1)
        order = np.argsort(other, kind="stable")
        low, high = (np.searchsorted(other[order], own + side * margin) for side in (-1, 1))
        require_memory(100 * int((high - low).sum()), "pairing so many actions that look alike")
        ours, theirs = np.repeat(ours, high - low), theirs[order[spans(low, high - low)]]
        equal = self.equal(ours, theirs, costs)
        return ours[equal], theirs[equal]

    def _summary(self, number: int, pairs: Array, costs: bool) -> Array:
        """Within 2 of ten times the state's number, so that no margin reaches another state."""
        side = (self.first, self.second)[number]
        cost = side.cost[pairs] if costs else np.zeros(len(pairs))
        squeezed = cost / (np.abs(cost) + self._typical)
        return 10.0 * side.state[pairs] + self._mean_weights[number][pairs] + squeezed

    @cached_property
    def _mean_weights(self) -> list[Array]:
        """Each row's mean of a random weight from 0 to 1 on the states."""
        weights = np.random.default_rng(0).random(self.first.matrix.shape[1])
        return [side.matrix @ weights for side in (self.first, self.second)]

    def _margin(self, ours: Array, theirs: Array, costs: bool) -> Array:
        of_one, of_none = self._allowed(
            np.array([1.0, 0.0]), self._least_probability, self._probabilities
        )
        margin = 2 * of_one + of_none * (
            self.first.lengths[ours] + self.second.lengths[theirs].max()
        )
        if costs:
            sizes = np.abs(self.first.cost[ours])
            allowed = self._allowed(2 * sizes, self._least_amount, self._amounts)
            allowed += self.first.mean_errors[ours] + self.second.mean_errors[theirs].max()
            margin += 2 * allowed / (sizes + self._typical)
        return np.minimum(margin, 4)


def _cancelling_size(side: Side) -> float:
    """The size of the amounts that may have cancelled in a pair's cost, and left their rounding."""
    factors = [getattr(side.mdp.decision, "factor", None), *side.mdp.events]
    size = max((each.max() for f in factors if f for each in f.cancelled.values()), default=0)
    gains, losses = -side.cost[side.cost < 0], side.cost[side.cost > 0]
    if len(gains) and len(losses):
        size = max(size, min(np.median(gains), np.median(losses)))
    return float(size)
