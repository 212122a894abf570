"""The outcome of `prove`, in words."""

import textwrap

from mdpbuild._support.text import columns, plural
from mdpvalidate.proving.results import ProofReport, ProofResult
from mdpvalidate.proving.writing.document import proof_html
from mdpvalidate.report import ranges, text

__all__ = ["proof_html", "to_text", "verdict"]

WORDS = {"proved": "proved", "refuted": "REFUTED", "open": "open"}

_WIDTH = 100


def to_text(report: ProofReport) -> str:
    """The whole report, as the command prints it."""
    listed = shown(report)
    rows = [["claim", "result", ""]]
    rows += [[check.name, WORDS[check.status], remark(check)] for check in listed]
    proved = [check for check in listed if check.status == "proved"]
    parts = [
        text.subject(report),
        columns(rows) if listed else "",
        _filled(left_out(report)),
        *(_proved_text(check) for check in proved if not report.is_survey),
        "\n".join(map(_filled, conditions(report))),
        *(_filled(sentence) for sentence in why_open(report)),
        "\n".join(filter(None, [ranges.searched(report.search), *map(_filled, report.notes)])),
        *(text.failure_text(check) for check in listed if check.failures),
        ranges.reproduction(report.search),
        verdict(report),
    ]
    return text.printable("\n\n".join(filter(None, parts)))


def shown(report: ProofReport) -> list[ProofResult]:
    """The claims that get a row. A survey lists only those that it has proved."""
    return [each for each in report.checks if each.status == "proved" or not report.is_survey]


def left_out(report: ProofReport) -> str:
    names = [check.name for check in report.checks if check not in shown(report)]
    if not names or not report.domain:
        return ""
    return f"Not proved, and --claim shows why: {'; '.join(names)}."


def remark(check: ProofResult) -> str:
    """The size of a proof, and the names of the inequalities that its induction carries."""
    if check.status != "proved":
        return ""
    size = plural(check.cases, "case")
    names = [each.rpartition(": ")[0] for each in check.hypothesis]
    if not names:
        return f"in {size}, without induction"
    return f"in {size}, by induction on: {'; '.join(names)}"


def conditions(report: ProofReport) -> list[str]:
    """Sentences on where the proved claims hold, and on infinite horizons."""
    proved = [check for check in report.checks if check.status == "proved"]
    sentences = dict.fromkeys(each for check in proved for each in check.carries_over)
    return [report.scope, *sentences] if proved else []


def why_open(report: ProofReport) -> list[str]:
    """A sentence for each reason. A survey gives only one that stopped it before any claim."""
    names_by_reason: dict[str, list[str]] = {}
    for check in report.checks:
        if check.reason and not (report.is_survey and report.domain):
            names_by_reason.setdefault(check.reason, []).append(check.name)
    return [f"Open ({'; '.join(names)}): {why}." for why, names in names_by_reason.items()]


def verdict(report: ProofReport) -> str:
    count = sum(check.status == "proved" for check in report.checks)
    if report.is_survey:
        return f"SURVEY: {plural(count, 'claim')} proved."
    if report.passed:
        return f"PASSED: {plural(count, 'claim')} proved for every finite horizon."
    return text.verdict(report)


def _proved_text(check: ProofResult) -> str:
    lines = [f"{check.name}:", _filled(check.statement or "", "  ")]
    if check.hypothesis:
        lines.append("  The induction hypothesis:")
        lines += [f"    {each}" for each in check.hypothesis]
    return "\n".join(lines)


def _filled(sentence: str, indent: str = "") -> str:
    return textwrap.fill(
        sentence,
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
