"""A report in a notebook's cell."""

from html import escape

from mdpvalidate.proving.results import ProofReport
from mdpvalidate.report import proofs, text
from mdpvalidate.report.html import to_html
from mdpvalidate.results import Report

_COLOURS = {"passed": "#1a7f37", "failed": "#b42318", "inconclusive": "#8a5a00"}


def report_html(report: Report) -> str:
    """The command's text, and under it the whole page, in a frame that keeps its styles in."""
    colour = _COLOURS[report.verdict]
    verdict = proofs.verdict(report) if isinstance(report, ProofReport) else text.verdict(report)
    frame = "width: 100%; height: 40em; border: 1px solid #999; background: white; resize: vertical"
    return (
        f'<p><b style="color: white; background: {colour}; padding: .2em .6em">'
        f"{escape(verdict)}</b></p><pre>{escape(str(report))}</pre>"
        "<details><summary>The whole report, with pictures</summary>"
        f'<iframe sandbox title="report" style="{frame}" srcdoc="{escape(to_html(report))}">'
        "</iframe></details>"
    )
