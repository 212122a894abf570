"""The outcome of `structure`, in words."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mdpbuild._support.text import columns, plural
from mdpbuild.matrices.labels import label_text
from mdpvalidate.report import ranges, text
from mdpvalidate.structure.parsing import mirror_of
from mdpvalidate.structure.results import ClaimResult, StructureReport

NO_PROOF = "This is numerical evidence, not a proof."
WORDS = {"pass": "holds", "fail": "FAILS", "inconclusive": "in doubt", "skip": "not tested"}

_SHOWN = 8
"""The most entries of a list in the text. JSON has them all."""


def to_text(report: StructureReport) -> str:
    """The whole report, as the command prints it."""
    report = without_mirrors(report)
    tested, folded = shown_and_folded(report)
    rows = [["claim", "result", "cases", "failures", ""]]
    for check in tested:
        counts = [f"{check.cases:,}", f"{check.failures:,}"]
        rows.append([check.name, WORDS[check.status], *counts, remark(check, report)])
    parts = [
        f"{text.subject(report)}\n{heading(report)}",
        columns(rows, right=[2, 3]) if tested else "",
        _folded_text(folded),
        "\n".join(text.remarks(report)),
        *("\n".join(details(check, report)) for check in tested),
        *(text.failure_text(check) for check in tested if check.failures and not report.is_survey),
        verdict(report),
        "" if report.is_survey else ranges.reproduction(report.search),
    ]
    return text.printable("\n\n".join(filter(None, parts)))


def without_mirrors(report: StructureReport) -> StructureReport:
    """A survey as it is shown: the mirror image of a claim that holds needs no counterexample."""
    if not report.is_survey:
        return report
    mirrors = {mirror_of(check.name) for check in report.checks if check.status == "pass"}
    checks = []
    for check in report.checks:
        if check.name in mirrors:
            check = replace(check, counterexample=None, largest=None, where=None)
        checks.append(check)
    return replace(report, checks=tuple(checks))


def shown_and_folded(report: StructureReport) -> tuple[list[ClaimResult], list[ClaimResult]]:
    """The claims to show, and those to fold away: in a survey, all that hold at no point."""
    tested = [check for check in report.checks if not check.reason]
    if not report.is_survey:
        return tested, []
    shown = []
    folded = []
    for check in tested:
        if all(point["status"] in ("fail", "skip") for point in check.points):
            folded.append(check)
        else:
            shown.append(check)
    return sorted(shown, key=lambda check: check.status != "pass"), folded


def _folded_text(folded: list[ClaimResult]) -> str:
    if not folded:
        return ""
    names = "; ".join(check.name for check in folded)
    return textwrap.fill(f"These fail, and --claim shows where: {names}.", 100)


def heading(report: StructureReport) -> str:
    """The states, the horizons and the reference. A claim's coverage ends with its horizons."""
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
    passed = f"PASSED: {plural(len(statuses), 'claim')}{ranges.extent(report.search)}"
    passed = "; ".join([passed, *report._extent])
    return f"{passed}. {NO_PROOF}"


def remark(check: ClaimResult, report: StructureReport) -> str:
    """What a claim found, or where it first fails."""
    parts = []
    if len(check.points) > 1:
        holding = sum(point["status"] == "pass" for point in check.points)
        verb = "tested" if report.search and check.status == "pass" else "holds"
        parts.append(f"{verb} at {holding} of {len(check.points)} settings")
    example = check.counterexample
    if example:
        place = f"first at state {label_text(example.state)}"
        if example.horizon != math.inf:
            place += f", horizon {example.horizon}"
        return "; ".join([*parts, place])
    if isinstance(check.found, dict):
        parts += _common_words(check)
    if check.every is not None:
        parts.append(
            "every optimal policy" if check.every else "some optimal policy, not every one"
        )
    return "; ".join(parts)


def details(check: ClaimResult, report: StructureReport) -> list[str]:
    """Lines on the points at which a claim holds, and on what it found along each line."""
    if report.search:  # Hundreds of drawn points make no list for a reader.
        return []
    points_by_outcome: dict[str, list[str]] = {}
    for point, words in zip(check.points, check._found_in_words, strict=True):
        points_by_outcome.setdefault(_outcome_at(point, words), []).append(point["point"])
    lines = []
    if len(points_by_outcome) > 1:
        lines += [f"  {words} at {_some(names)}" for words, names in points_by_outcome.items()]
    per_line = _common_words(check)
    if isinstance(check.found, list) and per_line and not (check.failures or report.is_survey):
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
