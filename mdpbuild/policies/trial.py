"""One policy on one instance: its figures, and its gap to the optimum."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild.errors import InputError, LimitError, warn
from mdpbuild.limits import current_limits, use_limits
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label
from mdpbuild.policies.expectation import (
    ExpectedReturn,
    ends_if_it_must,
    is_on_average,
    reached_chain,
)
from mdpbuild.policies.gaps import Gaps, gaps_between, is_zero
from mdpbuild.policies.instance import Instance
from mdpbuild.policies.naming import Policy
from mdpbuild.policies.results import Simulation
from mdpbuild.policies.rounding import rounding_errors
from mdpbuild.policies.rules import Plan
from mdpbuild.pricing.figures import count_and_gross
from mdpbuild.solvers.stage import Stage
from mdpbuild.truncation.readings import Readings, cancelling_floor

RARE = 1e-6
"""A count below this need only converge beside it. Some count what happens at the edge alone."""


class Trial:
    """One policy on one MDP. Each figure is worked out on first use."""

    def __init__(self, instance: Instance, policy: Policy) -> None:
        self.instance = instance
        self.policy = policy
        self.optimum: Callable[[], tuple[Instance, float]] | None = None
        """For a truncated model: the instance on a box that suits the optimum, and the share by
        which the optimum and this trial's figure together may be off."""
        self.long_run_shares: Callable[[], dict[Label, float]] | None = None
        """For a truncated model: the shares on a box that suits them."""
        self._limits = asdict(current_limits())

    @cached_property
    def plan(self) -> Plan:
        return self.policy.plan(self.instance)

    @cached_property
    def expected(self) -> ExpectedReturn:
        """Under constraints on averages, the average counts even where there is a total."""
        instance = self.instance
        if instance.horizon == math.inf and instance.problem.within:
            found = ExpectedReturn.of(self._endless, instance.state)
        else:
            found = (
                instance.optimum if self.policy.is_optimal else instance.expected_return(self.plan)
            )
        is_average = instance.constraints and is_on_average(instance.mdp)
        return found._replace(total=None) if is_average else found

    @cached_property
    def _endless(self) -> Stage:
        instance = self.instance
        return (
            instance.solved
            if self.policy.is_optimal and not instance.constraints
            else instance.followed_for_ever(self.plan)
        )

    @cached_property
    def counters(self) -> dict[str, float | None]:
        with self.working():
            return (
                self.instance.counters(self.plan, self.expected)
                if self.instance.counter_names
                else {}
            )

    @property
    def gap(self) -> float | None:
        return self._gaps.gap

    @property
    def relative_gap(self) -> float | None:
        return self._gaps.relative

    @cached_property
    def _gaps(self) -> Gaps:
        if self.policy.is_optimal:
            return Gaps(0.0, None if is_zero(self.expected.figure, self.instance) else 0.0)
        if self.feasible is False:
            return Gaps()
        try:
            with use_limits(**self._limits):
                solved, doubt = self.optimum() if self.optimum else (self.instance, 0.0)
                best = solved.optimum
                own = self.expected
                if solved.constraints and best == own == (None, 0):
                    return Gaps(0.0)
                slack = self._rounding_error(solved) if solved.constraints else 0.0
        except LimitError as error:
            warn(f"policy {self.policy.name} has no gap, since the optimum is not known: {error}")
            return Gaps()
        with self.working():
            gaps = gaps_between(best, own, self.instance.mdp.sign, slack, doubt)
        return gaps._replace(relative=None) if is_zero(best.figure, solved) else gaps

    def _rounding_error(self, solved: Instance) -> float:
        """By how much rounded probabilities may let the policy beat a constrained optimum."""
        charges = np.abs(solved.constrained.prices) * self._count_errors
        return float(charges.sum())

    @cached_property
    def _count_errors(self) -> Array:
        if not self.plan.rounding:
            return np.zeros(len(self.instance.constraints))
        return rounding_errors(self.plan, self.instance.limited_counts)

    @cached_property
    def feasible(self) -> bool | None:
        """Whether it meets all constraints, if there are any, and ends if they say that it must."""
        instance = self.instance
        if not instance.constraints:
            return None
        if self.policy.is_optimal:
            return True
        if not ends_if_it_must(self.plan, instance.state):
            return False
        for constraint, error in zip(instance.constraints, self._count_errors, strict=True):
            count, gross = count_and_gross(self.plan, instance.state, constraint.name)
            if not constraint.is_met(count - constraint.sign * error, gross):
                return False
        return True

    def stationary(self) -> dict[Label, float]:
        from mdpbuild.solvers.long_run.solving import stationary_shares  # It imports much of scipy.

        with self.working():
            if self.long_run_shares and not self.instance.mdp.clock:
                return self.long_run_shares()
            if self.instance.mdp.clock:
                raise InputError("a model with a clock ends, so it has no long run")
            if self.instance.mdp.reach is not None:
                raise InputError(
                    "the model keeps growing, and only what the horizon reaches was built. For the "
                    "long run, use --horizon inf."
                )
            chain = reached_chain(self.plan, self.instance.state)
            shares = dict(zip(chain.states, stationary_shares(chain).tolist(), strict=True))
            return dict.fromkeys(self.plan.mdp.states, 0.0) | shares

    def figures(self, runs: int | None, seed: int) -> dict[str, Any]:
        """The fields of an `Evaluation` that are not left until they are read."""
        with self.working():
            return {
                "value": self.expected.total,
                "average": self.expected.average,
                "derived": self.instance.derived_figures(self),
                "simulation": self._simulation(runs, seed) if runs else None,
                "feasible": self.feasible,
            }

    def readings(self, with_counters: bool = True) -> Readings:
        """The figures that must converge as a box grows."""
        with self.working():
            counts = self.counters.values() if with_counters else []
            figures = [self.expected.figure, *self.expected, *counts]
        floors = [cancelling_floor(self.instance.mdp)] * 3 + [RARE] * len(counts)
        counted = self._counted if with_counters else tuple
        is_given = not self.policy.is_optimal
        return Readings(
            np.array(figures, float), np.array(floors), self._followed, counted, is_given
        )

    def _followed(self) -> list[Stage]:
        return [self._endless] if self.instance.horizon == math.inf else []

    def _counted(self) -> list[Stage]:
        return self.instance.chains_of_counts(self.plan)

    def lighten(self) -> None:
        """Let go of what can be built again."""
        if (lighter := self.instance.lightened()) is not self.instance:
            self.counters = self.counters  # They are worked out while the MDP is at hand.
            self.instance = lighter
            del self.plan

    @contextmanager
    def working(self) -> Iterator[None]:
        """Work under the limits of the call that made this trial, and name the policy in errors."""
        place = f"policy {self.policy.name}"
        try:
            with use_limits(**self._limits):
                yield
        except InputError as error:
            if str(error).startswith(f"{place}: "):  # One figure was worked out for another.
                raise
            raise error.at(place) from error

    def _simulation(self, runs: int, seed: int) -> Simulation | None:
        """A count that has no finite total has no estimate either."""
        from mdpbuild.policies.simulation import simulate  # It imports much of scipy.

        instance = self.instance
        found = simulate(instance.problem, instance.state, self.plan, self.expected, runs, seed)
        if found is None:
            return None
        finite = {
            name: found.counters[name]
            for name, count in self.counters.items()
            if name in found.counters and count is not None and math.isfinite(count)
        }
        return replace(found, counters=finite)
