"""A report as one self-contained page."""

import math
from collections.abc import Mapping
from typing import Any

from mdpvalidate.pages import render_page, to_base64
from mdpvalidate.proving.results import ProofReport
from mdpvalidate.report import claims, proofs, ranges, text
from mdpvalidate.results import Report
from mdpvalidate.structure.results import StructureReport

_LOG_RATIO = 1000
"""Errors that span a greater ratio get a logarithmic axis, which shows where they begin."""


def to_html(report: Report) -> str:
    """The page of a report. Its template takes its sentences from `text` and `claims`."""
    if isinstance(report, StructureReport):
        report = claims.without_mirrors(report)
        template = "structure.html"
        verdict = claims.verdict(report)
    elif isinstance(report, ProofReport):
        template = "proofs.html"
        verdict = proofs.verdict(report)
    else:
        template = "check.html"
        verdict = text.verdict(report)
    page = render_page(
        template,
        is_structure=isinstance(report, StructureReport),
        claims=claims,
        proofs=proofs,
        ranges=ranges,
        report=report,
        verdict=verdict,
        subject=text.subject(report),
        text=text,
        errors=to_base64(error_plot(report._errors)) if any(report._errors.values()) else None,
        skips=[] if isinstance(report, ProofReport) else text.skips(report),
        picture=report._picture.html() if report._picture else None,
    )
    return text.printable(page)


def error_plot(errors: Mapping[float, float]) -> Any:
    """The largest error at each horizon. One that is only rounding is 0, and takes up no axis."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    horizons = sorted(errors)
    sizes = [errors[horizon] or math.nan for horizon in horizons]
    figure = Figure(figsize=(7.5, 2.8), dpi=160, layout="constrained")
    axes: Any = figure.subplots()
    dots = 4 if len(horizons) < 60 else 1.5
    axes.plot(horizons, sizes, color="#1f4e8c", marker="o", ms=dots)
    axes.set(xlabel="horizon (time steps to go)", ylabel="largest error in a value")
    if max(errors.values()) > _LOG_RATIO * min(filter(None, errors.values())):
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    if right := [horizon for horizon in horizons if not errors[horizon]]:
        # These lie on the frame, since a logarithmic axis has no 0.
        on_frame = {"transform": axes.get_xaxis_transform(), "clip_on": False, "ls": "none"}
        style = {"color": "#009E73", "marker": "s", "ms": dots, "label": "no error but rounding"}
        axes.plot(right, [0] * len(right), **on_frame, **style)
        axes.legend(loc="best")
    margin = 0.03 * (horizons[-1] - horizons[0]) or 1
    axes.set_xlim(horizons[0] - margin, horizons[-1] + margin)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    return figure
