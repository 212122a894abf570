"""The least average cost of any process, and relative values that solve the optimality equations.

A run ends up in an end component: a set of states in which it can stay. So the best average within
each is found first. Which one to stay in is then a total, and so are the relative values on the
way. Where the average is 0 those are the expected totals, and the best of them is taken.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp.graph import closed_classes
from mdpbuild.solvers.long_run import graphs
from mdpbuild.solvers.long_run.certifying import Optimum
from mdpbuild.solvers.long_run.optimum import optimum_of
from mdpbuild.solvers.long_run.periodicity import oscillating
from mdpbuild.solvers.long_run.process import Process, sums_of
from mdpbuild.solvers.long_run.totals import Loops, Totals

_SAME = 1e-13  # Relative. In floats, averages that are this close count as equal.
_SMALLEST = np.spacing(0)  # It stands for an average that has underflowed, and so is not 0.


class Averages:
    """Each state's `gain` for a step, and its relative value, which is a total if it `has_total`.

    The `ends` stay as they are, and their `terminal` values are paid on arrival. `keeps_gain` marks
    the pairs after which the average is no worse, unless all are such. `rests_on_ties` says whether
    amounts were taken as equal that rounding may only have made look so. `cancelling` is the size
    of what cancels in the loops that a state can come to.
    """

    def __init__(self, process: Process, ends: Array, terminal: Array) -> None:
        self.process = process
        self.layout = process.layout
        self.ends = ends
        self.terminal = terminal
        self.tolerance = _SAME if process.in_floats else 0
        self.rests_on_ties = False
        # Each of these steps reads the results of those before it.
        self.staying, self.component = graphs.end_components(self.layout, ~ends[self.layout.state])
        self.within = self._within_components()
        self.gain, self.gain_errors, self.keeps_gain = self._best_gains()
        self.values, self.errors, self.policy = self._relative_values()
        if self.keeps_gain is not None and process.in_floats and self.layout.has_choice:
            self._cover_the_policy_loss()
        self.has_total = self.gain == 0
        if self.has_total.any():
            self.has_total &= ~oscillating(process.following(self.policy), self.gain)

    def _within_components(self) -> Optimum:
        """The optimum within each component, for a run that never leaves it.

        Whether an average is 0 decides whether there is a total. So the graph decides that
        wherever it can, and the numbers only where costs and rewards may cancel.
        """
        process = self.process
        layout = self.layout
        staying = self.staying
        has_rewards = self._in_component_with(staying & (process.cost < 0))
        has_costs = self._in_component_with(staying & (process.cost > 0))
        is_mixed = has_rewards & has_costs
        # Without rewards, the best average is 0 just if pairs that cost nothing can go on for ever.
        costless = staying & (process.cost == 0) & ~has_rewards[layout.state]
        free, _ = graphs.end_components(layout, costless)
        is_free = self._in_component_with(free)

        solved = _solved_within(process, staying & ~is_free[layout.state], self.component)
        gaps = np.where(is_free[layout.state], process.cost, solved.gaps)
        gain = solved.gain
        if process.in_floats:
            # Where all amounts have one sign, so has the average, even if it has underflowed.
            has_sure_sign = (self.component >= 0) & ~is_free & ~is_mixed
            sign = np.where(has_rewards, -1, 1) * has_sure_sign
            gain = np.where(gain * sign > 0, gain, np.where(sign, sign * _SMALLEST, gain))
        seems_zero = is_mixed & (np.abs(gain) <= solved.gain_errors)
        self.rests_on_ties |= bool(seems_zero.any()) or not solved.holds_despite_ties
        largest_value = np.abs(solved.values[seems_zero]).max(initial=0)
        self.cancelling = largest_value * graphs.reaching(layout, seems_zero)
        errors = solved.gain_errors + np.where(seems_zero, np.abs(gain), 0)
        return replace(solved, gain=np.where(seems_zero, 0, gain), gain_errors=errors, gaps=gaps)

    def _in_component_with(self, pairs: Array) -> Array:
        """A mask of the states whose component has one of the staying `pairs`."""
        has_one = np.zeros(len(self.layout) + 1, bool)  # The last entry is for no component.
        has_one[self.component[self.layout.state[pairs]]] = True
        return has_one[self.component]

    def _best_gains(self) -> tuple[Array, Array, Array | None]:
        """The best average of each state, its error, and the pairs that keep it unless all do."""
        process = self.process
        layout = self.layout
        within = self.within
        can_stay = (self.component >= 0) | self.ends
        least = within.gain[can_stay].min()
        is_least = can_stay & (within.gain == least)
        if graphs.reaching(layout, is_least).all():
            # All states have the least gain. Any component within its error may be the true best.
            highest = least + within.gain_errors[is_least].max() + self.tolerance * abs(least)
            is_near = can_stay & (within.gain - within.gain_errors <= highest)
            error = within.gain_errors[is_near].max()
            self.rests_on_ties |= bool(error and np.ptp(self.component[is_near]))
            return process.zeros(len(layout)) + least, process.zeros(len(layout)) + error, None

        # A total in which moves are free, and to stay in a component for good costs its gain.
        zeros = process.zeros(len(layout.state))
        loops = Loops(self.staying, self.component, within.gain, within.gain_errors)
        is_zero = ~graphs.reaching(layout, (within.gain != 0) | (within.gain_errors != 0))
        costless = replace(process, cost=zeros, cost_errors=zeros)
        best = Totals(costless, is_zero, process.zeros(len(layout)), loops=loops)
        gain = best.values
        if process.in_floats:
            gain = self._with_sure_signs(gain, best.errors)
        return gain, best.errors, self._pairs_keeping(gain, best.errors)

    def _with_sure_signs(self, gain: Array, errors: Array) -> Array:
        """Averages of one sign cannot cancel, though they may underflow. Others may seem not to."""
        layout = self.layout
        own = self.within.gain
        may_earn = graphs.reaching(layout, own < 0)
        is_mixed = may_earn & graphs.reaching(layout, own > 0)
        stays_freely = ((self.component >= 0) | self.ends) & (own == 0)
        is_free = layout.states_of(graphs.surely_arriving(layout, stays_freely)) & ~may_earn
        underflowed = np.where(may_earn, -1, 1) * _SMALLEST
        seems_zero = is_mixed & (np.abs(gain) <= errors)
        self.rests_on_ties |= bool(seems_zero.any())
        return np.where(is_free | seems_zero, 0, np.where(gain == 0, underflowed, gain))

    def _pairs_keeping(self, gain: Array, errors: Array) -> Array:
        """The pairs with `P g = g`, the first of the multichain optimality equations.

        The gain is constant within a component, so only moves that leave one are summed. A rare
        move then counts in full, and is not lost in the rounding of the likely ones.
        """
        layout = self.layout
        matrix = layout.matrix
        node = np.where(self.component < 0, -1 - np.arange(len(layout)), self.component)
        source = np.repeat(layout.state, layout.widths)
        chances = np.where(node[matrix.indices] != node[source], matrix.data, 0)
        drift = sums_of(matrix, chances * (gain[matrix.indices] - gain[source]))
        if not self.process.in_floats:
            return drift <= 0
        uncertainty = self.tolerance * np.abs(gain) + np.where(gain == 0, 0, errors) + _SMALLEST
        margin = sums_of(matrix, chances * (uncertainty[matrix.indices] + uncertainty[source]))
        # From an average of 0, a pair that can only lead to worse is worse, however rarely.
        only_worsens = graphs.may_enter(layout, gain > 0) & ~graphs.may_enter(layout, gain < 0)
        keeps = drift <= np.where((gain[layout.state] == 0) & only_worsens, -np.inf, margin)
        keeps[layout.segments.argmin(drift)] = True  # Each state needs a pair.
        has_several = np.bincount(layout.state[keeps]) > 1
        is_tie = keeps & (margin > 1e-300) & has_several[layout.state]
        self.rests_on_ties |= bool(is_tie.any())
        return keeps

    def _relative_values(self) -> tuple[Array, Array, Array]:
        """The total of `cost - gain` until the run stays for good, its errors, and a policy."""
        process = self.process
        within = self.within
        gain = self.gain
        state = self.layout.state
        gain_errors = np.where(gain == 0, 0, self.gain_errors)
        margin = self.tolerance * np.abs(gain) + gain_errors
        # The components that are worth staying in, since no better one is in reach.
        is_final = (self.component >= 0) & (within.gain <= gain + margin)
        cost_errors = process.cost_errors + gain_errors[state]
        rounding = process.arithmetic.given * process.roundings * np.abs(gain[state])
        net = replace(process, cost=process.cost - gain[state], cost_errors=cost_errors + rounding)
        if gain.all() and not np.ptp(self.component[is_final]):
            # Every run ends in the same component, so any constant will do for it.
            rest = Totals(net, is_final, within.values, within.errors)
            return rest.values, rest.errors, rest.policy(within.policy)
        return self._bias(net, is_final)

    def _bias(self, net: Process, is_final: Array) -> tuple[Array, Array, Array]:
        """The same where the constant of each component matters. `net` costs `cost - gain`.

        Adding `P base - base` to each cost lowers every total by `base`. With the relative values
        within the final components as the base, their best pairs cost nothing, and so form loops.
        """
        layout = self.layout
        matrix = layout.matrix
        within = self.within
        base = np.where(is_final, within.values, 0)
        steps = matrix.data * (base[matrix.indices] - np.repeat(base[layout.state], layout.widths))
        step_sizes = sums_of(matrix, np.abs(steps))
        sizes = np.where(step_sizes, step_sizes + np.abs(net.cost), 0)
        cost_errors = net.cost_errors + net.arithmetic.given * net.roundings * sizes
        inside = self.staying & is_final[layout.state]
        cost = np.where(inside, within.gaps, net.cost + sums_of(matrix, steps))
        staying, component = graphs.end_components(layout, inside & (cost == 0))

        # To stay for ever is worth the base less its long-run mean, of which the largest is best.
        has_base = np.isin(component, component[(base != 0) & (component >= 0)])
        paying_base = replace(net, cost=-base[layout.state], cost_errors=net.zeros(len(cost)))
        means = _solved_within(paying_base, staying & has_base[layout.state], component)
        stay = np.where(has_base, means.policy, graphs.first_of(layout, staying))
        rest = Totals(
            replace(net, cost=cost, cost_errors=cost_errors),
            self.ends,
            self.terminal,
            allowed=self.keeps_gain,
            loops=Loops(staying, component, means.gain, means.gain_errors, stay),
        )

        errors = rest.errors + net.arithmetic.given * np.abs(base)
        base_errors = np.where(is_final, within.errors, 0)
        if base_errors.any():  # They count twice: in the base, and in its mean.
            is_affected = graphs.reaching(layout, base_errors > 0, self.keeps_gain)
            errors = errors + 2 * base_errors.max() * is_affected
        return rest.values + base, errors, rest.policy(layout.first)

    def _cover_the_policy_loss(self) -> None:
        """Widen the errors of the gains to cover what the policy really earns.

        A pair may seem to keep the average, and yet lose it if it is taken often enough.
        """
        chain = self.process.following(self.policy)
        zeros = np.zeros(len(self.policy))
        is_recurrent = closed_classes(chain.layout.matrix) >= 0
        costless = replace(chain, cost=zeros, cost_errors=zeros)
        earned = Totals(costless, is_recurrent, self.within.gain)
        self.gain_errors = np.maximum(self.gain_errors, np.abs(earned.values - self.gain))


def _solved_within(process: Process, pairs: Array, component: Array) -> Optimum:
    """The optimum on the mask `pairs`, of which none leaves its component. All else is 0."""
    if pairs.all() and not component.any():
        return optimum_of(replace(process, component=component))
    layout = process.layout
    whole: dict[str, Any] = {
        name: process.zeros(len(layout)) for name in ("values", "errors", "gain", "gain_errors")
    }
    policy = layout.first.copy()
    gaps = process.zeros(len(pairs))
    rows = np.flatnonzero(pairs)
    if not len(rows):
        return Optimum(policy=policy, gaps=gaps, **whole)

    inside = layout.states_of(pairs)
    if not pairs.all():
        position = np.where(inside, np.cumsum(inside) - 1, -1)
        process = process.part(rows, position, whole["values"], whole["errors"])
    sets = np.unique(component[inside], return_inverse=True)[1]
    best = optimum_of(replace(process, component=sets))
    for name, figures in whole.items():
        figures[inside] = getattr(best, name)
    policy[inside] = rows[best.policy]
    gaps[rows] = best.gaps
    return Optimum(policy=policy, gaps=gaps, holds_despite_ties=best.holds_despite_ties, **whole)
