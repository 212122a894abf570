"""A report in words. The other forms reuse these sentences."""

import math
import re
import textwrap
from typing import Any

from mdpbuild._support.text import columns, number, plural
from mdpbuild.matrices.labels import label_text
from mdpvalidate.proving.results import ProofReport
from mdpvalidate.report import ranges
from mdpvalidate.results import ANSWER_CHECKS, CheckResult, Counterexample, Report

_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_SHOWN_ACTIONS = 9
"""The most rows in a counterexample's table of action values."""
_SHOWN_IN_A_SET = 12


def printable(text: object) -> str:
    """`text` without the control characters that a terminal would obey and XML forbids."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def subject(report: Report) -> str:
    """The model, and its parameters or how many settings of them there were."""
    first = report.scenarios[0]
    # The one setting of a proof holds the parameters that have no range.
    is_searched = report.search and report.search.ranges and not isinstance(report, ProofReport)
    if len(report.scenarios) == 1 and not is_searched:
        settings = str(first)
    else:
        settings = plural(len(report.scenarios), type(first).NOUN)
    return ": ".join(filter(None, [report._source, settings]))


def verdict(report: Report) -> str:
    """The last line: the verdict, and what was left out of it."""
    if report.verdict == "failed":
        line = f"FAILED: {', '.join(check.name for check in report.checks if check.failures)}"
        merits = _merits(report)
        return f"{line}; {', and '.join(merits)}" if merits else line
    if report.reason:
        return f"INCONCLUSIVE: {report.reason}"
    skipped = sum(check.status == "skip" for check in report.checks)
    line = f"PASSED: {plural(len(report.checks) - skipped, 'check')}{ranges.extent(report.search)}"
    if skipped:
        line += f", {skipped} skipped"
    line = "; ".join([line, *report._extent])
    return f"{line}. This is numerical evidence, not a proof." if report.search else line


def _merits(report: Report) -> list[str]:
    """Phrases on what a failed candidate got right, which tell a small fault from a large one."""
    failed = {check.name for check in report.checks if check.failures}
    merits = []
    if report._has_optimal_decisions and not failed.isdisjoint(ANSWER_CHECKS):
        merits.append("every decision is optimal")
    if report.passes_at_rtol:
        rtol = f"{report.passes_at_rtol:.0e}".replace("e-0", "e-")
        merit = f"it passes with --rtol {rtol}"
        if any(check.cases for check in report.checks if check.name in ("values", "index")):
            figures = "values and averages" if "average" in failed else "values"
            merit = f"the {figures} agree to {rtol}, so {merit}"
        merits.append(merit)
    return merits


def diagnosis_title(report: Report) -> str:
    """What leads the diagnosis. It promises a cause only if a mistake has been named."""
    return "Likely cause" if report.diagnosis else "Diagnosis"


def facts(example: Counterexample) -> list[tuple[str, str]]:
    """The rows of a counterexample's table, without those that it has nothing for."""
    rows = [
        (type(example.scenario).HEADING, str(example.scenario) or None),
        ("state", None if example.state is None else label_text(example.state)),
        ("horizon", example.horizon),
        ("expected", _shown(example.expected)),
        ("got", _shown(example.got)),
        ("note", example.note or None),
    ]
    return [(name, str(value)) for name, value in rows if value is not None]


def _shown(value: Any) -> str | None:
    if isinstance(value, list):
        more = ", ..." if len(value) > _SHOWN_IN_A_SET else ""
        return f"{{{', '.join(map(label_text, value[:_SHOWN_IN_A_SET]))}{more}}}"
    if value is None:
        return None
    return number(value) if isinstance(value, float) else label_text(value)


