"""A report as one self-contained page."""

import math
from collections.abc import Mapping

from mdpvalidate.pages import render_page, to_base64
from mdpvalidate.report import claims, ranges, text
from mdpvalidate.results import Report
from mdpvalidate.structure.results import StructureReport


def to_html(report: Report) -> str:
    """The page of a report. Its template takes its sentences from `text` and `claims`."""
    if isinstance(report, StructureReport):
        report = claims.without_mirrors(report)
        template = "structure.html"
        verdict = claims.verdict(report)
    else:
        template = "check.html"
        verdict = text.verdict(report)
    page = render_page(
        template,
        is_structure=isinstance(report, StructureReport),
        claims=claims,
        ranges=ranges,
        report=report,
        verdict=verdict,
        subject=text.subject(report),
        text=text,
        errors=_error_plot(report._errors) if report._errors else None,
        skips=text.skips(report),
        picture=report._picture.html() if report._picture else None,
    )
    return text.printable(page)


def _error_plot(errors: Mapping[float, float]) -> str:
    """The largest error at each horizon, as a PNG in base 64."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    horizons, sizes = zip(*sorted(errors.items()), strict=True)
    figure = Figure(figsize=(7.5, 2.8), dpi=160, layout="constrained")
    axes = figure.subplots()
    axes.plot(horizons, sizes, color="#1f4e8c", marker="o" if len(sizes) < 60 else None, ms=4)
    axes.set(xlabel="horizon (time steps to go)", ylabel="largest error in a value")
    least_nonzero = min(filter(None, sizes), default=math.inf)
    if max(sizes) > 1e6 * least_nonzero:  # A linear axis would hide where the errors begin.
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    return to_base64(figure)
