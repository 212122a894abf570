"""Counting one check's cases over parameter settings and horizons, with its counterexamples."""

import math

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.text import plural
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label
from mdpbuild.solvers.stage import Stage
from mdpvalidate.checks.locating import Locator
from mdpvalidate.reference.built import StateOrder
from mdpvalidate.results import CAUSES, WRONG, CaseResults, CheckResult, Counterexample


class Tally:
    """The count of one check's cases, each of which is one `unit`."""

    def __init__(self, name: str, unit: str, why_empty: str) -> None:
        self._name = name
        self._unit = unit
        self._announced_why_empty = why_empty
        self.why_empty = why_empty
        """The reason to show if there is no case."""
        self._cases = 0
        self._horizons: set[Horizon] = set()
        self._has_clock = False
        self._worst = 0.0
        self._failures = np.zeros(len(CAUSES), int)
        """How many cases fail for each cause."""
        self._locator = Locator()

        self.smallest: Counterexample | None = None
        self.smallest_size: tuple[float, ...] = (math.inf,)
        """The size of its model, its horizon, and its state's distance from the start."""
        self._largest: Counterexample | None = None
        self._largest_rank: tuple[float, ...] = (math.inf,)
        """Minus its error, and then its size, so that the least rank wins here too."""

        self.needed_rtol = 0.0
        """The least `rtol` that would pass every case, or infinity."""
        self.undecided = 0
        """How many cases pass only if the reference's own error is in their favour."""
        self.doubt = ""
        """The first reason that some cases gave why they are no grounds for a pass."""
        self.is_lenient = False
        """Whether some actions have passed that are not optimal."""
        self.transient_count = 0
        """In how many transient states a poor action has passed."""
        self.transient_example: Label | None = None
        self.average_loss: float | None = None
        """The most that poor actions which failed take from the average."""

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
        self._has_clock |= bool(order.countdown and horizon)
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
        if cases.failed.any():
            self._add_failures(order, horizon, cases, stage)

    def _add_failures(
        self, order: StateOrder, horizon: Horizon | None, cases: CaseResults, stage: Stage | None
    ) -> None:
        if cases.average_loss is not None:
            self.average_loss = max(self.average_loss or 0, cases.average_loss)
        if cases.needed_rtol is None:
            self.needed_rtol = math.inf
        failed = np.flatnonzero(cases.failed)
        causes = np.full(len(failed), WRONG) if cases.causes is None else cases.causes[failed]
        self._failures += np.bincount(causes, minlength=len(CAUSES))

        # A state from which the failure has spread is a better example than one that it reached.
        examples = failed
        if cases.culprits is not None and cases.culprits[failed].any():
            examples = failed[cases.culprits[failed]]
        case, size = _smallest(order, horizon, cases, examples)
        if size < self.smallest_size:
            self.smallest = _example(order, horizon, cases, case, stage)
            self.smallest_size = size

        # No answer at all counts as further off than any number.
        errors = np.zeros(len(failed)) if cases.errors is None else cases.errors[failed]
        errors = errors.astype(float)
        errors[(causes != WRONG) | np.isnan(errors)] = np.inf
        case, size = _smallest(order, horizon, cases, failed[errors == errors.max()])
        rank = (-errors.max(), *size)
        if rank < self._largest_rank:
            self._largest = _example(order, horizon, cases, case, stage)
            self._largest_rank = rank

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
        wrong, missing, raised = self._failures.tolist()
        failures = wrong + missing + raised
        if failures:
            status = "fail"
        elif self.undecided or self.doubt:
            status = "inconclusive"
        else:
            status = "pass"
        return CheckResult(
            name=self._name,
            status=status,
            cases=self._cases,
            failures=failures,
            worst=self._worst,
            coverage=self._coverage(),
            counterexample=self.smallest,
            where=self._locator.where() if failures else None,
            largest=self._largest,
            wrong=wrong,
            missing=missing,
            raised=raised,
        )

    def _coverage(self) -> str:
        horizons = self._horizons
        if self._has_clock:
            return f"{self._unit} at the horizons that the clock leaves"
        if not horizons:
            return self._unit
        if len(horizons) == 1:
            return f"{self._unit} at horizon {min(horizons):,}"
        span = f"{min(horizons):,} to {max(horizons):,}"
        return f"{self._unit} at {plural(len(horizons), 'horizon')}, {span}"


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
    position = int(cases.states[case])
    q = None
    if stage and horizon:
        offset = 0 if cases.offsets is None else float(cases.offsets[case])
        q = {action: float(value) + offset for action, value in stage.q(position).items()}
    state = order.states[position]
    if order.countdown and horizon:  # With a clock, each state has its own horizon.
        horizon = order.countdown(state)
    return Counterexample(order.parameters, state, horizon, *cases.explain(case), q=q)
