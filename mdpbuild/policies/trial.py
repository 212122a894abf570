"""One policy on one problem: its figures, its gap to the optimum, and what a cut has changed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import cached_property

from mdpbuild._support.text import number
from mdpbuild.errors import InputError, LimitError, warn
from mdpbuild.limits import current_limits, use_limits
from mdpbuild.matrices.labels import Label
from mdpbuild.policies.expectation import Worth, chain_of
from mdpbuild.policies.naming import Policy
from mdpbuild.policies.problem import Problem
from mdpbuild.policies.results import Evaluation, Simulation
from mdpbuild.policies.rules import Plan
from mdpbuild.widening import FEW_STATES, MARKED, SETTLED, change, is_hopeless

_SAME = 1e-11  # Relative. Two routes to one figure differ by less.
_CLEARLY = 1e-6
_RARE = 1e-6  # A count that a wider box moves by less is of something that hardly happens.


class Trial:
    """Each figure is worked out on first use. `doubts` says why a cut makes them unreliable."""

    def __init__(self, problem: Problem, policy: Policy) -> None:
        self.problem, self.policy, self.doubts = problem, policy, list[str]()
        self._limits = asdict(current_limits())

    @cached_property
    def plan(self) -> Plan:
        return self.policy.plan(self.problem)

    @cached_property
    def worth(self) -> Worth:
        return self.problem.optimum if self.policy.is_optimal else self.problem.worth(self.plan)

    @cached_property
    def counters(self) -> dict[str, float | None]:
        with self._working():
            return (
                self.problem.counters(self.plan, self.worth) if self.problem.counter_names else {}
            )

    @cached_property
    def gap(self) -> float | None:
        if self.policy.is_optimal:
            return 0.0
        try:
            with use_limits(**self._limits):
                return gap_between(self.problem.optimum, self.worth, self.problem.mdp.sign)
        except LimitError as error:
            warn(f"policy {self.policy.name} has no gap, since the optimum is not known: {error}")
            return None

    def stationary(self) -> dict[Label, float]:
        from mdpbuild.solvers.long_run.solving import stationary_shares  # It imports much of scipy.

        with self._working():
            if self.problem.mdp.reach is not None:
                raise InputError(
                    "the model keeps growing, and only what the horizon reaches was built. For the "
                    "long run, cut it with --within."
                )
            shares = stationary_shares(chain_of(self.plan, self.problem.state))
            return dict(zip(self.plan.mdp.states, shares.tolist(), strict=True))

    def evaluation(self, runs: int | None = None, seed: int = 0) -> Evaluation:
        """The result. With `grow`, the trial first moves to a box on which its figure settles."""
        self.problem.start  # noqa: B018  A model that cannot be built is not the policy's fault.
        with self._working():
            if self.problem.grows:
                self._grow()
            problem, worth, box = self.problem, self.worth, self.problem.point.box
            result = Evaluation(
                policy=self.policy.name,
                value=worth.total,
                average=worth.average,
                simulation=self._simulation(runs, seed) if runs else None,
                within=box.to_dict() if box else None,
                wider=self._wider_figure() if box else None,
                **problem.own_figures(lambda: self.plan),
            )
        vars(result)["_trial"] = self
        return result

    def lighten(self) -> None:
        """Let go of what can be built again."""
        if (lighter := self.problem.lightened()) is not self.problem:
            self.counters  # noqa: B018
            self.problem = lighter
            del self.plan

    @contextmanager
    def _working(self) -> Iterator[None]:
        place = f"policy {self.policy.name}: "
        try:
            with use_limits(**self._limits):
                yield
        except InputError as error:
            raise type(error)(place + str(error).removeprefix(place)) from error

    def _simulation(self, runs: int, seed: int) -> Simulation | None:
        """A count that has no finite total has no estimate either."""
        if (found := self.problem.simulate(self.plan, self.worth, runs, seed)) is None:
            return None
        finite = [
            k for k, count in self.counters.items() if count is not None and math.isfinite(count)
        ]
        return replace(found, counters={k: v for k, v in found.counters.items() if k in finite})

    @cached_property
    def _wider(self) -> "Trial":
        return Trial(self.problem.wider, self.policy)

    def _grow(self) -> None:
        """The box has grown until the optimum settled, but another policy may stray further."""
        trial, calm, figures, changes = self, None, [self.worth.figure], list[float]()
        with suppress(LimitError):
            while not is_hopeless(changes, trial.problem.mdp):
                figures.append(trial._wider.worth.figure)
                changes.append(change(*figures[-2:]))
                calm = (calm or trial) if changes[-1] < SETTLED else None
                size, trial = len(trial.problem.mdp.states), trial._wider
                if calm and not size < len(trial.problem.mdp.states) <= FEW_STATES:
                    break
        if calm:
            vars(self).update(vars(calm))
            return
        raise LimitError(
            f"its figure does not settle as the box grows. Up to {trial.problem.point.box} it went "
            f"{', '.join(number(each, 7) for each in figures[-4:])}. The policy may be unstable, "
            "or else need a higher --max-states."
        )

    def _wider_figure(self) -> float | None:
        try:
            wider = self._wider
            pairs = {"it": (self.worth.figure, wider.worth.figure)}
        except InputError as error:
            self.doubts.append(f"nothing shows what the cut has changed. On a wider box, {error}")
            return None
        if not self.policy.is_optimal:
            try:
                optima = self.problem.optimum.figure, wider.problem.optimum.figure
                pairs["the optimum behind its gap"] = optima
            except LimitError as error:
                self.doubts.append(f"nothing shows what the cut has done to its gap: {error}")
        for name, own in self.counters.items():
            other = wider.counters[name]
            if own is not None and other is not None and abs(own - other) > _RARE:
                pairs[f"its count of {name}"] = own, other
        for subject, (own, other) in pairs.items():
            if change(own, other) > MARKED:
                self.doubts.append(
                    f"the cut matters: {subject} has {number(own, 6)}, but {number(other, 6)} on "
                    f"the wider box {wider.problem.point.box}. Widen --within, or use --grow."
                )
                break
        return wider.worth.figure


def gap_between(optimum: Worth, worth: Worth, sign: int) -> float | None:
    """How much worse `worth` is: in total if the optimum has one, and else on average."""
    best, own = (
        (optimum.average, worth.average) if optimum.total is None else (optimum[0], worth[0])
    )
    if own is None and optimum.total is not None and worth.average:
        own = math.copysign(math.inf, worth.average)
    if best is None or own is None or (optimum.total is None and best == own == 0):
        return None
    gap, size = 0.0 if own == best else sign * (own - best), min(abs(own), abs(best))
    if gap < -_CLEARLY * (size + 1e-3):
        warn(
            f"a policy has {number(own)}, which beats the optimum of {number(best)}. Trust neither."
        )
    return gap if gap > _SAME * size else 0.0
