"""The outcome of `structure`, and its words."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mdpbuild._support.text import columns, plural
from mdpbuild.matrices.labels import label_text
from mdpvalidate.report import text
from mdpvalidate.report.results import CheckResult, Report

NO_PROOF = "What holds here is evidence, and no proof."
WORDS = {"pass": "holds", "fail": "FAILS", "skip": "not tested"}

_SHOWN = 8


@dataclass(frozen=True, kw_only=True)
class ClaimResult(CheckResult):
    """`found` is what the claim found at the last horizon, if all points agree on it.

    `every` says whether every optimal policy has the shape. Each of `points` has its name under
    `point`, its `parameters`, its `status`, and what was `found` there.
    """

    found: Any = field(default=None, hash=False)
    every: bool | None = None
    points: tuple[Mapping[str, Any], ...] = field(default=(), hash=False)
    _has_every: bool = field(default=False, repr=False)

    def to_dict(self) -> dict[str, Any]:
        data = {**super().to_dict(), "points": list(self.points)}
        if not data.pop("_has_every"):
            del data["every"]
        return data


@dataclass(frozen=True, kw_only=True)
class StructureReport(Report):
    """In a survey the claims are not the user's, but all that fit the model."""

    checks: tuple[ClaimResult, ...]
    is_survey: bool = False

    @property
    def passed(self) -> bool:
        """Whether some claim was tested, and none failed."""
        return any(each.cases for each in self.checks) and not any(
            each.failures for each in self.checks
        )

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "survey": self.is_survey}

    def __str__(self) -> str:
        tested = [check for check in self.checks if not check.reason]
        rows = [["claim", "result", "cases", "failures", ""]]
        rows += [
            [c.name, WORDS[c.status], f"{c.cases:,}", f"{c.failures:,}", remark(c)]
            for c in sorted(tested, key=lambda check: self.is_survey and check.failures > 0)
        ]
        parts = [
            f"{text.subject(self)}\n{heading(self)}",
            columns(rows, right=[2, 3]) if tested else "",
            "\n".join([*text.skips(self), *self.notes]),
            *("\n".join(details(check, self.is_survey)) for check in tested),
            *(
                text.failure_text(check)
                for check in tested
                if check.failures and not self.is_survey
            ),
            verdict(self),
        ]
        return text.printable("\n\n".join(filter(None, parts)))


def heading(report: StructureReport) -> str:
    covered = next((each.coverage for each in report.checks if each.cases), "")
    _, at, horizons = covered.rpartition(" at ")
    return f"{plural(report.state_count, 'state')}{at}{horizons}, reference {report.reference}"


def verdict(report: StructureReport) -> str:
    statuses = [check.status for check in report.checks]
    if report.is_survey:
        return (
            f"SURVEY: {statuses.count('pass')} of {plural(len(statuses), 'claim')} hold. {NO_PROOF}"
        )
    if "fail" in statuses:
        return text.verdict(report)
    if not report.passed:
        return "FAILED: no claim could be tested"
    skipped = f", {statuses.count('skip')} skipped" if "skip" in statuses else ""
    return f"PASSED: {plural(statuses.count('pass'), 'claim')}{skipped}. {NO_PROOF}"


def remark(check: ClaimResult) -> str:
    """What a claim found, or where it first fails."""
    parts = []
    if len(check.points) > 1:
        holding = sum(point["status"] == "pass" for point in check.points)
        parts.append(f"holds at {holding} of {len(check.points)} points")
    if example := check.counterexample:
        horizon = "" if example.horizon == float("inf") else f", horizon {example.horizon}"
        return "; ".join([*parts, f"first at state {label_text(example.state)}{horizon}"])
    if isinstance(check.found, dict):
        parts.append(_found_text(check.found))
    if check.every is not None:
        parts.append(
            "every optimal policy" if check.every else "some optimal policy, not every one"
        )
    return "; ".join(parts)


def details(check: ClaimResult, is_survey: bool) -> list[str]:
    """Lines on the points at which a claim holds, and on what it found along each line."""
    lines = []
    outcomes: dict[str, list[str]] = {}
    for point in check.points:
        found = f" with {_found_text(point['found'])}" if isinstance(point["found"], dict) else ""
        words = f"holds{found}" if point["status"] == "pass" else WORDS[point["status"]].lower()
        outcomes.setdefault(words, []).append(point["point"])
    if len(outcomes) > 1:
        lines += [f"  {words} at {_some(names)}" for words, names in outcomes.items()]
    if isinstance(check.found, list) and not check.failures and not is_survey:
        lines.append(f"  {_some([_found_text(each) for each in check.found])}")
    return [f"{check.name}:", *lines] if lines else []


def _found_text(found: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {'none' if x is None else x}" for name, x in found.items())


def _some(texts: list[str]) -> str:
    more = f"; and {len(texts) - _SHOWN:,} more, which --json lists" if len(texts) > _SHOWN else ""
    return "; ".join(texts[:_SHOWN]) + more
