"""One policy on one problem: its figures, its gap to the optimum, and what a cut has changed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import cached_property

import numpy as np

from mdpbuild._support.text import number
from mdpbuild.errors import InputError, LimitError, warn
from mdpbuild.jobs.job import Job
from mdpbuild.limits import current_limits, use_limits
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label
from mdpbuild.policies.expectation import ExpectedReturn, chain_of, is_on_average
from mdpbuild.policies.naming import Policy
from mdpbuild.policies.problem import Problem
from mdpbuild.policies.results import Evaluation, Simulation
from mdpbuild.policies.rounding import rounding_errors
from mdpbuild.policies.rules import Plan
from mdpbuild.pricing.figures import count_and_gross
from mdpbuild.solvers.stage import Stage
from mdpbuild.truncation.boundary import value_after_boundary
from mdpbuild.truncation.boxes import InBox, around
from mdpbuild.truncation.settling import MARKED, SETTLED, Readings, Settling, settle

_SAME = 1e-11  # Relative. Two routes to one figure differ by less.
_CLEARLY = 1e-6
_RARE = 1e-6  # A count that a wider box moves by less is of something that hardly happens.


class Trial:
    """One policy on one problem.

    Each figure is worked out on first use. `doubts` says why a cut makes them unreliable.
    """

    def __init__(self, problem: Problem, policy: Policy) -> None:
        self.problem, self.policy, self.doubts = problem, policy, list[str]()
        self._limits = asdict(current_limits())

    @cached_property
    def plan(self) -> Plan:
        return self.policy.plan(self.problem)

    @cached_property
    def expected(self) -> ExpectedReturn:
        """Under constraints on averages, the average counts even where there is a total."""
        problem = self.problem
        if problem.horizon == math.inf and problem.job.within:
            found = ExpectedReturn.of(self._endless, problem.start)
        else:
            found = (
                problem.optimum if self.policy.is_optimal else problem.expected_return(self.plan)
            )
        is_average = problem.constraints and is_on_average(problem.mdp)
        return found._replace(total=None) if is_average else found

    @cached_property
    def _endless(self) -> Stage:
        problem = self.problem
        return (
            problem.solved
            if self.policy.is_optimal and not problem.constraints
            else problem.followed_for_ever(self.plan)
        )

    @cached_property
    def counters(self) -> dict[str, float | None]:
        with self._working():
            return (
                self.problem.counters(self.plan, self.expected)
                if self.problem.counter_names
                else {}
            )

    @cached_property
    def gap(self) -> float | None:
        if self.policy.is_optimal:
            return 0.0
        if self.feasible is False:
            return None
        try:
            with use_limits(**self._limits):
                best, own = self.problem.optimum, self.expected
                if self.problem.constraints and best == own == (None, 0):
                    return 0.0
                slack = self._rounding_error() if self.problem.constraints else 0.0
        except LimitError as error:
            warn(f"policy {self.policy.name} has no gap, since the optimum is not known: {error}")
            return None
        with self._working():
            return gap_between(best, own, self.problem.mdp.sign, slack)

    def _rounding_error(self) -> float:
        """By how much rounded probabilities may let the policy beat a constrained optimum."""
        problem = self.problem
        charges = np.abs(problem.constrained.prices) * self._count_errors
        return float(charges.sum())

    @cached_property
    def _count_errors(self) -> Array:
        if not self.plan.rounding:
            return np.zeros(len(self.problem.constraints))
        return rounding_errors(self.plan, self.problem.limited_counts)

    @cached_property
    def feasible(self) -> bool | None:
        """Whether it meets all constraints, if there are any."""
        problem = self.problem
        if not problem.constraints or self.policy.is_optimal:
            return bool(problem.constraints) or None
        for constraint, error in zip(problem.constraints, self._count_errors, strict=True):
            count, gross = count_and_gross(self.plan, problem.state, constraint.name)
            if not constraint.is_met(count - constraint.sign * error, gross):
                return False
        return True

    def stationary(self) -> dict[Label, float]:
        from mdpbuild.solvers.long_run.solving import stationary_shares  # It imports much of scipy.

        with self._working():
            if self.problem.mdp.clock:
                raise InputError("a model with a clock ends, so it has no long run")
            if self.problem.mdp.reach is not None:
                raise InputError(
                    "the model keeps growing, and only what the horizon reaches was built. For the "
                    "long run, cut it with --within."
                )
            shares = stationary_shares(chain_of(self.plan, self.problem.state))
            return dict(zip(self.plan.mdp.states, shares.tolist(), strict=True))

    def settled(self) -> "Trial":
        """Under `--grow`, the trial on a box on which this policy's figure settles too.

        The box has grown until the optimum settled, but another policy may stray further.
        """
        self.problem.start  # noqa: B018  A model that cannot be built is not the policy's fault.
        if not self.problem.grows:
            return self
        with self._working():
            result, trials = self._settle(SETTLED, once=False)
            if not result.is_settled:
                raise LimitError(f"its figure {result.why_unsettled('policy')}")
            return trials[result.narrow.job]

    def evaluation(self, runs: int | None = None, seed: int = 0) -> Evaluation:
        problem, box = self.problem, self.problem.job.within
        if box and problem.grows:
            box = around(problem.mdp.states, box)
        with self._working():
            return Evaluation(
                policy=self.policy.name,
                value=self.expected.total,
                average=self.expected.average,
                simulation=self._simulation(runs, seed) if runs else None,
                within=box.to_dict() if box else None,
                wider=self._wider_figure() if box else None,
                feasible=self.feasible,
                **problem.own_figures(lambda: self.plan),
            )._with_trial(self)

    def lighten(self) -> None:
        """Let go of what can be built again."""
        if (lighter := self.problem.lightened()) is not self.problem:
            self.counters  # noqa: B018
            self.problem = lighter
            del self.plan

    @contextmanager
    def _working(self) -> Iterator[None]:
        try:
            with use_limits(**self._limits):
                yield
        except InputError as error:
            raise error.at(f"policy {self.policy.name}") from error

    def _simulation(self, runs: int, seed: int) -> Simulation | None:
        """A count that has no finite total has no estimate either."""
        if (found := self.problem.simulate(self.plan, self.expected, runs, seed)) is None:
            return None
        finite = [
            k for k, count in self.counters.items() if count is not None and math.isfinite(count)
        ]
        return replace(found, counters={k: v for k, v in found.counters.items() if k in finite})

    def _wider_figure(self) -> float | None:
        result, _ = self._settle(MARKED, once=True)
        self.doubts += [*result.warnings()][:1]
        return float(result.after.values[0]) if result.was_widened else None

    def _settle(self, target: float, once: bool) -> tuple[Settling, dict[Job, "Trial"]]:
        """What wider boxes make of the policy, and its trial on each. `once` takes all figures."""
        problem, trials = self.problem, {self.problem.job: self}

        def measure(found: InBox) -> Readings:
            if found.job not in trials:
                trials[found.job] = Trial(problem.in_box(found.job, found.mdp), self.policy)
            return trials[found.job]._readings(self if once else None)

        first = InBox(problem.job, problem.mdp)
        return settle(first, measure, target, problem.starts, once=once), trials

    def _readings(self, first: "Trial | None") -> Readings:
        """Its figure. Beside a `first` trial, the optimum and the counts that this has too."""
        problem, named, after_boundary = self.problem, {"it": self.expected.figure}, 0.0
        if problem.horizon == math.inf and problem.job.within and first is not self:
            after_boundary = value_after_boundary(self._endless, problem.job.within)[problem.start]
        if first and not self.policy.is_optimal:
            try:
                named["the optimum behind its gap"] = problem.optimum.figure
            except LimitError as error:
                named["the optimum behind its gap"] = math.nan
                first.doubts.append(f"nothing shows what the cut has done to its gap: {error}")
        least = [0.0] * len(named) + [_RARE / MARKED] * len(self.counters if first else ())
        for name, count in self.counters.items() if first else ():
            named[f"its count of {name}"] = math.nan if count is None else count
        values = np.array([*named.values()])
        parts = np.append(after_boundary, np.zeros(len(values) - 1))
        return Readings(values, np.fmax(np.abs(values), least), parts, [*named])


def gap_between(
    optimum: ExpectedReturn, expected: ExpectedReturn, sign: int, slack: float = 0
) -> float | None:
    """How much worse `expected` is: in total if the optimum has one, and else on average.

    If it is better by more than rounding and `slack`, one of the two is wrong, and that is refused.
    """
    best, own = (
        (optimum.average, expected.average) if optimum.total is None else (optimum[0], expected[0])
    )
    if own is None and optimum.total is not None and expected.average:
        own = math.copysign(math.inf, expected.average)
    if best is None or own is None or (optimum.total is None and best == own == 0):
        return None
    gap, size = 0.0 if own == best else sign * (own - best), min(abs(own), abs(best))
    if gap < -_CLEARLY * (size + 1e-3) - 2 * slack:
        raise LimitError(
            f"its figure of {number(own)} beats the optimum of {number(best)}, so floats cannot "
            "resolve one of them. Try mdpbuild solve with --solver exact."
        )
    return gap if gap > _SAME * size else 0.0
