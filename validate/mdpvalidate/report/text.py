"""A report in words. The other forms reuse these sentences."""

import math
import re
import textwrap
from typing import Any

from mdpbuild._support.text import columns, number, plural
from mdpbuild.matrices.labels import label_text
from mdpbuild.problems.parameters import Parameters
from mdpvalidate.results import ANSWER_CHECKS, CheckResult, Counterexample, Report

_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_SHOWN_ACTIONS = 9


def printable(text: object) -> str:
    """`text` without the control characters that a terminal would obey and XML forbids."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def subject(report: Report) -> str:
    """The model, and its parameters or how many points of them there were."""
    first, count = report.scenarios[0], len(report.scenarios)
    noun = "point" if isinstance(first, Parameters) else "scenario"
    return ": ".join(
        filter(None, [report._source, str(first) if count == 1 else plural(count, noun)])
    )


def verdict(report: Report) -> str:
    """The last line: the verdict, and what was left out of it."""
    if report.verdict == "failed":
        line = f"FAILED: {', '.join(check.name for check in report.checks if check.failures)}"
        has_answered_wrongly = any(c.failures for c in report.checks if c.name in ANSWER_CHECKS)
        merits = ["every decision is optimal"] * (
            report._has_optimal_decisions and has_answered_wrongly
        )
        if rtol := report.passes_at_rtol:
            written = f"{rtol:.0e}".replace("e-0", "e-")
            has_values = any(
                each.cases for each in report.checks if each.name in ("values", "index")
            )
            has_averages = any(each.failures for each in report.checks if each.name == "average")
            claim = (
                f"the values{' and averages' * has_averages} agree to {written}, so " * has_values
            )
            merits.append(f"{claim}it passes with --rtol {written}")
        return "; ".join(filter(None, [line, ", and ".join(merits)]))
    if report.reason:
        return f"INCONCLUSIVE: {report.reason}"
    skipped = sum(check.status == "skip" for check in report.checks)
    passed = plural(len(report.checks) - skipped, "check")
    return "; ".join(
        [f"PASSED: {passed}" + f", {skipped} skipped" * bool(skipped), *report._extent]
    )


def facts(example: Counterexample) -> list[tuple[str, str]]:
    is_scenario = not isinstance(example.scenario, Parameters)
    rows = [
        ("scenario" if is_scenario else "parameters", str(example.scenario) or None),
        ("state", None if example.state is None else label_text(example.state)),
        ("horizon", example.horizon),
        ("expected", _shown(example.expected)),
        ("got", _shown(example.got)),
        ("note", example.note or None),
    ]
    return [(name, str(value)) for name, value in rows if value is not None]


def _shown(value: Any) -> str | None:
    if isinstance(value, list):
        more = ", ..." if len(value) > 12 else ""
        return f"{{{', '.join(map(label_text, value[:12]))}{more}}}"
    if value is None:
        return None
    return number(value) if isinstance(value, float) else label_text(value)


def action_rows(example: Counterexample) -> list[tuple[str, str, str]]:
    """Each action with its value and a remark. Of many, those near the two answers are shown."""
    q, expected, got = example.q or {}, example.expected, example.got

    def attaining(value: Any) -> list[Any]:
        is_value = isinstance(value, float)
        return [a for a in q if is_value and math.isclose(q[a], value, rel_tol=1e-11)]

    is_decision = isinstance(expected, list)
    theirs = [action for action in q if action == got] if is_decision else attaining(got)
    best = expected if is_decision else got if isinstance(got, list) else attaining(expected)
    remarks = dict.fromkeys(theirs, "the candidate's") | dict.fromkeys(best, "optimal")
    marked = [at for at, action in enumerate(q) if action in (*best[:1], *theirs[:1])] or [0]
    by_nearness = sorted(range(len(q)), key=lambda at: min(abs(at - each) for each in marked))
    shown, rows = {*by_nearness[:_SHOWN_ACTIONS]}, list[tuple[str, str, str]]()
    for place, (action, value) in enumerate(q.items()):
        if place in shown:
            rows.append((label_text(action), number(value), remarks.get(action, "")))
        elif not rows or rows[-1][0] != "...":
            rows.append(("...", "", ""))
    return rows


def skips(report: Report) -> list[str]:
    """One sentence for each reason why checks were skipped."""
    skipped: dict[str, list[str]] = {}
    for check in report.checks:
        if check.reason:
            skipped.setdefault(check.reason, []).append(check.name)
    return [f"Skipped {', '.join(names)}: {why}." for why, names in skipped.items()]


def failure_heading(check: CheckResult) -> str:
    heading = f"{check.name} fails in {check.failures:,} of {plural(check.cases, 'case')}"
    if check.wrong < check.failures:
        counts = {"wrong": check.wrong, "missing": check.missing, "raised": check.raised}
        heading += f" ({', '.join(f'{n:,} {cause}' for cause, n in counts.items() if n)})"
    return f"{heading}." + f" The failures begin where {check.where}." * bool(check.where)


def examples(check: CheckResult) -> dict[str, Counterexample]:
    """The smallest counterexample, and the largest if that is another."""
    if not check.counterexample:
        return {}
    found = {"smallest": check.counterexample}
    if (
        check.largest
        and (check.worst or check.wrong < check.failures)
        and facts(check.largest) != facts(check.counterexample)
    ):
        found["largest"] = check.largest
    return found


def failure_text(check: CheckResult) -> str:
    texts = []
    for name, example in examples(check).items():
        parts = [columns(facts(example))]
        if name == "smallest" and (rows := action_rows(example)):
            parts.append(columns([("action", "its value", ""), *rows], right=[1]))
        texts.append(f"The {name}:\n" + textwrap.indent("\n\n".join(parts), "  "))
    return f"{failure_heading(check)} " + "\n\n".join(texts)


def to_text(report: Report) -> str:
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
        "\n".join([*skips(report), *report.notes]),
        *(failure_text(check) for check in report.checks if check.failures),
        f"Diagnosis: {report.diagnosis_note}" if report.diagnosis_note else "",
        verdict(report),
    ]
    return printable("\n\n".join(filter(None, parts)))
