"""Following an arm's best policy as the charge for its active action rises.

Under one policy, the advantage of being passive in a state is linear in the charge. So one linear
solve gives the next charge at which a state changes over (Nino-Mora; Gast, Gaujal and Khun).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mdpbuild._support.progress import track
from mdpbuild.errors import InputError, LimitError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp import MDP, decisions_per_stage
from mdpbuild.mdp.graph import closed_classes
from mdpbuild.model import DECISIONS

ACCURACY = 1e-7
"""Relative. A charge that may be off by more is not given."""

_ROUNDING = 4e-16
_SAME = 1e-9
_MOST_UPDATES = 24


class Changeover(NamedTuple):
    """A charge at which a state's best action changes, its error, and the size of its terms."""

    charge: float
    error: float
    terms: float


class Undefined(InputError):
    """The arm has no index by this criterion."""


def advice_for(mdp: MDP) -> str:
    """What to add to the refusal of an arm that has no index by its criterion."""
    if mdp.discount < 1 or decisions_per_stage(mdp) is not None:
        return ""
    return (
        " Give a discount_rate."
        if mdp.stage_rate
        else " Give a discount, such as --discount 0.999."
    )


def changeovers(mdp: MDP, active: int, wanted: Array) -> dict[int, list[Changeover]]:
    """For each `wanted` state, the rising charges at which its best action changes.

    A state that is passive at the lowest charges begins with one of minus infinity.
    """
    arm, found = (
        _Arm(mdp, active),
        {state: list[Changeover]() for state in np.flatnonzero(wanted).tolist()},
    )
    charge, unit = -math.inf, np.abs(arm.costs[arm.costs != 0]).min(initial=math.inf)
    with track("Raising the charge", len(arm.choosing)) as advance:
        for _ in range(20 * len(arm.choosing) + 100):
            try:
                if (step := arm.next_changeover(charge)) is None:
                    return found
                state, change = step
                if change.error > ACCURACY * (abs(change.charge) + unit) and state in found:
                    raise LimitError(
                        f"the index of state {label_text(mdp.states[state])} cannot be told to "
                        f"{ACCURACY:g}, since the arm mixes too slowly. Give a discount, or a "
                        "smaller one."
                    )
                charge = max(charge, change.charge)
                own = found.get(state, [])
                margin = _SAME * abs(charge) + 4 * (change.error + sum(each.error for each in own))
                if own and not charge - own[-1].charge > margin:  # It only ties for a moment.
                    own.pop()
                else:
                    own.append(change._replace(charge=charge))
                arm.switch(state)
            except Undefined:
                if arm.is_active[wanted].any() or (
                    arm.is_active[arm.choosing].any() and wanted[arm.choosing].all()
                ):
                    raise
                return found  # Only the states at the edge of a wide box are left, if any.
            advance(1)
    raise LimitError("the best policy keeps changing as the charge rises, so no index was found")


