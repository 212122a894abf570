"""The prices of some constraints, by column generation.

Each limited count gets a price, and the priced model is solved like any other. A small linear
program finds the best mix of the policies so far, and its duals are the next prices.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

from mdpbuild._support.progress import track
from mdpbuild._support.text import number
from mdpbuild.errors import InputError, LimitError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label
from mdpbuild.mdp import MDP
from mdpbuild.policies.expectation import count_of, expected_of, is_on_average, optimal_plan
from mdpbuild.policies.rules import Plan
from mdpbuild.pricing.constraints import Constraint
from mdpbuild.solvers.long_run.optimum import from_earlier_policies
from mdpbuild.solvers.stream import last_stage

_MOST_POLICIES = 500
_CLOSE = 1e-11
_NUDGE = 1e-6
_HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Column(NamedTuple):
    """A policy that draws no lots, its cost, and by how much it exceeds each bound."""

    plan: Plan
    cost: float
    excess: Array


class Mix(NamedTuple):
    """The `shares` of some `columns` that cost least, and the price of each constraint."""

    columns: list[Column]
    shares: Array
    prices: Array

    @property
    def cost(self) -> float:
        return float(self.shares @ [each.cost for each in self.columns])


def cost_of(plan: Plan, start: Label) -> float:
    total, average = expected_of(plan, start)
    return plan.mdp.sign * ((average if is_on_average(plan.mdp) else total) or 0.0)


def priced(mdp: MDP, constraints: Sequence[Constraint], prices: Array, own: float = 1) -> MDP:
    """The MDP whose cost is `own` times its own, plus the price of each limited count."""
    weights = {name: own * float(weight) for name, weight in mdp.weights.items()}
    for constraint, price in zip(constraints, prices.tolist(), strict=True):
        weights[constraint.name] += mdp.sign * constraint.sign * price
    return replace(mdp, weights=weights, terminal_values=mdp.terminal_values if own else None)


@from_earlier_policies()
def best_mix(mdp: MDP, start: Label, constraints: Sequence[Constraint]) -> Mix:
    """Where more than one set of prices would do, each is what more slack is worth."""
    search = _Search(mdp, start, constraints)
    room = search.make_feasible()
    mix = search.optimum(room)
    is_tight = mix.shares @ [each.excess for each in mix.columns] > -1e-9 * search.sizes
    if len(mix.columns) > is_tight.sum():
        return mix
    nudges = np.diag(_NUDGE * search.sizes)
    prices = [
        tight and search.optimum(room + nudges[at]).prices[at] for at, tight in enumerate(is_tight)
    ]
    return mix._replace(prices=np.array(prices, float))


class _Search:
    """The policies that have been best at some prices."""

    def __init__(self, mdp: MDP, start: Label, constraints: Sequence[Constraint]) -> None:
        self._mdp, self._start, self._constraints = mdp, start, constraints
        self._bounds = np.array([each.bound for each in constraints])
        self._columns = [self._best_at(0 * self._bounds)]
        self.sizes = np.where(self._bounds, np.abs(self._bounds), np.abs(self._columns[0].excess))
        self.sizes[self.sizes == 0] = 1

    def _best_at(self, prices: Array, own: float = 1) -> Column:
        mdp = priced(self._mdp, self._constraints, prices, own)
        plan = replace(optimal_plan(mdp, partial(last_stage, mdp)), mdp=self._mdp)
        counts = {
            name: count_of(plan, self._start, name) for name in {c.name for c in self._constraints}
        }
        excess = [each.sign * (counts[each.name] - each.bound) for each in self._constraints]
        return Column(plan, cost_of(plan, self._start), np.array(excess))

    def _add_if_better(self, prices: Array, own: float) -> bool:
        """Add the best policy at these prices, unless one that is known does as well."""
        if len(self._columns) > _MOST_POLICIES:
            raise LimitError(
                f"the prices of the constraints did not settle in {_MOST_POLICIES} solves"
            )
        new = self._best_at(prices, own)
        known = min(own * each.cost + prices @ each.excess for each in self._columns)
        size = own * abs(new.cost) + prices @ (np.abs(new.excess) + np.abs(self._bounds))
        is_better = bool(own * new.cost + prices @ new.excess < known - _CLOSE * size)
        self._columns += [new] * is_better
        return is_better

    def make_feasible(self) -> Array:
        """Find policies of which a mix meets the bounds. It gives the room that rounding needs."""
        while True:
            excess, count = self._excess().T / self.sizes[:, None], len(self._columns)
            rows = np.c_[excess, -np.ones(len(excess))]
            found = _solved(np.eye(count + 1)[count], rows, 0 * self.sizes, count)
            if found.x[-1] <= 1e-13 or not self._add_if_better(_duals(found) / self.sizes, own=0):
                break
        if found.x[-1] > 1e-10:
            raise self._cannot_be_met(found.x[:-1] @ self._excess())
        return max(found.x[-1], 0) * self.sizes

    def _cannot_be_met(self, nearest: Array) -> InputError:
        for at, each in enumerate(self._constraints):
            least = self._best_at(np.eye(len(nearest))[at], own=0).excess[at]
            if not each.is_met(best := each.bound + each.sign * least):
                return InputError(
                    f"{each} cannot be met: the best that can is {each.name} = {number(best, 9)}"
                )
        eased = [
            each._replace(bound=each.bound + each.sign * max(more, 0))
            for each, more in zip(self._constraints, nearest, strict=True)
        ]
        return InputError(
            f"{' and '.join(map(str, self._constraints))} cannot be met together. The nearest "
            f"bounds that can are {' and '.join(map(str, eased))}."
        )

    def optimum(self, room: Array) -> Mix:
        """The best mix that exceeds the bounds by the `room` at most."""
        with track("Finding the prices") as advance:
            while True:
                costs = np.array([each.cost for each in self._columns])
                unit = np.median(costs - costs.min()) or np.ptp(costs) or 1
                rows = self._excess().T / self.sizes[:, None]
                found = _solved((costs - costs.min()) / unit, rows, room / self.sizes, len(costs))
                prices = _duals(found) * unit / self.sizes
                advance(1)
                if not self._add_if_better(prices, own=1):
                    used = np.flatnonzero(found.x > 1e-13)
                    return Mix(
                        [self._columns[at] for at in used],
                        found.x[used] / found.x[used].sum(),
                        prices,
                    )

    def _excess(self) -> Array:
        return np.array([each.excess for each in self._columns])


def _solved(costs: Array, rows: Array, room: Array, shares: int) -> Any:
    """The program in which the first so many variables are `shares` that sum to 1."""
    is_share = (np.arange(len(costs)) < shares)[None].astype(float)
    found = linprog(costs, rows, room, is_share, [1], method="highs-ds", options=_HIGHS)
    if not found.success:
        raise LimitError(f"the prices of the constraints could not be found: {found.message}")
    return found


def _duals(found: Any) -> Array:
    return np.maximum(-found.ineqlin.marginals, 0) + 0.0
