"""An arm of a restless bandit as matrices, and how its two actions compare under a policy.

Under one policy every figure is linear in the charge for the active action. So each is kept as a
line: two columns, with the cost and the work, which is how often the charge is paid.
"""

import math
from typing import NamedTuple

import numpy as np

from mdpbuild.errors import LimitError
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP
from mdpbuild.model import DECISIONS

ACCURACY = 1e-7
"""Relative. A charge that may be off by more is not given."""
ROUNDING = 4e-16  # About twice the machine epsilon.
SAFETY = 10
"""A figure has a sign if it is this many times its estimated error."""


class Changeover(NamedTuple):
    """A charge at which a state's best action changes, its error, and the size of its terms."""

    charge: float
    error: float = 0
    terms: float = 0


class Values(NamedTuple):
    """A line for each state, which solves `values + carried = amounts + moves @ values`.

    The amounts are left out unless `is_paid`. `errors` estimates those of the values.
    """

    values: Array
    errors: Array
    carried: Array
    is_paid: bool = True


class Gaps(NamedTuple):
    """For each state with a choice, the line of how much more the active action costs.

    `doubts` estimates its errors, and `terms` is its size if nothing cancelled.
    """

    lines: Array
    doubts: Array
    terms: Array

    def signs(self, charge: float) -> Array:
        """1 where the passive action is better at that charge, -1 where the active is, or 0."""
        if math.isinf(charge):
            # At an infinite charge the slope decides, and the cost only if there is no slope.
            cost, work = (np.sign(self.lines) * (np.abs(self.lines) > SAFETY * self.doubts)).T
            return np.where(work, math.copysign(1, charge) * work, cost)
        gap = self.lines @ [1, charge]
        return np.sign(gap) * (np.abs(gap) > self.doubts @ [SAFETY, SAFETY * abs(charge)])

    def roots(self) -> Array:
        """The charge at which each line is 0. It is infinite for one that is level."""
        cost, work = self.lines.T
        has_slope = np.abs(work) > SAFETY * self.doubts[:, 1]
        return np.divide(-cost, work, out=np.full(len(cost), math.inf), where=has_slope)

    def changeover(self, row: int) -> Changeover:
        cost, work = self.lines[row].tolist()
        charge = -cost / work + 0  # Adding 0 turns -0.0 into 0.0.
        size = np.array([1, abs(charge)]) / abs(work)
        return Changeover(charge, float(self.doubts[row] @ size), float(self.terms[row] @ size))


class Arm:
    """An MDP with at most two actions in each state. `moves` includes the discount.

    A policy is a mask, over the `choosing` states, of those in which it is active.
    """

    def __init__(self, mdp: MDP, active: int) -> None:
        flat = mdp.flatten()
        pairs = mdp.decision.pairs()
        self.size = len(mdp.states)
        self.start = mdp.starts[0]
        self.discount = float(mdp.discount)
        self.moves = self.discount * flat.matrix
        # In continuous time the charge is per unit of time, and under `per` for each decision.
        step = self.discount / float(mdp.stage_rate) if mdp.stage_rate else 1
        use = pairs.factor.counters.get(DECISIONS, step)
        self.amounts = np.c_[flat.cost, use * (pairs.action == active)]

        self._first = pairs.start[:-1]
        self.choosing = np.flatnonzero(pairs.counts == 2)
        first = self._first[self.choosing]
        is_active_second = pairs.action[first] != active
        self.active = first + is_active_second
        self.passive = first + ~is_active_second
        self.moves_apart = self.moves[self.active] - self.moves[self.passive]
        self._sizes_apart = abs(self.moves_apart)
        self._amounts_apart = self.amounts[self.active] - self.amounts[self.passive]
        self._amount_sizes = np.abs(self.amounts[self.active]) + np.abs(self.amounts[self.passive])

        self._unit = _smallest_charge(self.amounts)

    def pairs(self, policy: Array) -> Array:
        """The row of `moves` that the policy takes in each state."""
        pairs = self._first.copy()
        pairs[self.choosing] = np.where(policy, self.active, self.passive)
        return pairs

    def gaps(self, found: Values) -> Gaps:
        """The gaps between the two actions, when a policy with these values follows either."""
        lines = self.moves_apart @ found.values
        terms = self._sizes_apart @ np.abs(found.values)
        doubts = ROUNDING * terms + self._sizes_apart @ found.errors
        if found.is_paid:
            lines += self._amounts_apart
            terms += np.abs(self._amounts_apart)
            doubts += ROUNDING * self._amount_sizes
        return Gaps(lines, doubts, terms)

    def allowed_error(self, charge: float) -> float:
        return ACCURACY * (abs(charge) + self._unit)


def too_slow(what: str = "an index") -> LimitError:
    return LimitError(
        f"{what} cannot be computed to {ACCURACY:g}, since the arm mixes too slowly. Use a "
        "discount that is further below 1."
    )


def _smallest_charge(amounts: Array) -> float:
    """The scale for an index near 0: the smallest cost that is no mere rounding, per use."""
    costs, uses = np.abs(amounts).T
    if not costs.any():
        return 0
    costs = costs[costs > 1e-6 * np.median(costs[costs > 0])]
    return float(costs.min() / uses.max())
