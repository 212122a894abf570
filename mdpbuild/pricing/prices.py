"""The prices of some constraints, by column generation.

Each limited count gets a price, and the priced model is solved like any other. A small linear
program finds the best mix of the policies so far, and its duals are the next prices. Every
tolerance is relative to the policies that are compared, so units and penalties do not matter.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mdpbuild._support.progress import track
from mdpbuild._support.text import number
from mdpbuild.errors import InputError, LimitError
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP
from mdpbuild.mdp.starts import Start
from mdpbuild.policies.expectation import chain_of, counting, optimal_plan
from mdpbuild.policies.rules import Plan
from mdpbuild.pricing.constraints import Constraint, Infeasible
from mdpbuild.pricing.ending import cheapest_until_end
from mdpbuild.pricing.figures import cost_of, count_and_gross
from mdpbuild.pricing.master import Master, cheapest_mix
from mdpbuild.solvers.stream import last_stage

_MOST_POLICIES = 500
# These are all relative.
_ROUNDING = 1e-12  # A count this close to its bound is on it.
_CLOSE = 1e-11  # A policy that is better by less is not worth another round.
_NEARLY_MET = 1e-10  # As a bound is that was typed with ten digits.
_NUDGE = 1e-8  # The further slack at which a price is read, where several would do.


class Column(NamedTuple):
    """A deterministic policy, its cost, and by how much it exceeds each bound.

    `sizes` are those of the terms in each excess. Until an end, a column may instead be one step in
    a `loop` of the policy, which has the share of time in each state. A mix may hold any number
    of such steps.
    """

    plan: Plan
    cost: float
    excess: Array
    sizes: Array
    loop: Array | None = None


class Mix(NamedTuple):
    """The `shares` of some `columns` that cost least.

    At the `duals`, no policy is better than those. Where other duals would do too, `prices` has
    what more slack in each constraint alone is worth.
    """

    columns: list[Column]
    shares: Array
    duals: Array
    prices: Array

    @property
    def cost(self) -> float:
        return float(self.shares @ [each.cost for each in self.columns])

    @property
    def excess(self) -> Array:
        return self.shares @ [each.excess for each in self.columns]

    @property
    def sizes(self) -> Array:
        return self.shares @ [each.sizes for each in self.columns]


def priced(mdp: MDP, constraints: Sequence[Constraint], prices: Array, own: float = 1) -> MDP:
    """The MDP whose cost is `own` times its own, plus the price of each limited count."""
    weights = {name: own * float(weight) for name, weight in mdp.weights.items()}
    for constraint, price in zip(constraints, prices.tolist(), strict=True):
        weights[constraint.name] += mdp.sign * constraint.sign * price
    return replace(mdp, weights=weights, terminal_values=mdp.terminal_values if own else None)


def best_mix(mdp: MDP, start: Start, constraints: Sequence[Constraint]) -> Mix:
    search = _Search(mdp, start, constraints)
    search.make_feasible()
    mix = search.optimum()
    # A basic solution that is not degenerate mixes one more policy than it has tight constraints,
    # and has unique duals. Otherwise each price is read with a little more room in its bound.
    is_tight = mix.excess >= -_NEARLY_MET * mix.sizes
    if len(mix.columns) > is_tight.sum():
        return mix
    prices = np.zeros(len(constraints))
    for at in np.flatnonzero(is_tight):
        room = np.zeros(len(constraints))
        room[at] = _NUDGE * mix.sizes[at]
        prices[at] = search.optimum(room).duals[at]
    return mix._replace(prices=prices)


class _Search:
    """The policies that have been best at some prices, the newest first."""

    def __init__(self, mdp: MDP, start: Start, constraints: Sequence[Constraint]) -> None:
        self._mdp = mdp
        self._start = start
        self._constraints = constraints
        self._bounds = np.array([each.bound for each in constraints])
        self._signs = np.array([each.sign for each in constraints])
        self._columns = [self._best_at(np.zeros(len(constraints)))]
        if self._columns[0].loop is not None:  # A mix needs a policy too.
            self._columns.append(self._best_at(np.zeros(len(constraints)), own=0))

    def _best_at(self, prices: Array, own: float = 1) -> Column:
        mdp = priced(self._mdp, self._constraints, prices, own)
        if mdp.must_end is None:
            plan = replace(optimal_plan(mdp, partial(last_stage, mdp)), mdp=self._mdp)
        else:
            rule, _, loop = cheapest_until_end(mdp, self._start)
            plan = Plan(self._mdp, (rule,))
            if loop is not None:
                return self._step_in_loop(plan, loop)
        names = [each.name for each in self._constraints]
        found = {name: count_and_gross(plan, self._start, name) for name in set(names)}
        counts, gross = np.array([found[name] for name in names]).T
        excess = self._signs * (counts - self._bounds)
        sizes = np.maximum(gross, np.abs(self._bounds))
        excess[np.abs(excess) <= _ROUNDING * sizes] = 0
        return Column(plan, cost_of(plan, self._start), excess, sizes)

    def _step_in_loop(self, plan: Plan, loop: Array) -> Column:
        def mean_and_gross(mdp: MDP) -> tuple[float, float]:
            chain = chain_of(replace(plan, mdp=mdp), None)
            amounts = chain.pair_costs(chain.decision.pairs())
            mean = float(loop @ amounts)
            gross = float(loop @ np.abs(amounts))
            return mean if abs(mean) > _ROUNDING * gross else 0.0, gross

        counted = (counting(self._mdp, {each.name: 1.0}) for each in self._constraints)
        counts, sizes = np.array([mean_and_gross(each) for each in counted]).T
        cost, _ = mean_and_gross(self._mdp)
        return Column(plan, cost, self._signs * counts, sizes, loop)

    def _add_if_better(self, mix: Mix, prices: Array, own: float) -> bool:
        """Add the best policy at these prices, unless it is known or the `mix` does as well."""
        if len(self._columns) > _MOST_POLICIES:
            raise LimitError(
                f"the prices of the constraints did not converge in {_MOST_POLICIES} solves"
            )
        new = self._best_at(prices, own)
        saving = own * (mix.cost - new.cost) + prices @ (mix.excess - new.excess)
        noise = _CLOSE * own * abs(new.cost) + _ROUNDING * prices @ new.sizes
        is_known = any(
            each.cost == new.cost
            and np.array_equal(each.excess, new.excess)
            and (each.loop is None) == (new.loop is None)
            for each in self._columns
        )
        if is_known or (saving <= noise and new.loop is None):
            return False
        self._columns.insert(0, new)
        return True

    def _master(self, columns: list[Column], room: Array | float, rounding: float) -> Master:
        """Each column may exceed the bounds by the `room`, and by `rounding` times its size."""
        sizes = np.array([each.sizes for each in columns])
        excess = np.array([each.excess for each in columns]) - room - rounding * sizes
        # Only a count that is 0 has no size at a bound of 0. It meets that bound with equality,
        # and is given a slack too, so that the duals are those of a little more room.
        least = np.where(sizes > 0, sizes, np.inf).min(axis=0)
        weights = np.where(self._bounds, np.abs(self._bounds), np.where(least < np.inf, least, 1))
        excess = np.where(sizes > 0, excess, excess - rounding * weights)
        is_loop = np.array([each.loop is not None for each in columns])
        for at in np.flatnonzero(is_loop):  # The bounds, and so their room, are in the policies.
            excess[at] = columns[at].excess
        return cheapest_mix(np.array([each.cost for each in columns]), excess, weights, is_loop)

    def make_feasible(self) -> None:
        """Find policies of which a mix meets the bounds, or refuse."""
        while (found := self._master(self._columns, 0, _ROUNDING)).shortfall:
            # With `own=0` the model's costs are ignored, and only the violation is minimised.
            mix = _used(self._columns, found)
            if self._add_if_better(mix, found.penalties, own=0):
                continue
            if (mix.excess > _NEARLY_MET * mix.sizes).any():
                raise self._cannot_be_met(mix.excess)
            self._ease(np.maximum(mix.excess, 0))
            return

    def _ease(self, room: Array) -> None:
        self._bounds = self._bounds + self._signs * room
        self._columns = [
            each._replace(excess=each.excess - room) if each.loop is None else each
            for each in self._columns
        ]

    def _cannot_be_met(self, nearest: Array) -> Infeasible:
        by_whom = "" if self._mdp.must_end is None else " by a policy that ends"
        for at, each in enumerate(self._constraints):
            least = self._best_at(np.eye(len(nearest))[at], own=0)
            if least.loop is None and least.excess[at] > _NEARLY_MET * least.sizes[at]:
                best, _ = count_and_gross(least.plan, self._start, each.name)
                return Infeasible(
                    f"{each} cannot be met{by_whom}: the best that can is "
                    f"{each.name} = {number(best, 9)}"
                )
        eased = [
            each._replace(bound=each.bound + each.sign * max(more, 0))
            for each, more in zip(self._constraints, nearest, strict=True)
        ]
        return Infeasible(
            f"{' and '.join(map(str, self._constraints))} cannot be met together{by_whom}. The "
            f"nearest bounds that can are {' and '.join(map(str, eased))}."
        )

    def optimum(self, room: Array | float = 0) -> Mix:
        """The best mix that exceeds the bounds by the `room` at most."""
        with track("Finding the prices") as advance:
            while True:
                found = self._master(self._columns, room, _ROUNDING)
                if found.is_unbounded:
                    raise InputError(
                        "there is no optimum: before it ends, a run can go round a loop that "
                        "improves its total without limit, and no constraint stops that. Limit a "
                        "count of that loop, or give a finite horizon or a discount."
                    )
                mix = _used(self._columns, found)
                advance(1)
                if not self._add_if_better(mix, mix.duals, own=1):
                    break
        # The allowance for rounding has bought a trace of some cheaper policy. Give that back.
        strict = self._master(mix.columns, room, rounding=0)
        if strict.shortfall:
            return mix
        if not np.allclose(strict.prices, mix.duals, rtol=_NUDGE, atol=0):
            strict = strict._replace(prices=mix.duals)  # Those few columns leave the duals open.
        return _used(mix.columns, strict)


def _used(columns: list[Column], found: Master) -> Mix:
    used = np.flatnonzero(found.shares)
    return Mix([columns[at] for at in used], found.shares[used], found.prices, found.prices)
