"""From the findings about a candidate to the finished report, with its diagnosis."""

from collections.abc import Iterable
from dataclasses import replace

from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.diagnosis.matching import with_diagnosis
from mdpvalidate.diagnosis.readings import Repeat
from mdpvalidate.diagnosis.signatures import SINGLE_PRECISION, UNCONVERGED
from mdpvalidate.results import Report
from mdpvalidate.run.findings import Finding
from mdpvalidate.run.setup import Setup
from mdpvalidate.run.summary import Summary, summarize

_SMALL_ERROR = 1e-3
"""An unexplained relative error up to this size may be a matter of precision."""


def report_on(
    setup: Setup,
    findings: Iterable[Finding],
    reference: str,
    candidate: Candidate,
    repeat: Repeat | None = None,
) -> Report:
    """Run a check to its end. `reference` names what the candidate was compared with.

    With `repeat`, the diagnosis can check a function again while it reads its answers otherwise.
    """
    return report_on_summary(setup, summarize(findings), reference, candidate, repeat)


def report_on_summary(
    setup: Setup, summary: Summary, reference: str, candidate: Candidate, repeat: Repeat | None
) -> Report:
    summary.conclude(candidate)
    report = summary.report(setup, reference, candidate.name)
    # If some questions were left out, another check may ask them, and find larger errors.
    if not candidate.is_ours and not any(candidate.extent()):
        report = replace(report, passes_at_rtol=summary.passing_rtol(setup))
    report = with_diagnosis(report, setup, summary, candidate, repeat)
    if report.passes_at_rtol is not None and not _may_lack_only_precision(report):
        # Some tolerance passes a plain bug too, and to offer it would hide the bug.
        report = replace(report, passes_at_rtol=None)
    return report


def _may_lack_only_precision(report: Report) -> bool:
    """Whether imprecision was diagnosed, or the errors are small and begin in no definite place."""
    if UNCONVERGED in report.diagnosis or SINGLE_PRECISION in report.diagnosis:
        return True
    is_small = report.passes_at_rtol is not None and report.passes_at_rtol <= _SMALL_ERROR
    return is_small and not any(each.where for each in report.checks)
