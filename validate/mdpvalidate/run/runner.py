"""A summary that checks write to, for those that do not yield findings."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mdpbuild.mdp import MDP
from mdpbuild.solvers.registry import Solver
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.checks.tally import Tally
from mdpvalidate.questions import Inquiry
from mdpvalidate.reference.built import Reference
from mdpvalidate.results import Report
from mdpvalidate.run.findings import Cases, Drawing, Examined, Finding
from mdpvalidate.run.full import check_case, shares, standard_checks
from mdpvalidate.run.setup import Setup
from mdpvalidate.run.subject import Subject
from mdpvalidate.run.summary import Summary, clock_advice
from mdpvalidate.tolerance import Tolerance

__all__ = ["Run", "shares"]


class Run(Summary):
    def __init__(self, subject: Subject, solver: Solver, tolerance: Tolerance) -> None:
        super().__init__()
        self.subject, self.solver, self.tolerance = subject, solver, tolerance
        self.setup = Setup(subject, solver, tolerance)
        self.take_all(standard_checks(self.setup))

    def take_all(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.take(finding)

    def add(self, *cases: Any) -> None:
        self.take(Cases(*cases))

    def examine(self, case: Inquiry, candidate: Candidate, share: float = 1) -> None:
        self.take_all(check_case(self.setup, case, candidate, share))

    def count_in(self, reference: Reference, states: int) -> None:
        self.take(Examined.of(reference, states))

    def draw(self, picture: Callable[..., Any], is_last: bool, tallies: Sequence[Tally]) -> None:
        names = [name for name, tally in self.tallies.items() if tally in tallies]
        self.take(Drawing(picture, is_last, names))

    def suggest_a_clock(self, mdp: MDP) -> None:
        self.take(clock_advice(mdp))

    def report(self, reference: str, candidate: str) -> Report:  # type: ignore[override]
        return super().report(self.setup, reference, candidate)
