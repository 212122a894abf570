"""Adding up the findings of `structure`, and making its report.

The reducer of all checks counts the cases. This adds what only claims have: their outcome at each
parameter setting, and what they found there.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import assert_never

from mdpbuild.matrices.labels import shown_json
from mdpvalidate.checks.tally import Tally
from mdpvalidate.results import CheckResult
from mdpvalidate.run.findings import Checks, Doubt, Note
from mdpvalidate.run.summary import Summary
from mdpvalidate.structure.claim import Claim, Shape
from mdpvalidate.structure.findings import (
    ClaimFinding,
    Failed,
    Found,
    Remark,
    StructureFinding,
    Tested,
    Undecided,
)
from mdpvalidate.structure.results import ClaimResult, StructureReport
from mdpvalidate.structure.search import Search

_FROM_BEST_TO_WORST = ("skip", "pass", "inconclusive", "fail")
"""A parameter setting has the worst status of all its horizons."""


@dataclass
class _ClaimSummary:
    """The sum of the findings about one claim. The keys of its dicts are numbers of settings."""

    statuses: dict[int, str] = field(default_factory=dict)
    shapes: dict[int, Shape | None] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    doubt: str | None = None
    """The first reason why the claim is not shown to hold."""
    every: set[bool | None] = field(default_factory=set)
    """The answers so far on whether every optimal policy has the shape."""
    edges: set[str | None] = field(default_factory=set)
    """The edge near which each batch of failures lies. It is empty if no case has failed."""
    holds_with_a_choice: bool = True
    """Whether each failure so far is due to the states that have only one action."""

    def take(self, finding: ClaimFinding) -> None:
        match finding:
            case Tested():
                self._worsen(finding.point, finding.status)
                self.every.add(finding.every)
            case Failed():
                self.edges.add(finding.edge)
                if self.holds_with_a_choice:
                    self.holds_with_a_choice = finding.holds_with_a_choice()
            case Found():
                self.shapes[finding.point] = finding.shape
            case Undecided():
                self.doubt = self.doubt or finding.reason
                self.every.add(None)
                if finding.point is not None:
                    self._worsen(finding.point, "inconclusive")
            case Remark():
                self.remarks.append(finding.text)
            case _:
                assert_never(finding)

    def _worsen(self, point: int, status: str) -> None:
        so_far = self.statuses.get(point, "skip")
        self.statuses[point] = max(so_far, status, key=_FROM_BEST_TO_WORST.index)

    def merge(self, later: "_ClaimSummary", first_point: int) -> None:
        """Take in the summary of other parameter settings."""
        self.statuses |= {first_point + point: each for point, each in later.statuses.items()}
        self.shapes |= {first_point + point: each for point, each in later.shapes.items()}
        self.remarks += later.remarks
        self.doubt = self.doubt or later.doubt
        self.every |= later.every
        self.edges |= later.edges
        self.holds_with_a_choice &= later.holds_with_a_choice

    @property
    def holds_for_every_policy(self) -> bool | None:
        if False in self.every:
            return False
        return True if self.every == {True} else None

    @property
    def common_edge(self) -> str | None:
        """The edge of the states at which all failures lie, if there is one."""
        return next(iter(self.edges)) if len(self.edges) == 1 else None


def summarize_claims(findings: Iterable[StructureFinding]) -> "StructureSummary":
    summary = StructureSummary()
    for finding in findings:
        summary.take(finding)
        del finding  # It would keep one model in memory while the next is built.
    return summary


class StructureSummary:
    """The sum of the findings at some parameter settings. It can be sent between processes."""

    def __init__(self) -> None:
        self._common = Summary()
        self._claims: dict[str, _ClaimSummary] = {}

    @property
    def claim_names(self) -> list[str]:
        return list(self._claims)

    @property
    def tallies(self) -> Mapping[str, Tally]:
        return self._common.tallies

    @property
    def was_widened(self) -> bool:
        return self._common.was_widened

    def undecided_checks(self) -> list[str]:
        doubted = [name for name, summary in self._claims.items() if summary.doubt]
        return [*doubted, *self._common.undecided_checks()]

    def take(self, finding: StructureFinding) -> None:
        if isinstance(finding, ClaimFinding):
            self._claims[finding.claim].take(finding)
            return
        self._common.take(finding)
        if isinstance(finding, Checks):
            for name in finding.rows:
                self._claims.setdefault(name, _ClaimSummary())

    def merge(self, later: "StructureSummary", first_point: int = 0) -> None:
        """Take in the summary of the next parameter settings, for the same claims.

        What `later` numbers 0 becomes the setting `first_point`.
        """
        self._common.merge(later._common)
        for name, summary in later._claims.items():
            self._claims.setdefault(name, _ClaimSummary()).merge(summary, first_point)

    def adopt(self, check: str, other: "StructureSummary") -> None:
        """Replace one claim's findings by those of a more accurate run at the same settings."""
        self._common.adopt(check, other._common)
        self._claims[check] = other._claims[check]

    def report(self, search: Search, names: Sequence[str]) -> StructureReport:
        """Call it once, when all parameter settings are in. Each has one of the `names`."""
        results = [self._result(claim, names) for claim in search.claims]
        for result in results:
            for finding in self._conclusions(result, search.is_survey):
                self._common.take(finding)
        for note in self._notes_on_edges(search.setup.subject.problem.as_cut):
            self._common.take(note)

        if search.is_survey:
            # A named claim is a theorem about another model, so its failure is no news.
            results = [
                result
                for result in results
                if result.status == "pass" or result.name not in search.named_claims
            ]
        report = self._common.report(search.setup, search.setup.solver.name, "structure")
        fields = {**vars(report), "checks": tuple(results)}
        return StructureReport(**fields, is_survey=search.is_survey)

    def _result(self, claim: Claim, point_names: Sequence[str]) -> ClaimResult:
        summary = self._claims[claim.name]
        result = self._common.tallies[claim.name].result()
        if result.reason and not summary.doubt:
            claim.refuse_if_misspelt(result.reason)
        if summary.doubt and result.status == "pass":
            result = replace(result, status="inconclusive")

        points = []
        for number, name in enumerate(point_names):
            shape = summary.shapes.get(number)
            status = summary.statuses.get(number, "skip")
            points.append(
                {
                    "point": name,
                    "parameters": self._common.scenarios[number].to_dict(),
                    "status": "skip" if result.status == "skip" else status,
                    "found": shown_json(shape.figures) if shape else None,
                }
            )
        do_points_agree = all(point["found"] == points[0]["found"] for point in points)
        return ClaimResult(
            **vars(result),
            found=points[0]["found"] if do_points_agree else None,
            every=summary.holds_for_every_policy,
            points=tuple(points),
            _has_every=claim.has_every,
            _shapes=tuple(map(summary.shapes.get, range(len(points)))),
        )

    def _conclusions(self, result: CheckResult, is_survey: bool) -> Iterator[Note | Doubt]:
        """What can be said about a claim only when all its cases are in."""
        name = result.name
        summary = self._claims[name]
        yield from map(Note, summary.remarks)
        if result.failures:
            if summary.holds_with_a_choice:
                yield Note(
                    f"{name} holds wherever there is a choice. It fails only for states that "
                    "have one action."
                )
        elif result.reason:
            if not is_survey:
                yield Doubt(f"{name} could not be tested: {summary.doubt or result.reason}.")
        elif summary.doubt:
            sentence = f"{name} is undecided: {summary.doubt}."
            yield Note(sentence) if is_survey else Doubt(sentence)

    def _notes_on_edges(self, as_cut: bool) -> Iterator[Note]:
        """Point out the failures that a truncation may have caused."""
        if self.was_widened:  # The judged states then lie far from the boundary.
            return
        claims_by_edge: dict[str, list[str]] = {}
        for name, summary in self._claims.items():
            if summary.common_edge:
                claims_by_edge.setdefault(summary.common_edge, []).append(name)
        if as_cut:
            remedy = "Leave out --as-cut"
        else:
            remedy = "If you truncated the model there, remove that bound and use --within"
        for edge, names in claims_by_edge.items():
            yield Note(
                f"Every failure of {', '.join(names)} lies at the edge of the states, near {edge}, "
                f"so a truncation may be the cause. {remedy}."
            )
