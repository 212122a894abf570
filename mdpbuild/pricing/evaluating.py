"""Evaluating one policy of an arm after another."""

import math
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp.graph import closed_classes
from mdpbuild.pricing.arm import SAFETY, Arm, Gaps, Values
from mdpbuild.pricing.laurent import factorised, laurent_series, with_common_unknowns

_MOST_UPDATES = 24
_FEW_CHANGES = 8  # With more, factorising anew is quicker than updating.
_MOST_TERMS = 6  # Actions that agree in so many terms of the series are taken to tie.


class Evaluated(NamedTuple):
    """A policy, and the `gaps` between the actions when it is followed afterwards.

    At the average, `series` may have several terms. `deciding` is the first in which each state's
    actions differ, and the gaps are those in that term.
    """

    policy: Array
    series: list[Values]
    deciding: Array
    gaps: Gaps

    def is_worse(self, charge: float) -> Array:
        """A mask of the states in which the other action is better at that charge."""
        return self.gaps.signs(charge) == np.where(self.policy, 1, -1)


class Evaluator:
    """Policies that differ in a few states are solved by updating the factors of an earlier one."""

    def __init__(self, arm: Arm) -> None:
        self._arm = arm
        self._policy = np.ones(len(arm.choosing), bool)
        self._columns = np.zeros((_MOST_UPDATES, arm.size))
        self._rows = np.zeros((_MOST_UPDATES, arm.size))
        self._factorise()

    def evaluate(self, policy: Array) -> Evaluated:
        changed = np.flatnonzero(policy != self._policy)
        self._policy = policy
        if len(changed) > _FEW_CHANGES or not all(map(self._update, changed.tolist())):
            self._factorise()
        if self._factors is not None:
            values = self._relative_values()
            gaps = self._arm.gaps(values)
            if self._arm.discount < 1 or _differ(gaps).all():
                return Evaluated(policy, [values], np.zeros(len(policy), int), gaps)
        return self._by_series()

    def refresh_if_imprecise(self, gaps: Gaps, rows: Array) -> bool:
        """Factorise anew if updates may be why some of the `rows` have too large an error.

        Near a discount of 1, each update can lose four digits, which new factors have again. The
        result says whether the policy is worth evaluating once more.
        """
        if not self._updates:
            return False
        crossing = rows[gaps.roots()[rows] < math.inf]
        changes = map(gaps.changeover, crossing.tolist())
        if all(each.error <= self._arm.allowed_error(each.charge) for each in changes):
            return False
        self._factorise()
        return True

    def _factorise(self) -> None:
        """There are no factors at the average if the policy has several closed classes."""
        arm = self._arm
        moves = arm.moves[arm.pairs(self._policy)]
        self._updates = 0
        self._factors: Any = None
        if arm.discount < 1 or closed_classes(moves).max() == 0:
            self._factors = factorised(with_common_unknowns(moves, np.full(arm.size, arm.start)))

    def _solve(self, right: Array) -> Array:
        """Solve with the factors, and then apply the rank-one updates made since."""
        found = self._factors.solve(right)
        done = self._updates
        return found - self._columns[:done].T @ (self._rows[:done] @ found)

    def _update(self, row: int) -> bool:
        """Change one state's action by the formula of Sherman and Morrison, if that is safe."""
        arm = self._arm
        done = self._updates
        if self._factors is None or done == _MOST_UPDATES:
            return False
        own = slice(*arm.moves_apart.indptr[row : row + 2])
        places = arm.moves_apart.indices[own]
        # The start's column stands for the common constant, and is the same for every policy.
        entries = arm.moves_apart.data[own] * (places != arm.start)
        if self._policy[row]:
            entries = -entries
        unit = np.zeros(arm.size)
        unit[arm.choosing[row]] = 1
        column = self._solve(unit)
        pivot = 1 + entries @ column[places]
        if not 1e-4 < pivot < 1e4:  # It is 0 when a second closed class appears.
            return False
        self._rows[done] = -(self._columns[:done, places] @ entries) @ self._rows[:done]
        self._rows[done, places] += entries
        self._columns[done] = column / pivot
        self._updates += 1
        return True

    def _relative_values(self) -> Values:
        """The values less that of the start. One step of refinement estimates their errors."""
        arm = self._arm
        pairs = arm.pairs(self._policy)
        amounts = arm.amounts.take(pairs, axis=0)
        values = self._solve(amounts)
        common = values[arm.start].copy()
        values[arm.start] = 0
        following = (arm.moves @ values).take(pairs, axis=0)
        correction = self._solve(amounts + following - values - common)
        common += correction[arm.start]
        correction[arm.start] = 0
        return Values(values + correction, np.abs(correction), common)

    def _by_series(self) -> Evaluated:
        """Compare the actions term by term in the Laurent series, until all differ."""
        arm = self._arm
        pairs = arm.pairs(self._policy)
        moves = arm.moves[pairs]
        terms = laurent_series(moves, arm.amounts[pairs], closed_classes(moves))
        series: list[Values] = []
        deciding = np.zeros(len(self._policy), int)
        gaps = Gaps(*np.zeros((3, len(self._policy), 2)))
        is_open = np.ones(len(self._policy), bool)
        for term in islice(terms, _MOST_TERMS):
            found = arm.gaps(term)
            is_decided = is_open & _differ(found)
            for whole, part in zip(gaps, found, strict=True):
                whole[is_decided] = part[is_decided]
            is_open &= ~is_decided
            series.append(term)
            deciding += is_open
            if not is_open.any():
                break
        return Evaluated(self._policy, series, deciding, gaps)


def _differ(gaps: Gaps) -> Array:
    """A mask of the states whose line is surely not 0 at every charge."""
    is_sure = np.abs(gaps.lines) > SAFETY**2 * gaps.doubts
    return is_sure[:, 0] | is_sure[:, 1]
