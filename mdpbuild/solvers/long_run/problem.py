"""An MDP made ready for policy iteration, with its ends and its goal."""

from fractions import Fraction

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.ends import ending_at
from mdpbuild.mdp import MDP
from mdpbuild.solvers.long_run import graphs, totals
from mdpbuild.solvers.long_run.chain import PolicyValue
from mdpbuild.solvers.long_run.goals import infinite_states
from mdpbuild.solvers.long_run.policy_iteration import first_of_the_best, optimise
from mdpbuild.solvers.long_run.process import Layout, Process


class Problem:
    """What policy iteration is given: states of infinite value are cut off.

    The `terminal` values of the `ends` are paid on arrival. `floats` is the same problem in floats,
    if this one is in fractions.
    """

    def __init__(
        self,
        mdp: MDP,
        discount: Fraction,
        ends: Array,
        terminal: Array,
        floats: "Problem | None" = None,
    ) -> None:
        self.terminal, self._ends, process = terminal, ends, Process.of(mdp, discount)
        self.must_arrive = (
            mdp.goal is not None and discount == 1 and (mdp.sign * process.cost >= 0).all()
        )
        self.infinite, self._straying = np.zeros(len(ends), bool), np.zeros(len(ends), int)
        if floats:
            self.infinite, self._straying = floats.infinite, floats._straying
        elif self.must_arrive:
            self._ends = np.isin(np.arange(len(ends)), np.asarray(mdp.goal))
            self.infinite, policy = infinite_states(process.layout, self._ends, mdp.maximize)
            self._straying = policy - process.layout.segments.first
        if self.infinite.any():
            process = Process.of(ending_at(mdp, self.infinite), discount)
        layout = process.layout
        self.shape: Layout = floats.shape if floats else layout
        allowed = None
        if self.infinite.any():
            allowed = ~graphs.may_reach(self.shape, self.infinite) | self.infinite[layout.state]
        cost = process.cost
        if terminal.any():
            cost = cost + np.where(ends[layout.state], 0, layout.mean(terminal))
        self.process = process.with_cost(cost, allowed)

    def first_policy(self, guess: Array | None) -> Array:
        """A policy that is greedy for a `guess`, but heads for an end wherever it can."""
        process, layout = self.process, self.process.layout
        cost, discount = process.barring(process.cost), float(process.discount)
        values = np.zeros(len(layout)) if guess is None else guess
        has_ends = discount == 1 and self._ends.any()
        for _ in range(0 if guess is not None or has_ends else 20):
            values = layout.segments.least(cost + discount * layout.mean(values))
        policy = layout.segments.argmin(cost + discount * layout.mean(values))
        return (
            graphs.heading_for(layout, np.isfinite(cost), self._ends, policy)
            if has_ends
            else policy
        )

    def solve(self, policy: Array) -> PolicyValue:
        value = optimise(self.process, policy)
        if self.process.discount < 1 or self.must_arrive:
            return value
        return totals.best_total(self.process, value, self.shape)

    def chosen(self, value: PolicyValue) -> Array:
        """For each state, the place among its actions of the one to take."""
        policy = first_of_the_best(self.process, value)
        if self.process.discount == 1 and not value.gain.all():
            policy = totals.arriving_alike(value, policy)
        return np.where(self.infinite, self._straying, policy - self.shape.segments.first)
