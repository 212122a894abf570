"""What a policy is judged on: one point of a family, and the state to start from."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.errors import InputError
from mdpbuild.limits import count, current_limits, require_stages
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.mdp import MDP
from mdpbuild.model import AMOUNT
from mdpbuild.points import Point
from mdpbuild.policies.answers import Answers
from mdpbuild.policies.expectation import Worth, chain_of, counting, totals
from mdpbuild.policies.results import Simulation
from mdpbuild.policies.rules import Plan, Recorder, Rule
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import stages


class Problem:
    """Its MDP is built once, on first use.

    A subject's own baselines and figures go in a subclass.
    """

    BASELINES: ClassVar[Sequence[str]] = ()
    """The names that `baseline` knows, as an error suggests them."""

    def __init__(self, point: Point, state: object = None) -> None:
        self._starts = [] if state is None else [state]
        self.point = replace(point, asked=tuple(self._starts)) if point.grow else point
        self.given_state = state
        self.horizon: Horizon = point.require_horizon()
        self.grows = point.grow
        if state is not None:
            point.state(state)  # A state of the wrong form is refused before anything is built.

    @classmethod
    def baseline(cls, name: str) -> "tuple[str, Callable[[Any], Plan]] | None":
        """The subject's own policy of that name: its usual spelling, and what plans it."""
        return None

    @property
    def usual_policies(self) -> Sequence[str]:
        """The policies to compare if none is named. On a cut model, chance may never settle."""
        return ["optimal"] if self.point.within or self.point.grow else ["optimal", "random"]

    @cached_property
    def mdp(self) -> MDP:
        return self.point.open(self._starts)

    @cached_property
    def start(self) -> int:
        """The position of the state to start from."""
        mdp = self.mdp
        start = self.point.position(mdp, self.given_state) if self._starts else mdp.starts[0]
        if mdp.reach is not None and mdp.reach[start] < self.horizon:
            raise InputError(
                f"from state {label_text(mdp.states[start])} only {mdp.reach[start]} stages were "
                f"built, so horizon {self.horizon} would see past them. Build it deeper."
            )
        return start

    @property
    def state(self) -> Label:
        return self.mdp.states[self.start]

    @cached_property
    def answers(self) -> Answers:
        return Answers(self.mdp)

    @property
    def counter_names(self) -> list[str]:
        return [name for name in self.point.model.weights if name != AMOUNT]

    @cached_property
    def wider(self) -> "Problem":
        """The same problem on the wider box."""
        from mdpbuild.widening import wider

        # To grow by a step that is too small would show nothing.
        options: dict[str, Any] = {"shares": (1, 0.5, 0.25)} if self.grows else {}
        found = wider(self.point, self._starts, **options)
        problem = type(self)(found.point, self.given_state)
        problem.mdp, problem.grows = found.mdp, self.grows
        return problem

    def lightened(self) -> "Problem":
        """What a result holds on to, for the figures that it works out later."""
        return self

    @cached_property
    def _solved(self) -> Stage:
        return next(stages(self.mdp, [self.horizon], "native", early_stop=True))

    @cached_property
    def optimum(self) -> Worth:
        return Worth.of(self._solved, self.start)

    @cached_property
    def optimal_plan(self) -> Plan:
        """The first optimal action of every state and stage, up to the early stop."""
        if self.horizon == math.inf:
            return Plan(self.mdp, (Rule(self._solved.policy()),))
        recorder, last = Recorder(self.mdp), int(min(self.horizon, current_limits().max_stages))
        for stage in stages(self.mdp, range(1, last + 1), "native", early_stop=True):
            recorder.add(int(stage.horizon), Rule(stage.policy()))
            if stage.stopped_at:
                break
        else:
            require_stages(self.horizon, f"its decisions do not settle in {count(last)} stages")
        return recorder.plan(self.horizon)

    def worth(self, plan: Plan) -> Worth:
        mdp = plan.mdp
        if self.horizon == math.inf:
            # Waiting for ever is an end of the chain, but earns no terminal value. And whether a
            # goal must be reached depends on the signs of all amounts, and not only of the plan's.
            terminal = mdp.terminal_values
            terminal = None if terminal is None else np.where(self.answers.ends, terminal, 0)
            goal = mdp.goal
            if goal is not None and (mdp.sign * mdp.pair_costs(mdp.decision.pairs()) < 0).any():
                goal = None
            mdp = replace(mdp, terminal_values=terminal, goal=goal)
        return self._expected(replace(plan, mdp=mdp))

    def counters(self, plan: Plan, worth: Worth) -> dict[str, float | None]:
        """The total of each named count or, if the plan's `worth` has no total, its average."""
        found: dict[str, float | None] = {}
        for name in self.counter_names:
            total, average = self._expected(replace(plan, mdp=counting(plan.mdp, {name: 1.0})))
            if total is None and average:
                total = math.copysign(math.inf, average)
            found[name] = average if worth.total is None else total
        return found

    def own_figures(self, plan: Callable[[], Plan]) -> Mapping[str, Any]:
        """The subject's further fields of an `Evaluation`."""
        return {}

    def require_simulable(self, runs: int) -> None:
        """Refuse a simulation before any work is done, where that can be told."""
        from mdpbuild.policies.simulation import run_length

        if self.horizon < math.inf:
            run_length(self.horizon, float(self.point.model.discount), runs)

    def simulate(self, plan: Plan, worth: Worth, runs: int, seed: int) -> Simulation | None:
        from mdpbuild.policies.simulation import simulate

        return simulate(self, plan, worth, runs, seed)

    def _expected(self, plan: Plan) -> Worth:
        if len(plan.rules) == 1:
            chain = chain_of(plan, self.state)
            return Worth.of(
                next(stages(chain, [self.horizon], "native", early_stop=True)), self.start
            )
        (total,) = totals(plan, self.state, [self.horizon])
        return Worth(total, total / self.horizon if plan.mdp.discount == 1 else None)
