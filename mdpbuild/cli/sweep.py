"""`mdpbuild sweep`."""

import os
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING

import click

from mdpbuild.cli import options
from mdpbuild.cli.evaluate import scenario_and_policies
from mdpbuild.cli.rendering import print_json
from mdpbuild.cli.running import BAD_INPUT
from mdpbuild.errors import InputError

if TYPE_CHECKING:
    from mdpbuild.offloading.sweeping.grid import Sweep
    from mdpbuild.offloading.sweeping.running import Summary

_SHOWN_FAILURES = 20


@click.command()
@scenario_and_policies
@options.assignments(
    "--vary",
    "varied",
    required=True,
    metavar="KEY=VALUES",
    help="A list such as p_a=0.1,0.5, or a range such as mu=0.1:0.9:0.1. Repeatable.",
)
@click.option(
    "-o",
    "--output",
    required=True,
    callback=options.writable,
    metavar="OUT.csv",
    help="The table to write, or to resume.",
)
@click.option("--plot", callback=options.writable, metavar="OUT.png", help="Draw the costs too.")
@click.option(
    "--jobs", type=click.IntRange(1), metavar="J", help="Local processes.  [default: one per core]"
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
@options.as_json
@options.limits
def sweep(
    name: str,
    policies: list[str],
    overrides: list[tuple[str, str]],
    state: str | None,
    discount: str | None,
    varied: list[tuple[str, str]],
    output: str,
    plot: str | None,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
) -> int:
    """Evaluate policies over a grid of changes to SCENARIO.

    The table gets one row for each point and policy, which is the optimal one by default. Rows
    are saved as they finish, and the same command resumes a sweep that was stopped.
    """
    from mdpbuild.offloading.sweeping.cluster import connect
    from mdpbuild.offloading.sweeping.grid import make_sweep
    from mdpbuild.offloading.sweeping.local import run_locally
    from mdpbuild.offloading.sweeping.running import run_sweep

    if jobs and scheduler is not None:
        raise InputError("give --jobs for this machine or --scheduler for a cluster, not both")
    grid = make_sweep(name, overrides, varied, policies or ["optimal"], state, discount)
    if plot is not None:
        from mdpbuild.offloading.sweeping.plot import plot_sweep, require_plottable

        require_plottable(grid, plot)
        if os.path.realpath(plot) == os.path.realpath(output):
            raise InputError(f"--plot {plot} would overwrite the table. Give it another name.")

    here = nullcontext(partial(run_locally, processes=jobs))
    with here if scheduler is None else connect(scheduler) as runner:
        summary = run_sweep(grid, output, runner)
    _print_failures(grid, summary)
    plot = plot if summary.finished else None
    if plot:
        plot_sweep(grid, summary.finished, plot)
    _print_summary(grid, summary, output, plot, as_json)
    return BAD_INPUT if summary.failures else 0


def _print_failures(grid: "Sweep", summary: "Summary") -> None:
    for number, cause in list(summary.failures.items())[:_SHOWN_FAILURES]:
        point, policy = grid.rows[number]
        cause = cause.removeprefix(f"policy {policy}: ")
        click.echo(f"error: {grid.place(point)}, policy {policy}: {cause}", err=True)
    if (hidden := len(summary.failures) - _SHOWN_FAILURES) > 0:
        click.echo(f"error: {hidden:,} more rows failed, which --json lists", err=True)


def _print_summary(
    grid: "Sweep", summary: "Summary", output: str, plot: str | None, as_json: bool
) -> None:
    rows, resumed = len(summary.finished), summary.resumed
    if not as_json:
        counts = (
            f"{rows - resumed:,} computed, {resumed:,} resumed, {len(summary.failures):,} failed"
        )
        click.echo(f"{output}: {rows:,} of {len(grid.rows):,} rows ({counts})")
        if plot:
            click.echo(f"{plot}: cost against {grid.axes[0].name}")
        return
    names, failures = [axis.name for axis in grid.axes], []
    for number, cause in summary.failures.items():
        point, policy = grid.rows[number]
        failures.append(
            {"point": dict(zip(names, point, strict=True)), "policy": policy, "error": cause}
        )
    print_json(
        {"output": output, "plot": plot, "rows": rows, "resumed": resumed, "failures": failures}
    )
