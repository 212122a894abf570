"""What `solve_constrained` returns."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np

from mdpbuild._support.numerals import Horizon, json_horizon, to_horizon
from mdpbuild.errors import InputError, unwarned
from mdpbuild.matrices.labels import Label, label_text, shown_json
from mdpbuild.mdp.starts import NO_ONE_START
from mdpbuild.policies.evaluation import Evaluator, may_be_due_to_truncation
from mdpbuild.policies.expectation import count_of
from mdpbuild.policies.instance import Instance
from mdpbuild.policies.trial import RARE
from mdpbuild.pricing.prices import priced
from mdpbuild.problems.problem import Problem
from mdpbuild.showing.table import Spelling, as_it_is, as_text, to_columns, write_csv
from mdpbuild.solvers.stage import Stage
from mdpbuild.truncation.as_cut import one_wider_box
from mdpbuild.truncation.boxes import holding
from mdpbuild.truncation.builds import Builds, Built
from mdpbuild.truncation.converging import Convergence, converge
from mdpbuild.truncation.facts import converged_facts, truncation_of
from mdpbuild.truncation.optimum import OptimalFigures, grown
from mdpbuild.truncation.readings import Readings, cancelling_floor, rounded, rounded_beside


class ConstrainedSolution:
    """The best policy under constraints, and its performance from the start.

    Attributes
    ----------
    value, average
        As in an `Evaluation`.
    counters
        The total of each named count or, where there is no `value`, its average.
    prices
        The Lagrange multiplier of each constrained count: the gain from relaxing its bound by one
        unit.
    """

    def __init__(self, problem: Problem, state: object, solver: str) -> None:
        if state is None:  # Under constraints, each initial state has its own best policy.
            problem.require_one_start()
        problem = grown(problem, [] if state is None else [state]) if problem.as_cut else problem
        self._evaluator = evaluator = Evaluator(problem, state, solver, Instance)
        self._builds = Builds(problem, evaluator.instance.starts, reports_box=True)
        self._convergence = found = self._converged()
        self._built = self._with_converged_policy(found)
        self._instance = instance = evaluator.on(self._built)
        self._optimum = optimum = instance.constrained
        self.value, self.average = (rounded(each, found.digits) for each in optimum.expected)
        self.counters = _counts(instance)
        if not found.is_exact:
            earlier = _counts(evaluator.on(found.narrow))
            for name, count in self.counters.items():
                self.counters[name] = rounded_beside(count, earlier[name], found.digits) or 0.0
        self._prices = [rounded(each, found.digits) or 0.0 for each in optimum.prices]
        self.prices = dict.fromkeys((each.name for each in optimum.constraints), 0.0)
        for constraint, price in zip(optimum.constraints, self._prices, strict=True):
            self.prices[constraint.name] += price

    def __repr__(self) -> str:
        return (
            f"ConstrainedSolution(value={self.value}, average={self.average}, prices={self.prices})"
        )

    def _converged(self) -> Convergence:
        """Widen the box, if there is one, until the optimum, its counts and prices converge."""
        evaluator = self._evaluator

        def measure(built: Built) -> Readings:
            instance = evaluator.on(built)
            figure = instance.constrained.expected.figure
            counts = [*_counts(instance).values()]
            # A price matters by what it makes of its count.
            charges = np.multiply(instance.constrained.prices, instance.constrained.counts)
            floor = cancelling_floor(built.mdp)
            floors = [floor, *[RARE] * len(counts), *[floor + abs(figure)] * len(charges)]
            values = np.array([figure, *counts, *charges])
            counted = partial(instance.chains_of_counts, instance.constrained.plan)
            return Readings(values, np.array(floors), partial(_followed, instance), counted)

        found = converge(
            evaluator.builds, measure, "constrained", may_pass=may_be_due_to_truncation
        )
        return found.require(f"{evaluator.builds.problem.family.name}: the constrained optimum")

    def _with_converged_policy(self, found: Convergence) -> Built:
        """A truncation whose policy is right in every reported state, however rarely it is met.

        That policy is optimal for the model in which each count has its price, so the answers of
        that model must converge in those states.
        """
        if self._evaluator.builds.whole:
            return found.wide
        optimum = self._evaluator.on(found.wide).constrained
        figures = OptimalFigures([found.wide.problem.require_horizon()], is_rough=True)

        def measure(built: Built) -> Readings:
            return figures(
                replace(built, mdp=priced(built.mdp, optimum.constraints, optimum.duals))
            )

        self._builds.whole = None
        policy = converge(self._builds, measure, "priced").require("the constrained policy")
        assert policy.wide.problem.within and found.wide.problem.within
        return self._builds.within(holding(policy.wide.problem.within, found.wide.problem.within))

    @property
    def _reported(self) -> list[int]:
        """The positions of the states whose actions are those of the model as it was written."""
        if self._evaluator.builds.whole:
            return list(range(self._built.size))
        return sorted(self._built.asked.tolist())

    def probabilities(
        self, state: object = None, horizon: Horizon | None = None
    ) -> dict[Label, float]:
        """The probability with which the policy takes each action.

        The defaults are those of the start.
        """
        instance = self._instance
        problem = instance.problem
        if state is None and instance.state is None:
            raise InputError(NO_ONE_START)
        position = instance.start if state is None else problem.position(instance.mdp, state)
        label = instance.mdp.states[position]
        if not self._evaluator.builds.whole and position not in self._built.asked:
            raise InputError(
                f"state {label_text(label)} lies outside the box {self._builds.box}, in which the "
                "policy has converged. Give a box that holds it with `within`."
            )
        longest = problem.horizon_from(label)
        horizon = longest if horizon is None else to_horizon(horizon)
        if horizon > longest or (horizon < longest and (problem.countdown or longest == math.inf)):
            raise InputError(
                f"state {label_text(label)} is not solved at horizon {horizon}, but at {longest}"
            )
        return self._chances(position, horizon)

    def _chances(self, position: int, horizon: Horizon) -> dict[Label, float]:
        chances = self._optimum.probabilities(position, horizon).items()
        return {action: rounded(each, self._convergence.digits) or 0 for action, each in chances}

    def to_dict(self) -> dict[str, Any]:
        """What `mdpbuild solve --subject-to ... --json` prints."""
        instance = self._instance
        mdp = instance.mdp
        first = {} if instance.state is None else self._chances(instance.start, instance.horizon)
        result = {
            "state": instance.state,
            "value": self.value,
            "average": self.average,
            "action": max(first, key=first.__getitem__, default=None),
            "optimal_actions": [*first],
        }
        reported = set(self._reported)
        report = {
            "solver": instance.solver,
            "state_count": len(mdp.states),
            "horizon": json_horizon(instance.horizon),
            "truncation": truncation_of(self._built),
            "objective": "maximize" if mdp.maximize else "minimize",
            "discount": float(mdp.discount),
            "results": [result],
            "constraints": [
                {
                    "name": each.name,
                    "bound": each.bound,
                    "value": self.counters[each.name],
                    "price": price,
                }
                for each, price in zip(self._optimum.constraints, self._prices, strict=True)
            ],
            "randomised": [
                {
                    "state": mdp.states[position],
                    "horizon": json_horizon(left),
                    "probabilities": self._chances(position, left),
                }
                for position, left in self._optimum.randomising_states()
                if position in reported
            ],
        }
        if not self._evaluator.builds.whole:
            report |= converged_facts(self._builds, self._convergence)
            report["wider_box"] = self._built.box.to_dict()
        elif instance.problem.within:
            report["within"] = instance.problem.within.to_dict()
            result["wider"] = self._one_wider_box()
        return dict(shown_json(report))

    def _one_wider_box(self) -> float | None:
        try:
            with unwarned():
                wider, _ = one_wider_box(self._evaluator.builds)
                return self._evaluator.on(wider).optimum.figure if wider else None
        except InputError:
            return None

    def table(self) -> dict[str, list[Any]]:
        """The columns of `--table`: a row for each action that may be taken, with its chance."""
        return to_columns(self._header, self._rows(as_it_is))

    def write_table(self, stream: IO[str]) -> None:
        """Write `table` as CSV, which `evaluate` and `check` read back."""
        write_csv(stream, self._header, self._rows(as_text))

    @property
    def _header(self) -> list[str]:
        return [*self._instance.mdp.states.columns, "horizon", "action", "probability"]

    def _rows(self, spelling: Spelling) -> Iterator[list[Any]]:
        states = self._instance.mdp.states
        problem = self._instance.problem
        for position in self._reported:
            state = states[position]
            cells = [*map(spelling, states.cells(state) if states.variables else [state])]
            last = problem.horizon_from(state)
            for horizon in (
                [last] if problem.countdown or last == math.inf else range(1, int(last) + 1)
            ):
                for action, chance in self._chances(position, horizon or 1).items():
                    yield [*cells, horizon, spelling(action), chance]


def _counts(instance: Instance) -> dict[str, float]:
    plan = instance.constrained.plan
    return {name: count_of(plan, instance.state, name) for name in instance.counter_names}


def _followed(instance: Instance) -> list[Stage]:
    if instance.horizon < math.inf:
        return []
    return [instance.followed_for_ever(instance.constrained.plan)]