def action_rows(example: Counterexample) -> list[tuple[str, str, str]]:
    """Each action with its value and a remark. Of many, those near the two answers are shown."""
    q = example.q or {}
    optimal, chosen = _marked_actions(example)
    remarks = dict.fromkeys(chosen, "the candidate's") | dict.fromkeys(optimal, "optimal")
    centres = [place for place, action in enumerate(q) if action in (*optimal[:1], *chosen[:1])]

    def distance(place: int) -> int:
        return min(abs(place - centre) for centre in centres or [0])

    shown = set(sorted(range(len(q)), key=distance)[:_SHOWN_ACTIONS])
    rows: list[tuple[str, str, str]] = []
    for place, (action, value) in enumerate(q.items()):
        if place in shown:
            rows.append((label_text(action), number(value), remarks.get(action, "")))
        elif not rows or rows[-1][0] != "...":
            rows.append(("...", "", ""))
    return rows


def _marked_actions(example: Counterexample) -> tuple[list[Any], list[Any]]:
    """The optimal actions, and those that the candidate took or whose value it gave."""
    q = example.q or {}

    def attaining(value: Any) -> list[Any]:
        if not isinstance(value, float):
            return []
        return [action for action in q if math.isclose(q[action], value, rel_tol=1e-11)]

    if isinstance(example.expected, list):  # A wrong decision, beside the optimal actions.
        return example.expected, [action for action in q if action == example.got]
    if isinstance(example.got, list):  # The optimal actions break a claim, and nobody chose one.
        return example.got, []
    return attaining(example.expected), attaining(example.got)


def skips(report: Report) -> list[str]:
    """One sentence for each reason why checks were skipped."""
    skipped: dict[str, list[str]] = {}
    for check in report.checks:
        if check.reason:
            skipped.setdefault(check.reason, []).append(check.name)
    return [f"Skipped {', '.join(names)}: {why}." for why, names in skipped.items()]


def remarks(report: Report) -> list[str]:
    """The sentences under the table of checks."""
    return [*filter(None, [ranges.searched(report.search)]), *skips(report), *report.notes]


def failure_heading(check: CheckResult) -> str:
    heading = f"{check.name} fails in {check.failures:,} of {plural(check.cases, 'case')}"
    if check.wrong < check.failures:
        counts = {"wrong": check.wrong, "missing": check.missing, "raised": check.raised}
        heading += f" ({', '.join(f'{n:,} {cause}' for cause, n in counts.items() if n)})"
    if check.where:
        return f"{heading}. The failures begin where {check.where}."
    return f"{heading}."


def examples(check: CheckResult) -> dict[str, Counterexample]:
    """The smallest counterexample, and the largest if that is another."""
    if not check.counterexample:
        return {}
    found = {"smallest": check.counterexample}
    # Without errors of some size or missing answers, no failure is larger than another.
    has_sizes = check.worst or check.wrong < check.failures
    if has_sizes and check.largest and facts(check.largest) != facts(check.counterexample):
        found["largest"] = check.largest
    return found


def failure_text(check: CheckResult) -> str:
    texts = []
    for name, example in examples(check).items():
        parts = [columns(facts(example))]
        rows = action_rows(example)
        if name == "smallest" and rows:
            parts.append(columns([("action", "its value", ""), *rows], right=[1]))
        texts.append(f"The {name}:\n" + textwrap.indent("\n\n".join(parts), "  "))
    return f"{failure_heading(check)} " + "\n\n".join(texts)


def to_text(report: Report) -> str:
    """The whole report, as the commands print it."""
    rows = [["check", "result", "cases", "failures", "worst", "covered"]]
    for check in report.checks:
        if check.reason:
            continue
        figures = [f"{check.cases:,}", f"{check.failures:,}", f"{check.worst:.2g}"]
        status = "FAIL" if check.failures else check.status
        rows.append([check.name, status, *figures, check.coverage])
    states = f", {plural(report.state_count, 'state')}" if report.state_count else ""
    parts = [
        f"{subject(report)}\nCandidate {report.candidate}, reference {report.reference}{states}",
        columns(rows, right=[2, 3, 4]),
        "\n".join(remarks(report)),
        *(failure_text(check) for check in report.checks if check.failures),
        f"{diagnosis_title(report)}: {report.diagnosis_note}" if report.diagnosis_note else "",
        verdict(report),
        ranges.reproduction(report.search),
    ]
    return printable("\n\n".join(filter(None, parts)))
