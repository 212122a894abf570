"""The changeovers of a few states of a large discounted arm, without those of all the others.

The arm is solved at a few charges, which Newton's method chooses. The value of each action is
concave in the charge, so between two of them it lies above its chord and below both tangents. A
range is split until these bounds show which action is better throughout it. So no changeover of a
wanted state is missed, and indexability is not assumed.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mdpbuild._support.progress import track
from mdpbuild.matrices.arrays import Array
from mdpbuild.pricing.arm import SAFETY, Arm, Changeover, Gaps, too_slow
from mdpbuild.pricing.confirming import confirm
from mdpbuild.pricing.evaluating import Evaluator

LARGEST_DISCOUNT = 0.9999
"""Nearer to 1, the values dwarf the differences that their bounds must show."""

_MOST_CHARGES = 1000  # For each wanted state.
_ROUNDING = 1e-14


class _Solved(NamedTuple):
    """The best `policy` at a `charge`. The other fields have a row for each wanted state.

    `active` and `passive` are tangents to the values of the two actions, and `doubts` their errors.
    """

    charge: float
    policy: Array
    gaps: Gaps
    signs: Array
    active: Array
    passive: Array
    doubts: Array


def changeovers_by_bracketing(arm: Arm, wanted: Array) -> list[list[Changeover]]:
    """For each `wanted` row of `arm.choosing`, the rising charges at which its action changes."""
    evaluator = Evaluator(arm)
    always = np.ones(len(arm.choosing), bool)
    # `done` holds the charges behind us, ascending. `ahead` is a stack, with the nearest on top.
    done = [_solve(arm, evaluator, wanted, -math.inf, always)]
    ahead = [
        _solve(arm, evaluator, wanted, math.inf, ~always),
        _solve(arm, evaluator, wanted, 0, always),
    ]
    with track("Searching for the indices") as advance:
        while ahead:
            low = done[-1]
            high = ahead[-1]
            charge = _next_charge(low, high)
            if charge is None:
                done.append(ahead.pop())
                continue
            if len(done) + len(ahead) > _MOST_CHARGES * len(wanted):
                raise too_slow()
            nearer = low if charge - low.charge <= high.charge - charge else high
            ahead.append(_solve(arm, evaluator, wanted, charge, nearer.policy))
            advance(1)
    return [_changeovers(done, row) for row in range(len(wanted))]


def _solve(arm: Arm, evaluator: Evaluator, wanted: Array, charge: float, policy: Array) -> _Solved:
    """Policy iteration, from a given policy."""
    for _ in range(len(policy) + 100):
        found = evaluator.evaluate(policy)
        is_worse = found.is_worse(charge)
        if not is_worse.any():
            ties = wanted[found.gaps.signs(charge)[wanted] == 0]
            if not evaluator.refresh_if_imprecise(found.gaps, ties):
                break
        policy = policy ^ is_worse
    gaps = Gaps(*(part[wanted] for part in found.gaps))
    signs = gaps.signs(charge)
    tied = wanted[(signs == 0) & (gaps.roots() < math.inf)]
    confirm(arm, found, [Changeover(charge)], tied.tolist())

    # An action that may leave the state as it is, is repeated until it does not. That keeps the
    # better one, and tightens the bounds: resting for ever has a value with no bend at all.
    (relative,) = found.series
    states = arm.choosing[wanted]
    values = relative.values[states] + relative.carried / (1 - arm.discount)
    is_active = policy[wanted, None]
    tangents = []
    for pairs, regrets in (
        (arm.active[wanted], np.where(is_active, 0, gaps.lines)),
        (arm.passive[wanted], np.where(is_active, -gaps.lines, 0)),
    ):
        staying = arm.moves[pairs[:, None], states[:, None]].toarray()
        tangents.append(values + regrets / (1 - staying))
    sizes = np.abs(relative.values[states]) + np.abs(relative.carried) / (1 - arm.discount)
    doubts = SAFETY * (relative.errors[states] + gaps.doubts / (1 - arm.discount))
    active, passive = tangents
    return _Solved(charge, policy, gaps, signs, active, passive, doubts + _ROUNDING * sizes)


def _next_charge(low: _Solved, high: _Solved) -> float | None:
    """Where to split a range, unless each state has one action that is best throughout it."""
    active_bend, may_be_passive = _bend(low, high, "active", "passive")
    passive_bend, may_be_active = _bend(low, high, "passive", "active")
    changes = low.signs * high.signs < 0
    side = low.signs + high.signs
    # Try Newton's step from either end first, and then the points where the tangents meet.
    for charges, is_needed in (
        (low.gaps.roots(), changes),
        (high.gaps.roots(), changes),
        (active_bend, changes | (may_be_passive & (side <= 0))),
        (passive_bend, changes | (may_be_active & (side >= 0))),
    ):
        is_needed = is_needed & (low.charge < charges) & (charges < high.charge)
        if is_needed.any():
            return float(charges[is_needed.argmax()])
    if changes.any():
        raise too_slow()
    return None


def _bend(low: _Solved, high: _Solved, action: str, other: str) -> tuple[Array, Array]:
    """Where the tangents of `action` meet, and whether it may cost more than the `other` there."""
    doubts = low.doubts + high.doubts
    apart = getattr(low, action) - getattr(high, action)
    is_bent = apart[:, 1] > doubts[:, 1]
    bend = -apart[:, 0] / np.where(is_bent, apart[:, 1], math.nan)
    most = _at(getattr(low, action), bend)

    # At an infinite end, the chord has the slope of the tangent there.
    near, far = (high, low) if math.isinf(low.charge) else (low, high)
    value = _at(getattr(near, other), near.charge)
    if math.isinf(far.charge):
        slope = getattr(far, other)[:, 1]
    else:
        slope = (_at(getattr(far, other), far.charge) - value) / (far.charge - near.charge)
    least = value + slope * (bend - near.charge)
    return bend, most - least > _at(doubts, np.abs(bend))


def _at(lines: Array, charges: Array | float) -> Array:
    return lines[:, 0] + charges * lines[:, 1]


def _changeovers(solved: list[_Solved], row: int) -> list[Changeover]:
    """Between charges with different best actions, there is one at which they tie."""
    strict = [at for at, each in enumerate(solved) if each.signs[row]]
    changes = []
    if strict and solved[strict[0]].signs[row] > 0:
        changes.append(Changeover(-math.inf))
    for before, after in pairwise(strict):
        if solved[before].signs[row] == solved[after].signs[row]:
            continue
        ties = [each.gaps for each in solved[before + 1 : after]]
        crossing = [gaps for gaps in ties if gaps.roots()[row] < math.inf]
        if not crossing:
            raise too_slow()
        changes.append(crossing[-1].changeover(row))
    return changes
