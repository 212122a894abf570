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
from mdpbuild.solvers.long_run.optimum import Optimum, optimum_of
from mdpbuild.solvers.long_run.process import Process, sums_of
from mdpbuild.solvers.long_run.shares import class_shares
from mdpbuild.solvers.long_run.totals import Loops, Totals

_SAME = 1e-13  # Relative. In floats, averages that are this close count as equal.
_TIED = 1e-11


class Averages:
    """Each state's `gain` for a step, and its relative value, which is a total if it `has_total`.

    The `ends` stay as they are, and their `terminal` values are paid on arrival. `keeps_gain` marks
    the pairs after which the average is no worse, unless all are such. `rests_on_ties` says whether
    amounts were taken as equal that rounding may only have made look so. `cancelling` is the size
    of what cancels in the loops that a state can come to.
    """

    def __init__(self, process: Process, ends: Array, terminal: Array) -> None:
        self.process, self.layout = process, process.layout
        self.ends, self.terminal = ends, terminal
        self.same = _SAME if process.in_floats else 0
        self.rests_on_ties = False
        self.staying, self.component = graphs.end_components(self.layout, ~ends[self.layout.state])
        self.within = self._within_components()
        self.gain, self.gain_errors, self.keeps_gain = self._best_gains()
        self.values, self.errors, self.policy = self._relative_values()
        if self.keeps_gain is not None and process.in_floats and self.layout.has_choice:
            self._count_what_is_lost()
        self.has_total = self.gain == 0
        if self.has_total.any():
            self.has_total &= ~_oscillating(process.following(self.policy), self.gain)

    def _within_components(self) -> Optimum:
        """The optimum within each component. If it is free at best, the graph shows that."""
        process, layout, staying = self.process, self.layout, self.staying
        has_gains = self._in_component_with(staying & (process.cost < 0))
        costless = staying & (process.cost == 0) & ~has_gains[layout.state]
        free, _ = graphs.end_components(layout, costless)
        is_free = self._in_component_with(free)
        solved = _solved_within(process, staying & ~is_free[layout.state], self.component)
        gaps = np.where(is_free[layout.state], process.cost, solved.gaps)
        gain, is_mixed = (
            solved.gain,
            has_gains & self._in_component_with(staying & (process.cost > 0)),
        )
        if process.in_floats:
            sign = np.where(has_gains, -1, 1) * ((self.component >= 0) & ~is_free & ~is_mixed)
            gain = np.where(gain * sign > 0, gain, np.where(sign, sign * np.spacing(0), gain))
        is_nothing = is_mixed & (np.abs(gain) <= solved.gain_errors)
        self.rests_on_ties |= bool(is_nothing.any()) or not solved.is_sole
        swing = np.abs(solved.values[is_nothing]).max(initial=0)
        self.cancelling = swing * graphs.reaching(layout, is_nothing)
        errors = solved.gain_errors + np.where(is_nothing, np.abs(gain), 0)
        return replace(solved, gain=np.where(is_nothing, 0, gain), gain_errors=errors, gaps=gaps)

    def _in_component_with(self, pairs: Array) -> Array:
        """A mask of the states whose component has one of the staying `pairs`."""
        has_one = np.zeros(len(self.layout) + 1, bool)  # The last entry is for no component.
        has_one[self.component[self.layout.state[pairs]]] = True
        return has_one[self.component]

    def _best_gains(self) -> tuple[Array, Array, Array | None]:
        """The best average of each state, its error, and the pairs that keep it unless all do."""
        process, layout, within = self.process, self.layout, self.within
        lasting = (self.component >= 0) | self.ends
        least = within.gain[lasting].min()
        if graphs.reaching(layout, is_least := lasting & (within.gain == least)).all():
            error = within.gain_errors[is_least].max()
            is_near = lasting & (
                within.gain - within.gain_errors <= least + error + self.same * abs(least)
            )
            error = within.gain_errors[is_near].max()
            self.rests_on_ties |= bool(error and np.ptp(self.component[is_near]))
            return process.zeros(len(layout)) + least, process.zeros(len(layout)) + error, None
        nothing = process.zeros(len(layout.state))
        loops = Loops(self.staying, self.component, within.gain, within.gain_errors)
        is_zero = ~graphs.reaching(layout, (within.gain != 0) | (within.gain_errors != 0))
        costless = replace(process, cost=nothing, doubt=nothing)
        best = Totals(costless, is_zero, process.zeros(len(layout)), loops=loops)
        gain, errors = best.values, best.errors
        if process.in_floats:
            gain = self._with_sure_signs(gain, errors)
        return gain, errors, self._keeping(gain, errors)

    def _with_sure_signs(self, gain: Array, errors: Array) -> Array:
        """Averages of one sign cannot cancel, though they may underflow. Others may seem not to."""
        layout, own = self.layout, self.within.gain
        can_gain = graphs.reaching(layout, own < 0)
        is_mixed = can_gain & graphs.reaching(layout, own > 0)
        lasts_freely = ((self.component >= 0) | self.ends) & (own == 0)
        is_free = layout.states_of(graphs.surely_arriving(layout, lasts_freely)) & ~can_gain
        tiny = np.where(can_gain, -1, 1) * np.spacing(0)
        is_nothing = is_mixed & (np.abs(gain) <= errors)
        self.rests_on_ties |= bool(is_nothing.any())
        return np.where(is_free | is_nothing, 0, np.where(gain == 0, tiny, gain))

    def _keeping(self, gain: Array, errors: Array) -> Array:
        """The pairs after which the average is no worse. Only moves to other components count."""
        layout, matrix = self.layout, self.layout.matrix
        node = np.where(self.component < 0, -1 - np.arange(len(layout)), self.component)
        own = np.repeat(layout.state, layout.widths)
        chances = np.where(node[matrix.indices] != node[own], matrix.data, 0)
        drift = sums_of(matrix, chances * (gain[matrix.indices] - gain[own]))
        if not self.process.in_floats:
            return drift <= 0
        blur = self.same * np.abs(gain) + np.where(gain == 0, 0, errors) + np.spacing(0)
        margin = sums_of(matrix, chances * (blur[matrix.indices] + blur[own]))
        keeps = drift <= np.where(gain[layout.state] == 0, self._cancelling(gain, margin), margin)
        keeps[layout.segments.argmin(drift)] = True
        is_tie = keeps & (margin > 1e-300) & (np.bincount(layout.state[keeps]) > 1)[layout.state]
        self.rests_on_ties |= bool(is_tie.any())
        return keeps

    def _cancelling(self, gain: Array, margin: Array) -> Array:
        """From an average of 0, a pair that can only lead to worse is worse, however rarely."""
        layout = self.layout
        is_worse = graphs.may_enter(layout, gain > 0) & ~graphs.may_enter(layout, gain < 0)
        return np.where(is_worse, -np.inf, margin)

    def _relative_values(self) -> tuple[Array, Array, Array]:
        """The total of `cost - gain`, until the run stays in a component for good."""
        process, layout, within, gain = self.process, self.layout, self.within, self.gain
        margin = self.same * np.abs(gain) + np.where(gain == 0, 0, self.gain_errors)
        is_kept = (self.component >= 0) & (within.gain <= gain + margin)
        cost = process.cost - gain[layout.state]
        doubt = process.doubt + np.where(gain == 0, 0, self.gain_errors)[layout.state]
        doubt = doubt + process.arithmetic.given * process.roundings * np.abs(gain[layout.state])
        if gain.all() and not np.ptp(self.component[is_kept]):
            # Every run ends in the same component, so any constant will do for it.
            rest = Totals(
                replace(process, cost=cost, doubt=doubt), is_kept, within.values, within.errors
            )
            return rest.values, rest.errors, rest.policy(within.policy)

        # Measured from the values within the kept components, their best pairs cost nothing.
        base, matrix = np.where(is_kept, within.values, 0), layout.matrix
        steps = matrix.data * (base[matrix.indices] - np.repeat(base[layout.state], layout.widths))
        sizes = np.where(
            sums_of(matrix, np.abs(steps)), sums_of(matrix, np.abs(steps)) + np.abs(cost), 0
        )
        doubt = doubt + process.arithmetic.given * process.roundings * sizes
        inside = self.staying & is_kept[layout.state]
        cost = np.where(inside, within.gaps, cost + sums_of(matrix, steps))
        staying, component = graphs.end_components(layout, inside & (cost == 0))
        # To stay for ever is worth the base less its long-run mean, of which the largest is best.
        nothing = process.zeros(len(cost))
        has_base = np.isin(component, component[(base != 0) & (component >= 0)])
        means = _solved_within(
            replace(process, cost=-base[layout.state], doubt=nothing),
            staying & has_base[layout.state],
            component,
        )
        stay = np.where(has_base, means.policy, graphs.first_of(layout, staying))
        loops = Loops(staying, component, means.gain, means.gain_errors, stay)
        rest = Totals(
            replace(process, cost=cost, doubt=doubt),
            self.ends,
            self.terminal,
            None,
            self.keeps_gain,
            loops,
        )
        errors = rest.errors + process.arithmetic.given * np.abs(base)
        if (off := np.where(is_kept, within.errors, 0)).any():
            errors = errors + 2 * off.max() * graphs.reaching(layout, off > 0, self.keeps_gain)
        return rest.values + base, errors, rest.policy(layout.first)

    def _count_what_is_lost(self) -> None:
        """A pair may seem to keep the average, and yet lose it if it is taken often enough."""
        chain, nothing = self.process.following(self.policy), np.zeros(len(self.policy))
        lasting = closed_classes(chain.layout.matrix) >= 0
        earned = Totals(replace(chain, cost=nothing, doubt=nothing), lasting, self.within.gain)
        self.gain_errors = np.maximum(self.gain_errors, np.abs(earned.values - self.gain))


