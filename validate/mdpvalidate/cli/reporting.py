"""What `check`, `regress` and `structure` share: their options, and the forms of their report."""

import functools
from typing import TYPE_CHECKING, Any

import click

from mdpbuild._support.files import TypedPath, atomic_write, require_distinct
from mdpbuild._support.usercode import file_of, is_reference
from mdpbuild.cli import options
from mdpbuild.cli.rendering import print_json, quietly
from mdpbuild.cli.running import FAILED

if TYPE_CHECKING:
    from mdpvalidate.results import Report

candidate = click.option(
    "--candidate",
    type=TypedPath,
    metavar="X",
    help="Your solver: a function as file.py:name or module:name, or its answers as a CSV, "
    ".npy, .npz or .mat file. Give `-` to read a table from standard input, or `lean` for the "
    "offloading paper's solver.",
)
run = click.option(
    "--run",
    type=TypedPath,
    metavar="COMMAND",
    help="Your solver as a command, which is run for each parameter setting. Placeholders such "
    "as {price}, {horizon} and {out.csv} are filled in.",
)
reference = click.option(
    "--reference",
    type=options.SOLVER,
    default="toolbox",
    show_default=True,
    help=f"The solver to trust: {options.SOLVER_HELP}",
)
random = click.option(
    "--random",
    default="0",
    metavar="K",
    help="Try K random parameter settings: from --range (500 by default), or from the grid of "
    "--vary. With neither, add K random offloading scenarios.",
)
ranges = options.assignments(
    "--range",
    "ranges",
    metavar="KEY=LOW:HIGH",
    help="Search this range of a parameter for a counterexample. Either end may be left out. "
    "LOW:HIGH:1 means the integers, and KEY=probabilities every distribution. Repeatable.",
)
assume = click.option(
    "--assume",
    multiple=True,
    type=TypedPath,
    metavar="TEXT",
    help='A condition on the ranges, as in "mu1 >= 2 * mu2", or file.py:name. Repeatable.',
)
seed = click.option("--seed", default="0", metavar="S", help="The random seed.  [default: 0]")


def judged(command: options.Command) -> options.Command:
    """Add the options that say how a candidate is judged."""
    decorators: list[Any] = [
        reference,
        click.option("--rtol", type=float, help="Relative tolerance for values.  [default: 1e-9]"),
        click.option(
            "--atol",
            type=float,
            help="Absolute tolerance.  [default: 1e-12 of the smallest cost or reward]",
        ),
        click.option(
            "--time-limit",
            type=float,
            default=20,
            metavar="SECONDS",
            show_default=True,
            help="The time to spend on calls of a function, or to allow for one run of a command.",
        ),
    ]
    return options.with_options(command, decorators)


def reported(command: options.Command) -> options.Command:
    """Add the options for a report's forms. The command returns the report to deliver."""
    decorators: list[Any] = [
        click.option(
            "--html",
            callback=options.writable,
            metavar="FILE",
            help="Write the report as a web page, with pictures.",
        ),
        click.option(
            "--junit",
            callback=options.writable,
            metavar="FILE",
            help="Write the report as JUnit XML.",
        ),
        options.as_json,
        options.limits,
    ]

    @functools.wraps(command)
    def delivering(html: str | None, junit: str | None, as_json: bool, **arguments: Any) -> int:
        outputs = [html, junit, arguments.get("plot"), arguments.get("proof")]
        require_distinct(outputs, _inputs(arguments))
        with quietly():
            report = command(**arguments)
        _deliver(report, html, junit, as_json)
        return 0 if report.passed or getattr(report, "is_survey", False) else FAILED

    return options.with_options(delivering, decorators)


def _inputs(arguments: dict[str, Any]) -> list[str | None]:
    """The files that the command reads, which no report may be written over."""
    family = arguments["problem"].family if "problem" in arguments else arguments.get("model")
    claims = arguments.get("claims")
    if not isinstance(claims, tuple):
        claims = ()
    named = [arguments.get("candidate"), *arguments.get("paths", ()), *claims]
    named += [each for each in arguments.get("assume", ()) if is_reference(each)]
    code = [file_of(name) for name in named if name and is_reference(name)]
    return [*(family.files if family else ()), *named, *code]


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
