"""`mdpbuild sweep`."""

from typing import TYPE_CHECKING

import click

from mdpbuild._support.text import plural
from mdpbuild.cli import options
from mdpbuild.cli.evaluate import PolicyCommand, source_and_policies
from mdpbuild.cli.rendering import print_json, quietly
from mdpbuild.cli.running import BAD_INPUT
from mdpbuild.cli.source import SOURCE_HELP
from mdpbuild.problems.problem import Problem

if TYPE_CHECKING:
    from mdpbuild.sweeping.outputs import Outputs
    from mdpbuild.sweeping.rows import Sweep
    from mdpbuild.sweeping.running import Summary

_SHOWN_FAILURES = 20


@click.command(
    cls=PolicyCommand,
    short_help="Evaluate policies over a grid of parameters.",
    epilog=SOURCE_HELP,
    examples=[
        "mdpbuild sweep examples/admission.py:make --vary reward=10:30:10 --policy optimal "
        "examples/admission.py:selfish --output gains.csv --plot gains.png",
    ],
)
@source_and_policies
@options.assignments(
    "--vary",
    "varied",
    required=True,
    metavar="KEY=VALUES",
    help="A parameter's values: a list such as price=1,2, or LOW:HIGH:STEP such as "
    "discount=0.5:0.9:0.1. Repeat it for a grid.",
)
@click.option(
    "-o",
    "--output",
    required=True,
    callback=options.writable,
    metavar="OUT.csv",
    help="The table to write, or to resume.",
)
@click.option(
    "--show",
    metavar="COLUMN",
    help="The column that --plot and --latex show: value, average, gap, relative_gap, a "
    "count, a tuned parameter or action.  "
    "[default: value, or else average]",
)
@click.option(
    "--plot", callback=options.writable, metavar="OUT.png", help="Draw the column of --show."
)
@click.option(
    "--latex",
    callback=options.writable,
    metavar="OUT.tex",
    help="Write the column of --show as a LaTeX table (booktabs).",
)
@options.jobs
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
@options.as_json
@options.limits
def sweep(
    problem: Problem,
    policies: list[str],
    tune: list[tuple[str, str]],
    state: str | None,
    varied: list[tuple[str, str]],
    output: str,
    show: str | None,
    plot: str | None,
    latex: str | None,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
) -> int:
    """Evaluate policies over a grid of SOURCE's parameters, horizon or discount.

    It writes a CSV table with one row for each parameter setting and policy. The default policy is
    the optimal one. Rows are saved as they finish, so the same command resumes a sweep that was
    stopped. If you extend the grid, only the new rows are computed.
    """
    from mdpbuild.sweeping.outputs import Outputs, prepared, write_outputs
    from mdpbuild.sweeping.rows import sweep_of
    from mdpbuild.sweeping.running import run_sweep, runner

    workers = runner(jobs, scheduler)
    outputs = Outputs(show, plot, latex)
    with quietly():
        grid = sweep_of(problem, varied, policies or ["optimal"], state, tune)
        grid = prepared(grid, outputs, output)
    with quietly(), workers as run:
        summary = run_sweep(grid, output, run)
    _print_failures(grid, summary)
    if not summary.finished:
        outputs = Outputs()
    with quietly():
        write_outputs(grid, summary.finished, outputs)
    _print_summary(grid, summary, output, outputs, as_json)
    return BAD_INPUT if summary.failures else 0


def _print_failures(grid: "Sweep", summary: "Summary") -> None:
    from mdpbuild.sweeping.running import failure_text

    for number, cause in list(summary.failures.items())[:_SHOWN_FAILURES]:
        click.echo(f"error: {failure_text(grid, number, cause)}", err=True)
    if (hidden := len(summary.failures) - _SHOWN_FAILURES) > 0:
        click.echo(f"error: {hidden:,} more rows failed, which --json lists", err=True)


def _rows_at_an_end(grid: "Sweep", summary: "Summary") -> int:
    if grid.figures.get("at_end") != "at_end":  # Without --tune, a count may have that name.
        return 0
    return sum(bool(row["at_end"]) for row in summary.finished.values())


def _print_summary(
    grid: "Sweep", summary: "Summary", output: str, outputs: "Outputs", as_json: bool
) -> None:
    rows = len(summary.finished)
    resumed = summary.resumed
    if not as_json:
        counts = (
            f"{rows - resumed:,} computed, {resumed:,} resumed, {len(summary.failures):,} failed"
        )
        click.echo(f"{output}: {rows:,} of {len(grid.rows):,} rows ({counts})")
        shown = outputs.show or grid.amount
        if outputs.plot:
            click.echo(f"{outputs.plot}: {shown} against {grid.axes[0].name}")
        if outputs.latex:
            click.echo(f"{outputs.latex}: a table of {shown}, which needs the package booktabs")
        if at_end := _rows_at_an_end(grid, summary):
            click.echo(
                f"In {plural(at_end, 'row')} a best value is at an end of its range, so a wider "
                "--tune may do better. See the column at_end."
            )
        if grid.aim:
            click.echo(grid.aim)
        return
    names = [axis.name for axis in grid.axes]
    failures = []
    for number, cause in summary.failures.items():
        point, policy = grid.rows[number]
        failures.append(
            {"point": dict(zip(names, point, strict=True)), "policy": policy, "error": cause}
        )
    files = {"output": output, "plot": outputs.plot}
    if outputs.latex:
        files["latex"] = outputs.latex
    print_json({**files, "rows": rows, "resumed": resumed, "failures": failures})
