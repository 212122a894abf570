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
from mdpvalidate.comparison.scale import NOISE, scale_of
from mdpvalidate.tolerance import Tolerance

_ENTRIES_AT_ONCE = 2**19  # It bounds the memory that copies of rows take.
_LEAST_PROBABILITY = 1e-15  # What is left of 1 - p - q in floats.


@dataclass(frozen=True, eq=False)
class Side:
    """One of the two models, pair by pair.

    `state` and the columns of `matrix` use numbers that both sides share. `cost` is to be
    minimised. `action` indexes the model's own actions.
    """

    mdp: MDP
    matrix: Any
    cost: Array
    state: Array
    action: Array

    @property
    def origin(self) -> Origin:
        return self.mdp.origin or Origin()

    def cost_errors(self, tolerance: Tolerance) -> Array:
        """How far terms that cancelled, or a file's rounding, may have moved each pair's cost."""
        errors = np.zeros(len(self.cost))
        rounded = self.origin.mean_errors
        if tolerance.atol is None:
            # The expected sum of the terms' sizes, less the size of their sum, is what cancelled.
            sizes = np.zeros(len(self.mdp.states))
            for factor in reversed([self.mdp.decision.pairs().factor, *self.mdp.events]):
                sizes = factor.sizes(self.mdp.weights) + factor.matrix @ sizes
            errors += NOISE * np.maximum(sizes - np.abs(self.cost), 0)
        if tolerance.is_default and rounded is not None and len(rounded) == len(errors):
            errors += rounded
        return errors

    @cached_property
    def lengths(self) -> Array:
        """The number of successors of each pair."""
        return np.diff(self.matrix.indptr)


class Entries(NamedTuple):
    """Probabilities that differ. `row` says which of the compared pairs each belongs to."""

    row: Array
    successor: Array
    first: Array
    second: Array


@dataclass
class Allowance:
    """How far two numbers of one kind may differ.

    That is a `share` of their size less a common `constant`, plus `least`, plus what their files
    have `rounded`. It remembers whether any needed the last of these.
    """

    share: float
    least: float
    rounded: list[Rounding]
    constant: float = 0
    used_rounding: bool = False

    def at(self, sizes: Array, with_rounding: bool = True) -> Array:
        """Two roundings of one number are no further apart than the coarser one allows."""
        common = np.minimum(sizes, self.constant)
        allowed = self.share * (sizes - common) + NOISE * common + self.least
        if not with_rounding:
            return allowed
        last_digit = np.zeros(len(sizes))
        for each in self.rounded:
            allowed += each.relative * sizes
            last_digit = np.maximum(last_digit, each.last_digit(sizes))
        return allowed + last_digit

    def differ(self, ours: Array, theirs: Array, errors: Array | None = None) -> Array:
        """A mask of the numbers that differ by more than is allowed, and than their `errors`."""
        differs = ours != theirs
        at = np.flatnonzero(differs)
        apart = np.abs(ours[at] - theirs[at])
        sizes = np.maximum(np.abs(ours[at]), np.abs(theirs[at]))
        differs[at] = apart > self.at(sizes) + (0 if errors is None else errors[at])
        if any(self.rounded):
            needs_rounding = apart > self.at(sizes, with_rounding=False)
            self.used_rounding |= bool((needs_rounding & ~differs[at]).any())
        return differs


class PairComparer:
    """Compares the pairs `ours` of the first side with the pairs `theirs` of the second, in turn.

    By default a number may be off by the rounding of its file.
    """

    def __init__(self, first: Side, second: Side, tolerance: Tolerance) -> None:
        self.first = first
        self.second = second
        self._tolerance = tolerance
        self._origins = [first.origin, second.origin] if tolerance.is_default else []
        least = _LEAST_PROBABILITY if tolerance.atol is None else tolerance.atol
        rounded = [each.probabilities for each in self._origins]
        self.probabilities = Allowance(tolerance.share, least, rounded)
        self.costs = self.allowance(first.cost, second.cost)
        self._errors = [side.cost_errors(tolerance) for side in (first, second)]
        scale = scale_of(first.cost)
        self._typical = max(scale.smallest, scale.step)

    def allowance(self, *amounts: Array) -> Allowance:
        """The allowance for some costs of each side, by their own scale."""
        tolerance = self._tolerance
        scales = [scale_of(each) for each in amounts]
        least = max(each.noise for each in scales) if tolerance.atol is None else tolerance.atol
        constant = max(each.constant for each in scales) if tolerance.rtol is None else 0
        return Allowance(tolerance.share, least, [each.amounts for each in self._origins], constant)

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
        errors = self._errors[0][ours] + self._errors[1][theirs]
        return self.costs.differ(self.first.cost[ours], self.second.cost[theirs], errors)

    def differing_entries(self, ours: Array, theirs: Array) -> Iterator[Entries]:
        """In the order of the pairs, a block at a time."""
        ends = offsets(self.first.lengths[ours] + self.second.lengths[theirs])
        bounds = np.searchsorted(ends, np.arange(0, ends[-1], _ENTRIES_AT_ONCE))
        for start, stop in pairwise(np.unique([*bounds, len(ours)]).tolist()):
            one = self.first.matrix[ours[start:stop]]
            other = self.second.matrix[theirs[start:stop]]
            is_aligned = np.array_equal(one.indptr, other.indptr)
            if is_aligned and np.array_equal(one.indices, other.indices):
                left = one.data
                right = other.data
            else:
                one = sparse.csr_array(one + 1j * other)  # This lines up the entries of both.
                left = one.data.real
                right = one.data.imag
            differs = self.probabilities.differ(left, right)
            if any(self.probabilities.rounded):  # That excuses no lost successor, however rare.
                is_lost = np.minimum(left, right) == 0
                differs |= is_lost & (left + right > self.probabilities.least)
            at = np.flatnonzero(differs)
            if len(at):
                row = start + np.searchsorted(one.indptr, at, side="right") - 1
                yield Entries(row, one.indices[at], left[at], right[at])

    def equal_in_state(
        self, ours: Array, theirs: Array, *, costs: bool = True
    ) -> tuple[Array, Array]:
        """Every one of `ours` with every one of `theirs` that has its state and equals it.

        Each pair is summed up in one number, which equal pairs share within a known margin. Only
        those whose numbers are that near are compared in full.
        """
        if not (len(ours) and len(theirs)):
            return ours[:0], theirs[:0]
        own = self._summary(0, ours, costs)
        other = self._summary(1, theirs, costs)
        margin = self._margin(ours, theirs, costs) + 1e-14 * (own + 1)
        order = np.argsort(other, kind="stable")
        low, high = (np.searchsorted(other[order], own + side * margin) for side in (-1, 1))
        require_memory(100 * int((high - low).sum()), "pairing so many actions that look alike")
        ours = np.repeat(ours, high - low)
        theirs = theirs[order[spans(low, high - low)]]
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
        """How far apart the summaries of two equal pairs may be."""
        of_one, of_none = self.probabilities.at(np.array([1.0, 0.0]))
        entries = self.first.lengths[ours] + self.second.lengths[theirs].max()
        margin = 2 * of_one + of_none * entries
        if costs:
            sizes = np.abs(self.first.cost[ours])
            errors = self._errors[0][ours] + self._errors[1][theirs].max()
            margin += 2 * (self.costs.at(2 * sizes) + errors) / (sizes + self._typical)
        # Summaries differ by under 3 within a state, and by over 7 between states.
        return np.minimum(margin, 4)
