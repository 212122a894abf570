"""The second test of an index: one Bellman step, from the arm's own rows.

It uses none of the factors and updates by which the values were found. A policy that passes at two
charges is optimal between them. So the action of a state that ties at the end of one such range,
and is the better one only before, changes over there.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from mdpbuild.errors import LimitError
from mdpbuild.matrices.arrays import Array
from mdpbuild.pricing.arm import SAFETY, Arm, Changeover
from mdpbuild.pricing.evaluating import Evaluated

_RESIDUAL = 1e-10
_ROUNDING = 1e-14


def confirm(
    arm: Arm, found: Evaluated, ends: Sequence[Changeover], tied: Iterable[int] = ()
) -> None:
    """Refuse unless the policy is optimal at all `ends`, and each `tied` row ties at the last."""
    lines, doubts = _regrets(arm, found)
    cost, work = lines.T
    for end in ends:
        if math.isinf(end.charge):
            regret = math.copysign(1, end.charge) * work
            tolerance = doubts[:, 1]
        else:
            regret = cost + end.charge * work
            slack = arm.allowed_error(end.charge) + SAFETY * end.error
            tolerance = doubts @ [1, abs(end.charge)] + slack * np.abs(work)
        if not (regret <= tolerance).all():
            raise _unconfirmed(f"the policy that was found is not optimal at {end.charge:.9g}")
    for row in tied:
        if not abs(regret[row]) <= tolerance[row]:
            raise _unconfirmed(f"the two actions do not tie at {end.charge:.9g}")
        if not abs(work[row]) > found.gaps.doubts[row, 1]:
            raise _unconfirmed(f"the two actions do not change places at {end.charge:.9g}")


def _regrets(arm: Arm, found: Evaluated) -> tuple[Array, Array]:
    """The line of how much more the policy's action costs than the other, and its errors."""
    pairs = arm.pairs(found.policy)
    others = np.where(found.policy, arm.passive, arm.active)
    lines = np.zeros((len(others), 2))
    doubts = 2 * SAFETY * found.gaps.doubts
    for order, term in enumerate(found.series):
        costs = arm.moves @ term.values
        if term.is_paid:
            costs += arm.amounts
        own = costs.take(pairs, axis=0)
        size = _largest(costs) + _largest(term.values)
        residual = _largest(own - term.values - term.carried)
        if (residual > _RESIDUAL * size).any():
            # Terms that are 0 hold only rounding.
            size += _largest(np.atleast_2d(term.carried)) + _largest(term.errors) / _RESIDUAL
        if not (residual <= _RESIDUAL * size).all():
            raise _unconfirmed("the values of a policy do not solve its equations")
        decides = (found.deciding == order)[:, None]
        lines += decides * (own.take(arm.choosing, axis=0) - costs.take(others, axis=0))
        doubts += decides * (_ROUNDING * size)
    return lines, doubts


def _largest(lines: Array) -> Array:
    return np.array([np.abs(column).max() for column in lines.T])


def _unconfirmed(cause: str) -> LimitError:
    return LimitError(
        f"the indices cannot be confirmed, since {cause}. The arm may mix too slowly. Use a "
        "discount that is further below 1."
    )
