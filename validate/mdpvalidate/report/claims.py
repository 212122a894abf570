"""The outcome of `structure`, in words."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mdpbuild._support.text import columns, plural
from mdpbuild.matrices.labels import label_text
from mdpvalidate.report import text
from mdpvalidate.structure.parsing import mirror_of
from mdpvalidate.structure.results import ClaimResult, StructureReport

NO_PROOF = "What holds here is evidence, and no proof."
WORDS = {"pass": "holds", "fail": "FAILS", "inconclusive": "in doubt", "skip": "not tested"}

_SHOWN = 8


def to_text(report: StructureReport) -> str:
    tested, folded = sorted_out(report := without_mirrors(report))
    rows = [["claim", "result", "cases", "failures", ""]]
    rows += [
        [c.name, WORDS[c.status], f"{c.cases:,}", f"{c.failures:,}", remark(c)] for c in tested
    ]
    parts = [
        f"{text.subject(report)}\n{heading(report)}",
        columns(rows, right=[2, 3]) if tested else "",
        _folded_text(folded),
        "\n".join([*text.skips(report), *report.notes]),
        *("\n".join(details(check, report.is_survey)) for check in tested),
        *(text.failure_text(check) for check in tested if check.failures and not report.is_survey),
        verdict(report),
    ]
    return text.printable("\n\n".join(filter(None, parts)))


def without_mirrors(report: StructureReport) -> StructureReport:
    """A survey as it is shown: the mirror image of a claim that holds needs no counterexample."""
    mirrors = {mirror_of(each.name) for each in report.checks if each.status == "pass"}
    checks = (
        replace(each, counterexample=None, largest=None, where=None)
        if each.name in mirrors
        else each
        for each in report.checks
    )
    return replace(report, checks=tuple(checks)) if report.is_survey else report


def sorted_out(report: StructureReport) -> tuple[list[ClaimResult], list[ClaimResult]]:
    """The claims to show, and those to fold away: in a survey, all that hold at no point."""
    tested = [check for check in report.checks if not check.reason]
    folded = [
        each
        for each in tested
        if report.is_survey and all(p["status"] in ("fail", "skip") for p in each.points)
    ]
    shown = [each for each in tested if each not in folded]
    return sorted(shown, key=lambda each: report.is_survey and each.status != "pass"), folded


def _folded_text(folded: list[ClaimResult]) -> str:
    names = "; ".join(each.name for each in folded)
    return textwrap.fill(f"These fail, and --claim shows where: {names}.", 100) * bool(folded)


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
    if not report.passed:
        return text.verdict(report)
    passed = "; ".join([f"PASSED: {plural(len(statuses), 'claim')}", *report._extent])
    return f"{passed}. {NO_PROOF}"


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
        parts += _common_words(check)
    if check.every is not None:
        parts.append(
            "every optimal policy" if check.every else "some optimal policy, not every one"
        )
    return "; ".join(parts)


def details(check: ClaimResult, is_survey: bool) -> list[str]:
    """Lines on the points at which a claim holds, and on what it found along each line."""
    points_by_outcome: dict[str, list[str]] = {}
    for point, words in zip(check.points, check._found_in_words, strict=True):
        points_by_outcome.setdefault(_outcome_at(point, words), []).append(point["point"])
    lines = []
    if len(points_by_outcome) > 1:
        lines += [f"  {words} at {_some(names)}" for words, names in points_by_outcome.items()]
    per_line = _common_words(check)
    if isinstance(check.found, list) and per_line and not check.failures and not is_survey:
        lines.append(f"  {_some(per_line)}")
    return [f"{check.name}:", *lines] if lines else []


def _outcome_at(point: Mapping[str, Any], found_in_words: Sequence[str]) -> str:
    if point["status"] != "pass" or not isinstance(point["found"], dict):
        return WORDS[point["status"]].lower()
    if None in point["found"].values():  # The policy never changes, so there is no figure.
        return f"holds ({found_in_words[0]})"
    return f"holds with {found_in_words[0]}"


def _common_words(check: ClaimResult) -> list[str]:
    """What was found along each line of states, if that is the same at every point."""
    first, *others = check._found_in_words
    return list(first) if all(each == first for each in others) else []


def _some(texts: list[str]) -> str:
    more = f"; and {len(texts) - _SHOWN:,} more, which --json lists" if len(texts) > _SHOWN else ""
    return "; ".join(texts[:_SHOWN]) + more
