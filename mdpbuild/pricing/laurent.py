"""A policy's discounted values as the discount tends to 1 (Puterman, section 8.2).

With the discount 1 / (1 + r), they are (1 + r) times the series g / r + h + r y + ..., in which g
is the gain and h the bias. For small r, the first term in which two actions differ decides between
them. The series exists however many closed classes the policy has.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mdpbuild.matrices.arrays import Array
from mdpbuild.pricing.arm import ROUNDING, Values, too_slow


def factorised(matrix: Any) -> Any:
    try:
        return splu(sparse.csc_array(matrix))
    except RuntimeError:
        raise too_slow() from None


def with_common_unknowns(moves: Any, anchors: Array) -> Any:
    """`I - moves`, in which each state's anchor has the value 0.

    An anchor's unknown stands instead for a constant that its states add at each step.
    """
    states = np.arange(len(anchors))
    system = (sparse.eye_array(len(anchors), format="csr") - moves).tocoo()
    kept = anchors[system.col] != system.col
    rows = np.append(system.row[kept], states)
    columns = np.append(system.col[kept], anchors)
    entries = np.append(system.data[kept], np.ones(len(states)))
    return sparse.csc_array((entries, (rows, columns)), shape=moves.shape)


def laurent_series(moves: Any, amounts: Array, classes: Array) -> Iterator[Values]:
    """The gain, the bias and so on, of a chain with the closed `classes`."""
    chain = _Chain(moves, classes)
    term = chain.gain(amounts)
    yield term
    is_paid = True
    while True:
        # Each term y solves (I - P) y = -(the term before it). Only the bias has the costs added.
        paid = is_paid * amounts
        doubts = term.errors + ROUNDING * (np.abs(paid) + np.abs(term.values))
        values, errors = chain.deviation(paid - term.values, doubts)
        term = Values(values, errors, term.values, is_paid)
        yield term
        is_paid = False


class _Chain:
    """The equations of a chain: first those of its closed classes, and then of the other states."""

    def __init__(self, moves: Any, classes: Array) -> None:
        self._recurrent = np.flatnonzero(classes >= 0)
        self._transient = np.flatnonzero(classes < 0)
        self._classes = classes[self._recurrent]
        self._anchors = np.unique(self._classes, return_index=True)[1][self._classes]
        self._within = with_common_unknowns(
            moves[self._recurrent][:, self._recurrent], self._anchors
        )
        self._within_factors = factorised(self._within)
        leaving = moves[self._transient]
        self._entering = leaving[:, self._recurrent]
        if len(self._transient):
            passing = leaving[:, self._transient]
            self._passing_factors = factorised(sparse.eye_array(passing.shape[0]) - passing)

    def gain(self, amounts: Array) -> Values:
        means, _, errors = self._solve_classes(amounts[self._recurrent])
        errors = errors[self._anchors] + ROUNDING * self._largest(amounts[self._recurrent])
        nothing = np.zeros_like(amounts)
        # Less one class's gain, that of the states which surely get there is exactly 0.
        values, errors = self._extended(means - means[0], errors, nothing, nothing)
        return Values(values + means[0], errors + ROUNDING * np.abs(means[0]), nothing, False)

    def deviation(self, right: Array, doubts: Array) -> tuple[Array, Array]:
        """The solution of `x = right + moves @ x` whose long-run mean is 0, and its errors."""
        _, relative, errors = self._solve_classes(right[self._recurrent])
        means, _, _ = self._solve_classes(relative)
        errors += ROUNDING * np.abs(relative) + doubts[self._recurrent]
        return self._extended(relative - means, self._largest(errors), right, doubts)

    def _solve_classes(self, right: Array) -> tuple[Array, Array, Array]:
        """Each class's mean, the values relative to its anchor, and estimates of the errors."""
        found = self._within_factors.solve(right)
        correction = self._within_factors.solve(right - self._within @ found)
        found += correction
        means = found[self._anchors]
        found[self._anchors] = 0
        return means, found, np.abs(correction)

    def _largest(self, figures: Array) -> Array:
        """For each recurrent state, the largest size in its class."""
        largest = np.zeros_like(figures)
        np.maximum.at(largest, self._classes, np.abs(figures))
        return largest[self._classes]

    def _extended(
        self, values: Array, errors: Array, right: Array, doubts: Array
    ) -> tuple[Array, Array]:
        """Values and errors of all states, from those of the recurrent ones."""
        all_values = np.empty_like(right)
        all_errors = np.empty_like(right)
        all_values[self._recurrent] = values
        all_errors[self._recurrent] = errors
        if len(self._transient):
            solve = self._passing_factors.solve
            found = solve(right[self._transient] + self._entering @ values)
            entering = self._entering @ (errors + ROUNDING * np.abs(values))
            rounding = doubts[self._transient] + ROUNDING * np.abs(found) + entering
            all_values[self._transient] = found
            all_errors[self._transient] = np.abs(solve(rounding))
        return all_values, all_errors
