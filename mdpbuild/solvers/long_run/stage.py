"""The solution at an infinite horizon, as a stage like any other."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from mdpbuild._support.numerals import Number
from mdpbuild._support.text import number
from mdpbuild.errors import LimitError
from mdpbuild.limits import count
from mdpbuild.matrices.arrays import Array, offsets, spans
from mdpbuild.matrices.labels import Label
from mdpbuild.mdp import MDP
from mdpbuild.mdp.pair_table import PairTable, pair_table
from mdpbuild.mdp.restricting import restricted
from mdpbuild.model import DECISIONS
from mdpbuild.solvers.choices import LOOSE, TIGHT, Choices
from mdpbuild.solvers.long_run import graphs
from mdpbuild.solvers.long_run.process import process_of
from mdpbuild.solvers.stage import Stage, no_total

ACCURACY = 1e-6
"""Relative. No figure is given that is not certified to this."""

_LAST_DIGIT = 2e-15  # Relative. About nine roundings.


@dataclass(frozen=True, eq=False, kw_only=True)
class LongRun(Stage):
    """`reached.values` are totals in the states that have one, and relative values in the others.

    `reached.previous` is the same less a constant, and finite. All are costs.
    """

    with_total: Array
    gain: Array | None
    """The average cost of each state. It is None under a discount."""
    errors: Array
    """A bound on the error of each total or else of each average."""
    bound_relative: Callable[[], Array | float] | None = None
    """Gives a bound on the error of each entry of `reached.previous`, unless that is exact."""
    choose: Callable[[], Array] | None = None
    """Gives the place of an action that attains each state's value. If None, any tied one does."""
    in_floats: MDP | None = None
    """The same MDP in floats, if `mdp` is in fractions."""
    must_arrive: bool = False
    """Whether a policy that may miss the goal has an infinite value."""
    noise: float = 0
    """How far apart two tied actions may seem, beyond their rounding."""
    worse: Array | None = None
    """A mask of the pairs that are infinitely worse than their state's best, if any may be."""

    @cached_property
    def has_total(self) -> Array:
        return self.with_total

    @cached_property
    def relative_errors(self) -> Array | float:
        """A bound on the error of each relative value, less a common constant."""
        return self.bound_relative() if self.bound_relative else 0.0

    @cached_property
    def has_sure_relative_values(self) -> bool:
        """Whether they are accurate beside their span, or else all equal to the last digit."""
        error = 2 * np.max(self.relative_errors)  # A difference has the errors of two values.
        if not error:
            return True
        span = np.ptp(self.reached.previous)
        values = self.reached.values
        size = np.abs(values[np.isfinite(values)]).max(initial=0)
        if self.discount < 1:  # The size of the cost of one time step, not of the total.
            size *= float(1 - self.discount)
        if self.gain is not None:
            size += np.abs(self.gain).max()
        return bool(error <= ACCURACY * span or (error < math.inf and span <= _LAST_DIGIT * size))

    def _require_relative_values(self) -> None:
        if not self.has_sure_relative_values:
            raise LimitError(
                f"the relative values of these {count(len(self.has_total))} states cannot be "
                f"certified to {ACCURACY:g} of their span. Some states take very long to reach the "
                "others, or a common cost is far larger than the differences. Use evaluate for "
                "the average alone, take that cost out of the model, or raise --max-exact-work."
            )

    @cached_property
    def answers(self) -> Array:
        costs = self.reached.values
        if not self.has_total.all():
            self._require_relative_values()
            costs = np.where(self.has_total, costs, costs - costs[self.mdp.starts[0]])
        return 0 + self.mdp.sign * costs  # Adding 0 turns -0.0 into 0.0.

    @cached_property
    def values(self) -> Array:
        if not self.has_total.all():
            raise no_total(self, int(self.has_total.argmin()))
        return self.answers

    def total(self, state: int) -> Number | None:
        if not self.has_total[state]:
            return None
        return 0 + self.mdp.sign * self.reached.values.item(state)

    def reason(self, state: int) -> str | None:
        if self.has_total[state]:
            return None
        if average := self.average(state):
            unit = "per unit of time" if self.mdp.stage_rate else "per time step"
            return f"the long-run average is {number(average, 6)} {unit}, so the total is unbounded"
        return "the expected total goes up and down for ever"

    @cached_property
    def averages(self) -> Array | None:
        return None if self.gain is None else 0 + self.mdp.sign * self.gain * self._stage_rate

    @property
    def _stage_rate(self) -> Number:
        """`gain` is for a stage, and an average in continuous time for a unit of time."""
        rate = self.mdp.stage_rate or 1
        return rate if self.reached.values.dtype == object else float(rate)

    def average(self, state: int) -> Number | None:
        if self.averages is None or abs(self.reached.values[state]) == math.inf:
            return None
        return self.averages.item(state)

    @cached_property
    def relative_values(self) -> Array:
        self._require_relative_values()
        start = self.mdp.starts[0]
        costs = self.reached.previous
        is_infinite = np.abs(self.answers) == math.inf
        return np.where(is_infinite, self.answers, 0 + self.mdp.sign * (costs - costs[start]))

    def bounds(self, state: int) -> tuple[Number, Number]:
        figure = self.total(state) if self.has_total[state] else self.average(state)
        error = self.errors.item(state)
        assert figure is not None
        if not error:
            return figure, figure
        # The subtraction and the addition round, so each end moves outwards by one float.
        return math.nextafter(figure - error, -math.inf), math.nextafter(figure + error, math.inf)

    def optimal_actions_of(self, states: Array) -> list[list[Label]]:
        """The action that attains the value when followed comes first."""
        firsts = [self.mdp.actions[action] for action in self.policy(states).tolist()]
        return [
            [first, *(action for action in optimal if action != first)]
            for first, optimal in zip(firsts, super().optimal_actions_of(states), strict=True)
        ]

    def policy(self, states: Array | None = None) -> Array:
        if self.choose is None:
            return super().policy(states)
        table = pair_table(self.mdp, states)
        return table.action[table.first + _of(self._chosen, states)]

    @cached_property
    def _chosen(self) -> Array:
        assert self.choose
        return self.choose()

    def action_values(self, states: Array) -> tuple[PairTable, Array]:
        """At the average cost this is `cost - average + P h`, so the best is the relative value.

        An action after which the average is worse has an infinite value. Under `per`, the average
        is taken off for as long as the action lasts.
        """
        if not self.has_total.all():
            self._require_relative_values()
        table = pair_table(self.mdp, states)
        costs = table.cost + table.mean(self._after_in_full)
        costs = self._expected(costs, costs[table.first][table.state])
        if self.gain is not None and not self.has_total.all():
            level = self.gain[states] + self.reached.values[self.mdp.starts[0]]
            costs = costs - np.where(self.has_total[states], 0, level)[table.state]
        counters = self.mdp.decision.pairs(states).factor.counters
        if DECISIONS in counters:
            # A uniformised step makes only this fraction of a decision, so it shows only that
            # fraction of the action's loss.
            decisions = counters[DECISIONS]
            least = (self.mdp.sign * self.answers[states])[table.state]
            lasts = (decisions > 0) & (np.abs(least) < math.inf)
            costs[lasts] = least[lasts] + (costs[lasts] - least[lasts]) / decisions[lasts]
        if self.worse is not None and not self.must_arrive:
            costs = np.where(self._is_worse(states), math.inf, costs)
        return table, 0 + self.mdp.sign * costs

    def losses(self, states: Array | slice, pairs: Array) -> Array:
        gaps = self.choices().gaps[pairs]
        return gaps * self.mdp.decision.probability

    def step_from(self, answers: Array) -> Array:
        """One step of the optimality equation from other `answers`, which gives back right ones.

        Only the actions that keep the best average take part, and that average is taken off.
        """
        mdp = self.mdp
        table = pair_table(self.mdp)
        costs = table.cost + table.mean(mdp.after_decision(mdp.sign * answers, self.discount))
        costs = self._expected(costs, costs[table.first][table.state])
        if self.worse is not None and not self.must_arrive:
            costs = np.where(self.worse, math.inf, costs)
        least = np.minimum.reduceat(costs, table.first)
        return mdp.sign * (least if self.gain is None else least - self.gain)

    @cached_property
    def is_unique(self) -> bool:
        """Whether the optimality equations fix the relative values up to one constant.

        They do if the optimal actions can keep the process in just one set of states for ever
        (Schweitzer and Federgruen).
        """
        if self.gain is None:  # A discounted equation has one solution.
            return True
        if (self.gain != self.gain[0]).any() or self.worse is not None:
            return False
        return len(np.unique(self.optimal_end_components[self.optimal_end_components >= 0])) == 1

    @cached_property
    def optimal_end_components(self) -> Array:
        """For each state, the number of a set in which optimal actions can stay for ever, or -1."""
        optimal = self.choices().within(LOOSE)
        mdp = restricted(self.in_floats or self.mdp, optimal)
        layout = process_of(mdp, Fraction(1))[0].layout
        _, component = graphs.end_components(layout, np.ones(len(layout.state), bool))
        return component[: len(mdp.states)]

    def _choices(self, table: PairTable, states: Array | None) -> Choices:
        costs = table.cost + table.mean(self.after)
        if self.worse is not None:
            is_infinite = np.abs(_of(self.reached.values, states)) == math.inf
            costs = np.where(np.repeat(is_infinite, table.counts), 0, costs)
            costs = np.where(self._is_worse(states), math.inf, costs)
        weight = max(1 - self.discount, 0.01) if self.discount < 1 else 1
        terms = partial(_terms, table, self._after_size, self._floor, weight)
        return Choices(
            table, costs, terms, costs.dtype == object, self.mdp.decision.probability > 0
        )

    @cached_property
    def _floor(self) -> float:
        """The least size against which ties are judged. `TIGHT` times it covers the `noise`."""
        average = 0 if self.gain is None else float(np.abs(self.gain).min())
        return average + self.noise / TIGHT

    def _is_worse(self, states: Array | None) -> Array:
        assert self.worse is not None
        if states is None:
            return self.worse
        counts = self.mdp.decision.counts
        return self.worse[spans(offsets(counts)[states], counts[states])]

    @cached_property
    def _after_in_full(self) -> Array:
        return self.mdp.after_decision(self.reached.values, self.discount)


def _of(values: Array, states: Array | None) -> Array:
    return values if states is None else values[states]


def _terms(table: PairTable, after_size: Array, floor: float, weight: Number) -> Array:
    """A loss is suffered at every stage, so under a discount near 1 a tie must be closer."""
    return np.abs(table.cost) + weight * table.mean(after_size) + floor
