"""Counting one check's cases across scenarios and horizons, and keeping the smallest failure."""

import math

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.text import plural
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label
from mdpbuild.solvers.stage import Stage
from mdpvalidate.checks.locating import Locator
from mdpvalidate.reference.built import StateOrder
from mdpvalidate.results import WRONG, CaseResults, CheckResult, Counterexample


class Tally:
    """The count of one check's cases, each of which is one `unit`."""

    def __init__(self, name: str, unit: str, why_empty: str) -> None:
        self._name, self._unit, self.why_empty = name, unit, why_empty
        self._announced_why_empty = why_empty
        self._cases, self._worst, self._locator = 0, 0.0, Locator()
        self._failures = np.zeros(3, int)
        """How many cases fail for each cause."""
        self._largest: Counterexample | None = None
        self._largest_rank: tuple[float, ...] = (math.inf,)
        self.is_lenient = self._has_clock = False
        self.undecided, self.needed_rtol = 0, 0.0
        self.doubt = ""
        """The first reason that some cases gave why they are no grounds for a pass."""
        self.transient_count = 0
        """In how many transient states a poor action has passed."""
        self.transient_example: Label | None = None
        self.average_loss: float | None = None
        """The most that poor actions which failed take from the average."""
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
        self.doubt = self.doubt or cases.doubt
        if not len(cases.failed):
            return
        self._cases += len(cases.failed)
        self._has_clock |= bool(order.dial and horizon)
        self.is_lenient |= cases.is_lenient
        self._locator.add(order, horizon, cases)
        self._worst = max(self._worst, cases.worst)
        if horizon is not None:
            self._horizons.add(horizon)
        if cases.undecided is not None:
            self.undecided += int((cases.undecided & ~cases.failed).sum())
        self.needed_rtol = max(self.needed_rtol, cases.needed_rtol or 0)
        if cases.transient is not None and cases.states is not None:
            self._add_transient(order, np.unique(cases.states[cases.transient]))
        if not cases.failed.any():
            return
        if cases.average_loss is not None:
            self.average_loss = max(self.average_loss or 0, cases.average_loss)
        self.needed_rtol = math.inf if cases.needed_rtol is None else self.needed_rtol
        failed = np.flatnonzero(cases.failed)
        causes = np.zeros(len(failed), int) if cases.causes is None else cases.causes[failed]
        self._failures += np.bincount(causes, minlength=3)
        errors = (
            np.zeros(len(failed)) if cases.errors is None else cases.errors[failed].astype(float)
        )
        errors = np.where((causes != WRONG) | np.isnan(errors), np.inf, errors)
        culprits = failed[:0] if cases.culprits is None else failed[cases.culprits[failed]]
        first, size = _smallest(order, horizon, cases, culprits if len(culprits) else failed)
        if size < self.smallest_size:
            self.smallest, self.smallest_size = _example(order, horizon, cases, first, stage), size
        first, size = _smallest(order, horizon, cases, failed[errors == errors.max()])
        if (rank := (-errors.max(), *size)) < self._largest_rank:
            self._largest, self._largest_rank = _example(order, horizon, cases, first, stage), rank

    def _add_transient(self, order: StateOrder, states: Array) -> None:
        if len(states) and not self.transient_count:
            self.transient_example = order.states[int(states[order.distances[states].argmin()])]
        self.transient_count += len(states)

    def emptied(self) -> "Tally":
        """A tally of the same check, without cases."""
        return Tally(self._name, self._unit, self._announced_why_empty)

    def merge(self, later: "Tally") -> None:
        """Count in the cases of a later tally of the same check, as if they were added here."""
        self._merge_counts(later)
        self._locator.merge(later._locator)
        self._worst = max(self._worst, later._worst)
        self._has_clock |= later._has_clock
        self.is_lenient |= later.is_lenient
        self.undecided += later.undecided
        self.doubt = self.doubt or later.doubt
        if later.why_empty != later._announced_why_empty:
            self.why_empty = later.why_empty
        if not self.transient_count:
            self.transient_example = later.transient_example
        self.transient_count += later.transient_count
        if later.average_loss is not None:
            self.average_loss = max(self.average_loss or 0, later.average_loss)

    def absorb(self, omitted: "Tally") -> None:
        """Count in the cases of another tally, all of which failed for want of an answer."""
        if omitted.smallest:
            self._merge_counts(omitted)
            self._locator.absorb(omitted._locator)

    def _merge_counts(self, other: "Tally") -> None:
        self._cases += other._cases
        self._failures += other._failures
        self._horizons |= other._horizons
        self.needed_rtol = max(self.needed_rtol, other.needed_rtol)
        if other.smallest_size < self.smallest_size:
            self.smallest = other.smallest
            self.smallest_size = other.smallest_size
        if other._largest_rank < self._largest_rank:
            self._largest = other._largest
            self._largest_rank = other._largest_rank

    def result(self) -> CheckResult:
        if not self._cases:
            return CheckResult(self._name, "skip", 0, 0, 0.0, "nothing", reason=self.why_empty)
        coverage = self._unit
        if self._has_clock:
            coverage += " at the horizons that the clock leaves"
        elif len(self._horizons) == 1:
            coverage += f" at horizon {min(self._horizons):,}"
        elif self._horizons:
            span = f"{min(self._horizons):,} to {max(self._horizons):,}"
            coverage += f" at {plural(len(self._horizons), 'horizon')}, {span}"
        failures = int(self._failures.sum())
        status = "inconclusive" if self.undecided or self.doubt else "pass"
        if failures:
            status = "fail"
        common = self._name, status, self._cases, failures, self._worst, coverage, self.smallest
        where = self._locator.where() if failures else None
        return CheckResult(*common, None, where, self._largest, *self._failures.tolist())


def _smallest(
    order: StateOrder, horizon: Horizon | None, cases: CaseResults, rows: Array
) -> tuple[int, tuple[float, ...]]:
    """The one of some cases that makes the simplest example, and its size."""
    distances = np.zeros(1) if cases.states is None else order.distances[cases.states[rows]]
    return int(rows[distances.argmin()]), (order.size, horizon or 0, float(distances.min()))


def _example(
    order: StateOrder, horizon: Horizon | None, cases: CaseResults, case: int, stage: Stage | None
) -> Counterexample:
    if cases.states is None:
        return Counterexample(order.parameters, None, horizon, *cases.explain(case))
    position, q = int(cases.states[case]), None
    if stage and horizon:
        offset = 0 if cases.offsets is None else float(cases.offsets[case])
        q = {action: float(value) + offset for action, value in stage.q(position).items()}
    state = order.states[position]
    horizon = order.dial(state) if order.dial and horizon else horizon
    return Counterexample(order.parameters, state, horizon, *cases.explain(case), q=q)
