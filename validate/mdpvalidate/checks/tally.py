"""Counting one check's cases across scenarios and horizons, and keeping the smallest failure."""

import math

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.text import plural
from mdpbuild.solvers.stage import Stage
from mdpvalidate.reference.built import StateOrder
from mdpvalidate.results import CaseResults, CheckResult, Counterexample


class Tally:
    """The count of one check's cases, each of which is one `unit`."""

    def __init__(self, name: str, unit: str, why_empty: str) -> None:
        self._name, self._unit, self.why_empty = name, unit, why_empty
        self._cases, self._failures, self._worst = 0, 0, 0.0
        self.undecided, self.needed_rtol = 0, 0.0
        self._horizons: set[Horizon] = set()
        self.smallest: Counterexample | None = None
        self.smallest_size: tuple[float, ...] = (math.inf,)
        """The size of its model, its horizon, and its state's distance from the start."""

    def add(
        self,
        order: StateOrder,
        horizon: Horizon | None,
        cases: CaseResults,
        stage: Stage | None = None,
    ) -> None:
        """With the solved `stage`, a counterexample shows the value of each action."""
        if not len(cases.failed):
            return
        self._cases += len(cases.failed)
        self._worst = max(self._worst, cases.worst)
        if horizon is not None:
            self._horizons.add(horizon)
        if cases.undecided is not None:
            self.undecided += int((cases.undecided & ~cases.failed).sum())
        self.needed_rtol = max(self.needed_rtol, cases.needed_rtol or 0)
        if not cases.failed.any():
            return
        self.needed_rtol = math.inf if cases.needed_rtol is None else self.needed_rtol
        failed = np.flatnonzero(cases.failed)
        self._failures += len(failed)
        if cases.culprits is not None and cases.culprits[failed].any():
            failed = failed[cases.culprits[failed]]
        first, position, distance = failed[0], None, 0.0
        if cases.states is not None:
            first = failed[order.distances[cases.states[failed]].argmin()]
            position = int(cases.states[first])
            distance = float(order.distances[position])
        if (size := (order.size, horizon or 0, distance)) < self.smallest_size:
            state, q = None if position is None else order.states[position], None
            if stage and horizon and position is not None:
                offset = 0 if cases.offsets is None else float(cases.offsets[first])
                q = {action: float(value) + offset for action, value in stage.q(position).items()}
            self.smallest_size = size
            self.smallest = Counterexample(
                order.parameters, state, horizon, *cases.explain(int(first)), q=q
            )

    def absorb(self, other: "Tally") -> None:
        """Count in the cases of another tally, all of which failed for want of an answer."""
        self._cases, self._failures = self._cases + other._cases, self._failures + other._failures
        self._horizons |= other._horizons
        self.needed_rtol = max(self.needed_rtol, other.needed_rtol)
        if other.smallest_size < self.smallest_size:
            self.smallest, self.smallest_size = other.smallest, other.smallest_size

    def result(self) -> CheckResult:
        if not self._cases:
            return CheckResult(self._name, "skip", 0, 0, 0.0, "nothing", reason=self.why_empty)
        coverage = self._unit
        if len(self._horizons) == 1:
            coverage += f" at horizon {min(self._horizons):,}"
        elif self._horizons:
            span = f"{min(self._horizons):,} to {max(self._horizons):,}"
            coverage += f" at {plural(len(self._horizons), 'horizon')}, {span}"
        status = "fail" if self._failures else "inconclusive" if self.undecided else "pass"
        return CheckResult(
            self._name, status, self._cases, self._failures, self._worst, coverage, self.smallest
        )
