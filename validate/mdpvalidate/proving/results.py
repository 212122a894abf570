"""The outcome of `prove`."""

from dataclasses import dataclass, field
from typing import Any

from mdpvalidate.proving.certificates import Certificate
from mdpvalidate.results import CheckResult, Report


@dataclass(frozen=True, kw_only=True)
class ProofResult(CheckResult):
    """The outcome of one claim, whose `status` is proved, refuted or open.

    A proved claim has its exact `statement`, the inequalities of its induction `hypothesis`, and a
    `certificate` that the checker has accepted. `carries_over` says, one sentence for each
    criterion, when it also holds for an infinite horizon. `cases` counts the proof's identities.
    A refuted claim has a `counterexample`. An open one has a `reason`: the case that is stuck, or
    the code that the prover cannot follow.
    """

    statement: str | None = None
    hypothesis: tuple[str, ...] = ()
    carries_over: tuple[str, ...] = ()
    certificate: Certificate | None = field(default=None, repr=False, hash=False)

    def to_dict(self) -> dict[str, Any]:
        data = super().to_dict()
        del data["certificate"]
        return {
            **data,
            "hypothesis": list(self.hypothesis),
            "carries_over": list(self.carries_over),
        }


@dataclass(frozen=True, kw_only=True)
class ProofReport(Report):
    """The outcome of all claims. In a survey they are not the user's, but all that were tried.

    `domain` is the box of states, as `--domain` takes it, and `region` the ranges and assumptions.
    `scope` says in words for which states and parameters the proved claims hold. The one of
    `scenarios` has the parameters that have no range.
    """

    checks: tuple[ProofResult, ...]
    domain: tuple[str, ...] = ()
    region: str = ""
    scope: str = ""
    is_survey: bool = False

    def _why_empty(self) -> str | None:
        still_open = [each.name for each in self.checks if each.status == "open"]
        if self.is_survey:
            return "Nothing was proved." if len(still_open) == len(self.checks) else None
        return f"Neither proved nor refuted: {'; '.join(still_open)}." if still_open else None

    def to_dict(self) -> dict[str, Any]:
        return {
            **super().to_dict(),
            "domain": list(self.domain),
            "region": self.region,
            "scope": self.scope,
            "survey": self.is_survey,
        }

    def __str__(self) -> str:
        from mdpvalidate.report.proofs import to_text

        return to_text(self)