class _Arm:
    """The values of one policy after another, each as a cost plus the charge times the work.

    Policies differ in one row, so most are solved by updating the factors of an earlier one.
    """

    def __init__(self, mdp: MDP, active: int) -> None:
        flat, pairs, size = mdp.flatten(), mdp.decision.pairs(), len(mdp.states)
        self._mdp, self._discount, self.costs = mdp, float(mdp.discount), flat.cost
        first, self.choosing = pairs.start[:-1], np.flatnonzero(pairs.counts == 2)
        is_second = (pairs.counts == 2) & (pairs.action[first] != active)
        self._active, self._passive = first + is_second, first + (pairs.counts == 2) - is_second
        use = pairs.factor.counters.get(
            DECISIONS, self._discount / float(mdp.stage_rate) if mdp.stage_rate else 1
        )
        self._amounts = np.c_[flat.cost, use * (pairs.action == active)]
        self._moves = self._discount * flat.matrix
        both = self._active[self.choosing], self._passive[self.choosing]
        self._apart = self._moves[both[0]] - self._moves[both[1]]
        self._amounts_apart, self._sizes = (
            self._amounts[both[0]] - self._amounts[both[1]],
            abs(self._apart),
        )
        self.is_active, self._size = np.ones(size, bool), size
        self._level = mdp.starts[0]
        self._columns, self._rows = np.zeros((2, _MOST_UPDATES, size))
        self._factorise()

    @property
    def _pairs(self) -> Array:
        return np.where(self.is_active, self._active, self._passive)

    def _factorise(self) -> None:
        """The unknown of the start stands for a constant that all values share, or the average."""
        moves, self._updates = self._moves[self._pairs], 0
        if self._discount == 1 and closed_classes(moves).max() > 0:
            raise Undefined(
                "at some charges the arm stays in one of several closed classes of states, so the "
                f"average defines no index.{advice_for(self._mdp)}"
            )
        others = sparse.diags_array((np.arange(self._size) != self._level).astype(float))
        places = np.arange(self._size), np.full(self._size, self._level)
        common = sparse.csc_array((np.ones(self._size), places), shape=moves.shape)
        try:
            self._factors = splu(
                sparse.csc_array((sparse.eye_array(self._size) - moves) @ others + common)
            )
        except RuntimeError:
            raise LimitError(
                "the arm mixes too slowly for an index. Give a discount, or a smaller one."
            ) from None

    def _solve(self, right: Array) -> Array:
        found, done = self._factors.solve(right), self._updates
        return found - self._columns[:done].T @ (self._rows[:done] @ found)

    def switch(self, state: int) -> None:
        """Change a state's action. The formula of Sherman and Morrison updates the factors."""
        self.is_active[state] ^= True
        own = slice(*self._apart.indptr[(at := np.searchsorted(self.choosing, state)) : at + 2])
        places, entries = (
            self._apart.indices[own],
            self._apart.data[own] * (-1 if self.is_active[state] else 1),
        )
        entries = entries * (places != self._level)
        column = self._solve((np.arange(self._size) == state).astype(float))
        pivot = 1 + entries @ column[places]
        if (done := self._updates) == _MOST_UPDATES or not 1e-4 < pivot < 1e4:
            self._factorise()
            return
        row = -(self._columns[:done, places] @ entries) @ self._rows[:done]
        row[places] += entries
        self._columns[done], self._rows[done], self._updates = column / pivot, row, done + 1

    def _values(self) -> tuple[Array, Array]:
        """The relative values of the cost and of the work, and an estimate of their errors."""
        pairs = self._pairs
        values = self._solve(self._amounts[pairs])
        common, values[self._level] = values[self._level].copy(), 0
        correction = self._solve(
            self._amounts[pairs] + (self._moves @ values)[pairs] - values - common
        )
        correction[self._level] = 0
        return values + correction, np.abs(correction)

    def next_changeover(self, charge: float) -> tuple[int, Changeover] | None:
        """The state that changes over first from this `charge` on, if any does."""
        values, errors = self._values()
        cost, work = (self._amounts_apart + self._apart @ values).T
        terms = np.abs(self._amounts_apart) + self._sizes @ np.abs(values)
        doubts: Any = _ROUNDING * terms + self._sizes @ errors
        is_active = self.is_active[self.choosing]
        turns = np.where(is_active, work, -work) > 10 * doubts[:, 1]
        if (
            charge == -math.inf
            and (is_wrong := np.where(is_active, -work, work) > 10 * doubts[:, 1]).any()
        ):
            return int(self.choosing[is_wrong.argmax()]), Changeover(-math.inf, 0, 0)
        if not turns.any():
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            charges = np.where(turns, -cost / work, np.inf)
        at = int(charges.argmin())
        size = np.array([1, abs(charges[at])]) / abs(work[at])
        return int(self.choosing[at]), Changeover(
            float(charges[at]) + 0, float(doubts[at] @ size), float(terms[at] @ size)
        )
