"""What a policy is judged on."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp import MDP
from mdpbuild.mdp.starts import Initial, Start, initial_of
from mdpbuild.model import AMOUNT
from mdpbuild.policies.answers import RuleReader
from mdpbuild.policies.expectation import (
    ExpectedReturn,
    count_of,
    counting,
    expected_of,
    optimal_plan,
    reached_chain,
)
from mdpbuild.policies.rules import MatrixFree, Plan
from mdpbuild.pricing.constraints import Constraint, constraints_of
from mdpbuild.problems.building import build_problem
from mdpbuild.problems.family import Family
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import stages

if TYPE_CHECKING:
    from mdpbuild.pricing.mixing import ConstrainedOptimum


class Followed(Protocol):
    """A policy on an instance. Each of these is worked out when it is first read."""

    @property
    def plan(self) -> Plan: ...

    @property
    def expected(self) -> ExpectedReturn: ...

    @property
    def counters(self) -> Mapping[str, float | None]: ...


class Instance:
    """A problem and a state to start from, on which policies are evaluated.

    Its MDP is built once, on first use. A family's own baselines and figures go in a subclass.
    """

    BASELINES: ClassVar[Sequence[str]] = ()
    """The names that `baseline` knows, as an error suggests them."""
    FIGURES: ClassVar[Sequence[str]] = ()
    """The names of the figures that `derived_figures` gives."""

    def __init__(self, problem: Problem, state: object = None) -> None:
        self.starts = [] if state is None else [state]
        self.problem = problem
        self.given_state = state
        self.horizon: Horizon = problem.require_horizon()
        self.solver = "native"
        """The solver of its optimum."""
        self.in_first_box: Callable[[], Instance] | None = None
        """While a box is widened: gives the same instance in the box that the user gave."""
        # A bad constraint, or a state of the wrong form, is refused before anything is built.
        constraints_of(problem)
        if state is not None:
            problem.state(state)

    @classmethod
    def baseline(cls, name: str) -> "tuple[str, Callable[[Any], Plan]] | None":
        """The family's own policy of that name: its usual spelling, and what plans it."""
        return None

    @property
    def usual_policies(self) -> Sequence[str]:
        """The policies to compare if none is named."""
        return ["optimal", "random"]

    @cached_property
    def mdp(self) -> MDP:
        return build_problem(self.problem, self.starts)

    @cached_property
    def initial(self) -> Initial:
        """The states in which a run may start, with their probabilities."""
        mdp = self.mdp
        initial = initial_of(mdp)
        if self.starts:
            initial = Initial([self.problem.position(mdp, self.given_state)])
        for start in initial.positions:
            if mdp.reach is not None and mdp.reach[start] < self.horizon:
                raise InputError(
                    f"from state {label_text(mdp.states[start])} only {mdp.reach[start]} steps "
                    f"were built, so horizon {self.horizon} needs states that were not built. "
                    "Build it with a greater depth."
                )
        return initial

    @property
    def start(self) -> int:
        """The position of the state to start from, or of the first of several."""
        return self.initial.positions[0]

    @property
    def state(self) -> Start:
        """The state to start from, or None if that is drawn from the start distribution."""
        first = self.mdp.states[self.start]
        return None if self.mdp.start_probabilities and not self.starts else first

    @cached_property
    def answers(self) -> RuleReader:
        return RuleReader(self.mdp)

    @property
    def counter_names(self) -> list[str]:
        return [name for name in self.problem.model.weights if name != AMOUNT]

    def table_figures(self) -> tuple[Sequence[str], Sequence[str]]:
        """The figures with which a row of a sweep begins, and the counts with which it ends."""
        counts = self.counter_names
        if self.problem.family.is_file:  # Stored tables have no columns for its other rewards.
            counts = [
                name for name in counts if any(name == each.name for each in self.constraints)
            ]
        return ("value", "average", "gap", "relative_gap"), counts

    def in_box(self, problem: Problem, mdp: MDP) -> "Instance":
        """The same instance on one MDP, which was built from `problem`."""
        instance = type(self)(problem, self.given_state)
        instance.solver = self.solver
        instance.mdp = mdp
        return instance

    def lightened(self) -> "Instance":
        """What a result holds on to, for the figures that it works out later."""
        return self

    @cached_property
    def solved(self) -> Stage:
        return next(stages(self.mdp, [self.horizon], self.solver, early_stop=True))

    @cached_property
    def constraints(self) -> tuple[Constraint, ...]:
        return constraints_of(self.problem)

    @cached_property
    def constrained(self) -> "ConstrainedOptimum":
        from mdpbuild.pricing.mixing import constrained_optimum  # It is slow to import.

        return constrained_optimum(self.mdp, self.state, self.constraints, self.solver)

    @cached_property
    def optimum(self) -> ExpectedReturn:
        if self.constraints:
            return self.reported(self.constrained.expected)
        return self.reported(ExpectedReturn.of(self.solved, self.state))

    @cached_property
    def optimal_plan(self) -> Plan:
        if self.constraints:
            return self.constrained.plan
        return optimal_plan(self.mdp, lambda: self.solved)

    def expected_return(self, plan: Plan) -> ExpectedReturn:
        if self.horizon < math.inf or isinstance(plan.rules[-1], MatrixFree):
            return self.reported(expected_of(plan, self.state))
        return self.reported(ExpectedReturn.of(self.followed_for_ever(plan), self.state))

    def reported(self, expected: ExpectedReturn) -> ExpectedReturn:
        """Those of the two figures by which policies are compared."""
        return expected

    def followed_for_ever(self, plan: Plan) -> Stage:
        """The values of the plan's own chain, on the states that it reaches.

        Waiting for ever is an end of the chain, but earns no terminal value. And whether a goal
        must be reached depends on the signs of all amounts, and not only of the plan's.
        """
        mdp = plan.mdp
        terminal = mdp.terminal_values
        if terminal is not None:
            terminal = np.where(self.answers.ends, terminal, 0)
        goal = mdp.goal
        if goal is not None and (mdp.sign * mdp.pair_costs(mdp.decision.pairs()) < 0).any():
            goal = None
        amended = replace(mdp, terminal_values=terminal, goal=goal)
        chain = reached_chain(replace(plan, mdp=amended), self.state)
        return next(stages(chain, [self.horizon], "native", early_stop=True))

    def chains_of_counts(self, plan: Plan) -> list[Stage]:
        """The plan's chain at an infinite horizon, solved for each named count."""
        mdps = (counting(plan.mdp, {name: 1.0}) for name in self.counter_names)
        return [self.followed_for_ever(replace(plan, mdp=each)) for each in mdps]

    def counters(self, plan: Plan, expected: ExpectedReturn) -> dict[str, float | None]:
        """The total of each named count or, if the plan's `expected` has no total, its average."""
        found: dict[str, float | None] = {}
        for name in self.counter_names:
            counted = replace(plan, mdp=counting(plan.mdp, {name: 1.0}))
            total, average = expected_of(counted, self.state)
            if total is None and average:
                total = math.copysign(math.inf, average)
            found[name] = average if expected.total is None else total
        return found

    def limited_counts(self, plan: Plan) -> list[float]:
        """What the plan makes of the count in each constraint."""
        return [count_of(plan, self.state, each.name) for each in self.constraints]

    def derived_figures(self, followed: Followed) -> dict[str, Any]:
        """The family's further figures for a policy, under the names in `FIGURES`."""
        return {}

    def require_simulable(self, runs: int) -> None:
        """Refuse a simulation before any work is done, where that can be told."""
        from mdpbuild.policies.simulation import run_length

        if self.horizon < math.inf:
            run_length(self.horizon, float(self.problem.model.discount), runs)


def instance_kind(family: Family) -> type[Instance]:
    return family.instance_kind(Instance)


def instance_of(problem: Problem, state: object = None) -> Instance:
    return instance_kind(problem.family)(problem, state)
