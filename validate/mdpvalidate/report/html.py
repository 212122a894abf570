"""A report as one self-contained page."""

import math
from collections.abc import Mapping

from mdpvalidate.pages import render_page, to_base64
from mdpvalidate.report import claims, text
from mdpvalidate.results import Report
from mdpvalidate.structure.results import StructureReport


def to_html(report: Report) -> str:
    is_structure = isinstance(report, StructureReport)
    report = claims.without_mirrors(report) if isinstance(report, StructureReport) else report
    page = render_page(
        "structure.html" if is_structure else "check.html",
        is_structure=is_structure,
        claims=claims,
        report=report,
        verdict=claims.verdict(report)
        if isinstance(report, StructureReport)
        else text.verdict(report),
        subject=text.subject(report),
        text=text,
        errors=report._errors and _error_plot(report._errors),
        skips=text.skips(report),
        picture=report._picture and report._picture.html(),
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
    axes.set(xlabel="horizon (stages to go)", ylabel="largest error in a value")
    if max(sizes) > 1e6 * min(filter(None, sizes), default=math.inf):
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    return to_base64(figure)