def _solved_within(process: Process, pairs: Array, component: Array) -> Optimum:
    """The optimum on the mask `pairs`, of which none leaves its component. All else is 0."""
    layout, size = process.layout, len(process.layout)
    inside, rows = layout.states_of(pairs), np.flatnonzero(pairs)
    whole: dict[str, Any] = {
        name: process.zeros(size) for name in ("values", "errors", "gain", "gain_errors")
    }
    policy, gaps, is_sole = layout.first.copy(), process.zeros(len(pairs)), True
    if pairs.all() and not component.any():
        return optimum_of(replace(process, component=component))
    if len(rows):
        if not pairs.all():
            position = np.where(inside, np.cumsum(inside) - 1, -1)
            process = process.part(rows, position, whole["values"], whole["errors"])
        sets = np.unique(component[inside], return_inverse=True)[1]
        best = optimum_of(replace(process, component=sets))
        for name, figures in whole.items():
            figures[inside] = getattr(best, name)
        policy[inside], gaps[rows], is_sole = rows[best.policy], best.gaps, best.is_sole
    return Optimum(policy=policy, gaps=gaps, is_sole=is_sole, **whole)


def _oscillating(chain: Process, gain: Array) -> Array:
    """A mask of the states from which the expected total goes up and down for ever.

    That happens on a periodic class whose phases have different mean costs.
    """
    matrix, swings = chain.layout.matrix, np.zeros(len(gain), bool)
    classes = closed_classes(matrix)
    recurrent = np.flatnonzero(classes >= 0)
    if not chain.cost[recurrent].any():
        return swings
    roots = recurrent[np.unique(classes[recurrent], return_index=True)[1]]
    periods, phase = graphs.phases(matrix, classes, roots)
    if not (is_periodic := (periods > 1)[classes] & (classes >= 0)).any():
        return swings
    slot = (np.cumsum(periods) - periods)[classes[is_periodic]] + phase[is_periodic]
    numbers = np.where(is_periodic, np.cumsum(periods > 1)[classes] - 1, -1)
    terms = (class_shares(chain, numbers) * (chain.cost - gain))[is_periodic]
    sums, sizes = np.zeros((2, periods.sum()), terms.dtype)
    np.add.at(sums, slot, terms)
    np.add.at(sizes, slot, np.abs(terms))
    swings[is_periodic] = (np.abs(sums) > (_TIED if chain.in_floats else 0) * sizes)[slot]
    return graphs.reaching(chain.layout, swings)
