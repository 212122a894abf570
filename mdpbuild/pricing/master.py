"""The master program of column generation: the cheapest mix of some policies, in fractions.

It has a row for each constraint and a few dozen columns, but its entries may span thirty orders of
magnitude, as beside a large penalty or a tiny probability of loss. Solvers in floats drop small
entries and stop at absolute tolerances, so this is the simplex method in exact arithmetic.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mdpbuild.matrices.arrays import Array

_exactly: Any = np.frompyfunc(Fraction, 1, 1)


class Master(NamedTuple):
    """The `shares` of the policies, and the dual price of each constraint.

    If no mix meets the bounds, `shortfall` is the least multiple of the weights by which they must
    be eased, and `penalties` are its duals. Shares and prices are then for the eased bounds.
    """

    shares: Array
    prices: Array
    shortfall: float
    penalties: Array
    is_unbounded: bool = False
    """Whether loops lower the cost without limit. Shares and prices then mean nothing."""


def cheapest_mix(
    costs: Array, excess: Array, weights: Array, is_loop: Array | None = None
) -> Master:
    """Minimise `shares @ costs`, where `shares @ excess <= 0` and the policies' shares sum to 1.

    A column in the mask `is_loop` is no policy, but one step in a loop. It may have any share.
    """
    is_policy = np.ones(len(costs), bool) if is_loop is None else ~is_loop
    first = int(is_policy.argmax())
    policies, constraints = excess.shape
    slacks = slice(policies, policies + constraints)
    easing = policies + constraints
    # The rows are the constraints, the sum of the shares, the cost and the shortfall.
    # The columns are the shares, the slacks, the easing and the right-hand side.
    table = np.zeros((constraints + 3, easing + 2))
    table[:constraints, :policies] = excess.T
    table[:constraints, slacks] = np.eye(constraints)
    table[:constraints, easing] = -weights
    table[constraints, :policies] = is_policy
    table[constraints, -1] = 1
    table[-2, :policies] = costs
    table[-1, easing] = 1
    simplex = _Simplex(_exactly(table), [*range(policies, easing), first])

    # The first policy alone is a solution, once the bounds are eased enough.
    simplex.pivot(constraints, first)
    needed = -simplex.table[:constraints, -1] / _exactly(weights)
    if needed.max() > 0:
        simplex.pivot(int(needed.argmax()), easing)
    simplex.minimise(objective=-1, columns=easing + 1)
    shortfall = float(-simplex.table[-1, -1])
    penalties = simplex.table[-1, slacks].astype(float)

    simplex.freeze(easing)
    is_bounded = simplex.minimise(objective=-2, columns=easing)
    solution = np.zeros(easing)
    solution[simplex.basis] = simplex.table[:-2, -1]
    prices = simplex.table[-2, slacks].astype(float)
    return Master(solution[:policies], prices, shortfall, penalties, not is_bounded)


class _Simplex:
    """A tableau, and the basic column of each row but the last two, which are objectives."""

    def __init__(self, table: Array, basis: list[int]) -> None:
        self.table = table
        self.basis = basis

    def pivot(self, row: int, column: int) -> None:
        scaled = self.table[row] / self.table[row, column]
        self.table -= np.outer(self.table[:, column], scaled)
        self.table[row] = scaled
        self.basis[row] = column

    def minimise(self, objective: int, columns: int) -> bool:
        """Whether there is a minimum. Only the first so many `columns` may enter.

        Bland's rule rules out cycling.
        """
        while True:
            cheaper = np.flatnonzero(self.table[objective, :columns] < 0)
            if not len(cheaper):
                return True
            column = int(cheaper[0])
            # The ratio test. Of rows that tie, that with the lowest basic column leaves.
            entries = self.table[:-2, column]
            if not (entries > 0).any():
                return False
            _, _, row = min(
                (self.table[row, -1] / entries[row], self.basis[row], row)
                for row in np.flatnonzero(entries > 0).tolist()
            )
            self.pivot(row, column)

    def freeze(self, column: int) -> None:
        """Keep a variable at its present value, by moving it to the right-hand side."""
        if column in self.basis:
            row = self.basis.index(column)
            self.table[row, -1] = Fraction(0)
            self.pivot(row, int(np.flatnonzero(self.table[row, :column])[0]))
