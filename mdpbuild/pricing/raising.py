"""Following an arm's best policy as the charge for its active action rises.

One linear solve gives the next charge at which a state changes over (Nino-Mora; Gast, Gaujal and
Khun). At the average, the policy is the one that is best for all discounts near 1. Several states
may then change over at one charge, which takes some rounds of policy iteration.
"""

import math

import numpy as np

from mdpbuild._support.progress import track
from mdpbuild.errors import LimitError
from mdpbuild.matrices.arrays import Array
from mdpbuild.pricing.arm import Arm, Changeover
from mdpbuild.pricing.confirming import confirm
from mdpbuild.pricing.evaluating import Evaluator

_SAME = 1e-9  # Relative. Charges that are this close are one charge.


def changeovers_by_raising(arm: Arm, wanted: Array) -> list[list[Changeover]]:
    """For each `wanted` row of `arm.choosing`, the rising charges at which its action changes.

    A state that is passive at the lowest charges begins with one of minus infinity.
    """
    evaluator = Evaluator(arm)
    policy = np.ones(len(arm.choosing), bool)
    changes: dict[int, list[Changeover]] = {row: [] for row in wanted.tolist()}
    last = Changeover(-math.inf)
    with track("Raising the charge", len(policy)) as advance:
        for _ in range(20 * len(policy) + 100):
            found = evaluator.evaluate(policy)
            # The charge at which each state's action, now the better one, stops being so.
            is_turning = (found.gaps.lines[:, 1] > 0) == policy
            roots = np.where(is_turning, found.gaps.roots(), math.inf)
            is_due = roots <= last.charge
            is_due |= found.is_worse(_just_above(last)) & (roots == math.inf)
            changing = np.flatnonzero(is_due) if is_due.any() else np.array([roots.argmin()])
            if evaluator.refresh_if_imprecise(found.gaps, changing):
                continue
            if not is_due.any():
                row = int(roots.argmin())
                if roots[row] == math.inf:
                    confirm(arm, found, [last, Changeover(math.inf)])
                    return list(changes.values())
                following = found.gaps.changeover(row)
                confirm(arm, found, [last, following], tied=[row])
                last = following
                is_due[row] = True
            for row in np.flatnonzero(is_due).tolist():
                if row in changes:
                    own = found.gaps.changeover(row) if roots[row] < math.inf else last
                    _record(arm, changes[row], last, own)
            policy = policy ^ is_due
            advance(int(is_due.sum()))
    raise LimitError("the best policy keeps changing as the charge rises, so no index was found")


def _just_above(change: Changeover) -> float:
    if math.isinf(change.charge):
        return change.charge
    return change.charge + _SAME * abs(change.charge) + 4 * change.error


def _record(arm: Arm, changes: list[Changeover], now: Changeover, own: Changeover) -> None:
    """Add a state's change at the present charge. `own` is where its own line crosses 0."""
    if own.charge + own.error >= now.charge:
        now = own._replace(charge=now.charge)
    if changes and _is_same(arm, changes[-1], now):  # It only ties for a moment.
        changes.pop()
    else:
        changes.append(now)


def _is_same(arm: Arm, before: Changeover, after: Changeover) -> bool:
    if math.isinf(before.charge):
        return before.charge == after.charge
    margin = _SAME * abs(after.charge) + 4 * (before.error + after.error)
    return after.charge - before.charge <= min(margin, arm.allowed_error(after.charge))
