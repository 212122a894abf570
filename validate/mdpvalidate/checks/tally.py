"""Counting one check's cases across scenarios and horizons, and keeping the smallest failure."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild._support.text import plural
from mdpbuild.matrices.arrays import Array
from mdpbuild.offloading.scenario import Scenario, State
from mdpvalidate.report.results import CheckResult, Counterexample


@dataclass(frozen=True, eq=False)
class Cases:
    """A batch of a check's cases, of which a mask says which `failed`.

    `states(cases)` gives the state of each of some cases, and `explain(case)` gives what was
    expected, what was got, and a note. `errors` is how far off each case is.
    """

    failed: Array
    states: Callable[[Array], Array] | None
    explain: Callable[[int], tuple[Any, Any, str]]
    errors: Array | None = None

    @staticmethod
    def one(failed: bool, state: State, explanation: tuple[Any, Any, str]) -> "Cases":
        return Cases(np.array([failed]), lambda _: np.array([state]), lambda _: explanation)

    @cached_property
    def worst(self) -> float:
        if self.errors is None:
            return 0.0
        errors = np.asarray(self.errors, float)
        return float(errors.max(initial=0, where=np.isfinite(errors)))


class Tally:
    def __init__(self, name: str, unit: str, why_empty: str) -> None:
        self._name, self._unit, self.why_empty = name, unit, why_empty
        self._cases, self._failures, self._worst = 0, 0, 0.0
        self._horizons: set[int] = set()
        self.smallest: Counterexample | None = None

    def add(self, scenario: Scenario, horizon: int | None, cases: Cases) -> None:
        if not len(cases.failed):
            return
        self._cases += len(cases.failed)
        self._worst = max(self._worst, cases.worst)
        if horizon is not None:
            self._horizons.add(horizon)
        failed = np.flatnonzero(cases.failed)
        self._failures += len(failed)
        if not len(failed):
            return
        first, state = 0, None
        if cases.states:
            states = cases.states(failed)
            first = int(states.sum(axis=1).argmin())
            state = tuple(states[first].tolist())
        found = Counterexample(scenario, state, horizon, *cases.explain(int(failed[first])))
        self.smallest = min(self.smallest or found, found, key=size_of)

    def result(self) -> CheckResult:
        if not self._cases:
            return CheckResult(self._name, "skip", 0, 0, 0.0, "nothing", reason=self.why_empty)
        coverage = self._unit
        if len(self._horizons) == 1:
            coverage += f" at horizon {min(self._horizons):,}"
        elif self._horizons:
            span = f"{min(self._horizons):,} to {max(self._horizons):,}"
            coverage += f" at {plural(len(self._horizons), 'horizon')}, {span}"
        status = "fail" if self._failures else "pass"
        return CheckResult(
            self._name, status, self._cases, self._failures, self._worst, coverage, self.smallest
        )


def size_of(example: Counterexample) -> tuple[int, int, int]:
    return example.scenario.max_deadline, example.horizon or 0, sum(example.state or ())
