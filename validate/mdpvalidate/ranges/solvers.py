"""`check --range`: checking a solver at the settings of a search."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.registry import SOLVERS
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.diagnosis.readings import Repeat
from mdpvalidate.ranges.exploring import explore
from mdpvalidate.ranges.plan import Examiner, Plan, attempt
from mdpvalidate.results import Report
from mdpvalidate.run.findings import Finding
from mdpvalidate.run.setup import Setup
from mdpvalidate.run.summary import Summary, summarize

_MOST_SHARES = 20
"""The time limit is split among at most so many settings. Less would not do for any solver."""

CheckAt = Callable[[Setup, Candidate, Sequence[Problem], float], Iterator[Finding]]
"""Checks a candidate at some parameter settings, in a share of its time limit."""


@dataclass(frozen=True)
class Kind:
    """One kind of check. `reference` names what the candidate is compared with."""

    check: CheckAt
    reference: str
    open_candidate: Callable[[], Candidate]
    can_repeat: bool = False
    """Whether the diagnosis may run the check again, with another reading of the answers."""

    def repeat(self, problems: Sequence[Problem]) -> Repeat | None:
        if not self.can_repeat:
            return None
        return lambda setup, candidate: self.check(setup, candidate, problems, 1)


Conclude = Callable[[Setup, Summary, str, Candidate, Repeat | None], Report]
"""Makes the report on a sum of findings, with its diagnosis."""


def search_solver(
    plan: Plan, setup: Setup, kind: Kind, candidate: Candidate, conclude: Conclude
) -> Report:
    """One `candidate` answers at all the settings, so that a stale cache shows."""
    examiner = _Solver(plan, setup, kind, candidate, conclude)
    outcomes = (
        attempt(plan.problem, setting, examiner.examine_next, candidate.require)
        for setting in plan.settings
    )
    return explore(plan, examiner, outcomes)


class _Solver(Examiner[Summary]):
    def __init__(
        self, plan: Plan, setup: Setup, kind: Kind, candidate: Candidate, conclude: Conclude
    ) -> None:
        self._setup = setup
        self._kind = kind
        self._candidate = candidate
        self._conclude = conclude
        self._share = 1 / min(len(plan.settings), _MOST_SHARES)
        self._total = Summary()
        self._failing: list[Problem] = []

    def examine_next(self, point: Problem) -> Summary:
        summary = self._summary(self._setup, self._candidate, point)
        if summary.has_failed:
            self._failing.append(point)
        return summary

    def _summary(self, setup: Setup, candidate: Candidate, point: Problem) -> Summary:
        return summarize(self._kind.check(setup, candidate, [point], self._share))

    def has_fractions(self, check: str) -> bool:
        return check in self._setup.subject.claims.units

    def examine(self, point: Problem, check: str) -> Summary:
        return self._summary(self._setup, self._candidate.fresh_copy(), point)

    def examine_exactly(self, point: Problem, check: str, was_widened: bool) -> Summary:
        """A claim is about the model alone, so the subject's own solver will do."""
        own = self._setup.subject.lean_solver(exact=True)
        assert own
        return self._summary(replace(self._setup, solver=SOLVERS["exact"]), own, point)

    def count(self, findings: Summary, name: str) -> None:
        self._total.merge(findings)

    def is_done(self, failed: Collection[str]) -> bool:
        """The matrices are our own, and a check without cases has nothing to fail on."""
        results = [tally.result() for tally in self._total.tallies.values()]
        left = [each for each in results if each.cases and each.name not in (*failed, "matrices")]
        return bool(failed) and (not left or self._candidate.has_given_up)

    def alone(self, point: Problem, name: str, check: str, findings: Summary) -> Report:
        """A function that has its own process gets a new one, with nothing in its caches."""
        with closing(self._kind.open_candidate()) as candidate:
            summary = summarize(self._kind.check(self._setup, candidate, [point], 1))
            summary.conclude(candidate)
            return summary.report(self._setup, self._kind.reference, candidate.name)

    def report(self) -> Report:
        """The diagnosis draws on all settings, since at simple ones many mistakes look alike."""
        repeat = self._kind.repeat(self._failing[:_MOST_SHARES])
        reference = self._kind.reference
        return self._conclude(self._setup, self._total, reference, self._candidate, repeat)
