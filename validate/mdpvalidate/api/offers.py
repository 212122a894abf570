"""Whether to offer a larger tolerance. Some tolerance passes a plain bug too, and would hide it."""

from dataclasses import replace

from mdpvalidate.diagnosis.signatures import SINGLE_PRECISION, UNCONVERGED
from mdpvalidate.results import Report

_SMALL_ERROR = 1e-3


def without_unfounded_offer(report: Report) -> Report:
    """A diagnosed `report`, which keeps its `passes_at_rtol` only if precision may be all it lacks.

    That is so if a mistake of precision is named, or else if the errors are small and no condition
    tells where they begin.
    """
    if report.passes_at_rtol is None or {UNCONVERGED, SINGLE_PRECISION} & {*report.diagnosis}:
        return report
    if report.passes_at_rtol <= _SMALL_ERROR and not any(each.where for each in report.checks):
        return report
    return replace(report, passes_at_rtol=None)
