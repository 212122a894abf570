"""What `check` and `regress` share: their options, and the forms of their report."""

import functools
import os
from typing import TYPE_CHECKING, Any

import click

from mdpbuild._support.files import atomic_write, require_distinct
from mdpbuild.cli import options
from mdpbuild.cli.rendering import print_json
from mdpbuild.cli.running import FAILED

if TYPE_CHECKING:
    from mdpvalidate.report.results import Report

CANDIDATE_HELP = "lean, file.py:function, module:function, a table, or - for a table on stdin."

reference = click.option("--reference", type=options.SOLVER, default="toolbox", show_default=True)
random = click.option("--random", default="0", metavar="K", help="Add K random scenarios.")
seed = click.option("--seed", default="0", metavar="S", help="Seed of what is random.")


def reported(command: options.Command) -> options.Command:
    """Add the options that judge and report. The command returns the report to deliver."""
    decorators: list[Any] = [
        reference,
        click.option("--rtol", type=float, help="Relative tolerance for values.  [default: 1e-9]"),
        click.option("--atol", type=float, help="Absolute tolerance.  [default: 1e-12 of a cost]"),
        click.option(
            "--time-limit",
            type=float,
            default=20,
            metavar="SECONDS",
            show_default=True,
            help="How long to ask a function.",
        ),
        click.option("--html", callback=options.writable, metavar="FILE", help="Write a page."),
        click.option("--junit", callback=options.writable, metavar="FILE", help="Write JUnit XML."),
        options.as_json,
        options.limits,
    ]

    @functools.wraps(command)
    def delivering(html: str | None, junit: str | None, as_json: bool, **arguments: Any) -> int:
        inputs = [arguments.get("source"), arguments["candidate"], *arguments.get("paths", ())]
        require_distinct([html, junit], inputs)
        html, junit = (path and os.path.abspath(path) for path in (html, junit))
        report = command(**arguments)  # A candidate may change the directory.
        _deliver(report, html, junit, as_json)
        return 0 if report.passed else FAILED

    return options.with_options(delivering, decorators)


def _deliver(report: "Report", html: str | None, junit: str | None, as_json: bool) -> None:
    if html:
        from mdpvalidate.report.html import to_html

        with atomic_write(html) as stream:
            stream.write(to_html(report))
    if junit:
        from mdpvalidate.report.junit import to_junit

        with atomic_write(junit) as stream:
            stream.write(to_junit(report))
    if as_json:
        print_json(report.to_dict())
    else:
        click.echo(report)
