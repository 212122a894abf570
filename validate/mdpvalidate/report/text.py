"""A report in words. The other forms reuse these sentences."""

import re
import textwrap
from typing import Any

from mdpbuild._support.text import columns, number, plural
from mdpbuild.matrices.states import label_text
from mdpvalidate.report.results import CheckResult, Counterexample, Report

_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: object) -> str:
    """`text` without the control characters that a terminal would obey and XML forbids."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def subject(report: Report) -> str:
    first, count = report.scenarios[0], len(report.scenarios)
    return f"{first if count == 1 else plural(count, 'scenario')}"


def verdict(report: Report) -> str:
    failed = [check.name for check in report.checks if check.failures]
    if failed:
        return f"FAILED: {', '.join(failed)}"
    if not report.passed:
        return "FAILED: nothing was compared"
    skipped = sum(check.status == "skip" for check in report.checks)
    passed = plural(len(report.checks) - skipped, "check")
    return f"PASSED: {passed}" + (f", {skipped} skipped" if skipped else "")


def facts(example: Counterexample) -> list[tuple[str, str]]:
    rows = [
        ("scenario", example.scenario),
        ("state", example.state and label_text(example.state)),
        ("horizon", example.horizon),
        ("expected", _shown(example.expected)),
        ("got", _shown(example.got)),
        ("note", example.note or None),
    ]
    return [(name, str(value)) for name, value in rows if value is not None]


def _shown(value: Any) -> str | None:
    if isinstance(value, list):
        more = ", ..." if len(value) > 12 else ""
        return f"{{{', '.join(map(str, value[:12]))}{more}}}"
    return number(value) if isinstance(value, float) else value


def failure_text(check: CheckResult) -> str:
    assert check.counterexample
    heading = f"{check.name} fails in {check.failures:,} of {plural(check.cases, 'case')}."
    return f"{heading} The smallest:\n{textwrap.indent(columns(facts(check.counterexample)), '  ')}"


def to_text(report: Report) -> str:
    rows = [["check", "result", "cases", "failures", "worst", "covered"]]
    skipped: dict[str, list[str]] = {}
    for check in report.checks:
        if check.reason:
            skipped.setdefault(check.reason, []).append(check.name)
            continue
        figures = [f"{check.cases:,}", f"{check.failures:,}", f"{check.worst:.2g}"]
        status = "FAIL" if check.failures else check.status
        rows.append([check.name, status, *figures, check.coverage])
    skips = [f"Skipped {', '.join(names)}: {why}." for why, names in skipped.items()]
    states = f", {plural(report.state_count, 'state')}" if report.state_count else ""
    parts = [
        f"{subject(report)}\nCandidate {report.candidate}, reference {report.reference}{states}",
        columns(rows, right=[2, 3, 4]),
        "\n".join([*skips, *report.notes]),
        *(failure_text(check) for check in report.checks if check.failures),
        f"Diagnosis: {report.diagnosis_note}" if report.diagnosis_note else "",
        verdict(report),
    ]
    return printable("\n\n".join(filter(None, parts)))
