"""`mdpvalidate check` and `mdpvalidate cases`."""

from typing import TYPE_CHECKING, Any

import click

import mdpvalidate
from mdpbuild._support.files import TypedPath, atomic_write, require_distinct
from mdpbuild._support.numerals import to_integer
from mdpbuild.cli import options
from mdpbuild.cli.help_pages import Command
from mdpbuild.cli.rendering import quietly
from mdpbuild.cli.source import SOURCE_HELP, source_argument
from mdpbuild.errors import InputError
from mdpbuild.problems.problem import Problem
from mdpvalidate.cli import reporting

if TYPE_CHECKING:
    from mdpvalidate.results import Report


@click.command(
    cls=Command,
    short_help="Check a solver against the reference solver.",
    epilog=SOURCE_HELP,
    examples=[
        "mdpvalidate check examples/stock.py:make --candidate examples/stock.py:s_s --vary "
        "order_cost=2,4",
        "mdpvalidate check fig4 --horizon 20 --html report.html",
    ],
    homes={
        **dict.fromkeys(["--sample", "--guarantee", "--tune", "--index"], "The solver to check"),
        "--all-horizons": "Offloading scenarios only",
    },
)
@source_argument(required=False, limited=True)
@reporting.candidate
@reporting.run
@click.option(
    "--sample",
    metavar="K",
    help="For a model too large to build: test the optimality equation at K sampled states.",
)
@click.option(
    "--guarantee",
    metavar="SHARE",
    help="Pass a heuristic policy if it is within this share of the optimum, such as 2%.",
)
@options.tune
@click.option(
    "--index",
    metavar="ACTION",
    help="Check the candidate's values as Whittle indices, with this active action.",
)
@options.vary
@reporting.ranges
@reporting.assume
@reporting.random
@reporting.seed
@options.states
@options.box
@click.option(
    "--standard",
    is_flag=True,
    help="Without a SOURCE, check only the standard scenarios and skip the harder ones.",
)
@click.option(
    "--claims/--no-claims",
    default=None,
    help="Also test the paper's lemmas and theorems.  [default: if the candidate is lean]",
)
@click.option("--all-horizons", is_flag=True, help="Test those claims at every horizon.")
@reporting.judged
@reporting.reported
def check(problem: Problem, **arguments: Any) -> "Report":
    """Check your solver's values and actions on SOURCE against those of a reference solver.

    It exits with 0 if the check passes, and with 1 if it fails or is inconclusive.

    Without --candidate or --run, it checks this package's native solver and a plain recursion or,
    for an offloading scenario, the lean-state solver. Without a SOURCE, it uses the built-in
    offloading scenarios, or those that the candidate's table lists.
    """
    return mdpvalidate.check(problem, **arguments)


@click.command(
    cls=Command,
    short_help="List the cases for another program to answer.",
    epilog=SOURCE_HELP,
    examples=[
        "mdpvalidate cases examples/machine.py:make --horizon 3 --output cases.csv",
    ],
)
@source_argument(required=False)
@click.option(
    "-o",
    "--output",
    callback=options.writable,
    metavar="OUT.csv",
    help="The file to write.  [default: standard output]",
)
@options.vary
@reporting.random
@reporting.seed
@options.states
@click.option(
    "--thorough",
    is_flag=True,
    help="List the harder offloading cases, at N=4 unless --set changes N.",
)
@click.option(
    "--golden",
    multiple=True,
    type=TypedPath,
    metavar="FILE",
    help="List the cases that this golden file records. Repeatable.",
)
@options.limits
def cases(
    problem: Problem,
    output: str | None,
    vary: list[tuple[str, str]],
    random: str,
    seed: str,
    states: tuple[str, ...],
    thorough: bool,
    golden: tuple[str, ...],
) -> None:
    """Write a CSV table of states and horizons of SOURCE, for another program to answer.

    That program adds its values or actions, and `mdpvalidate check --candidate` reads the result.
    Without a SOURCE, the table lists the standard offloading cases.
    """
    from mdpvalidate.api.listing import golden_cases, listed_cases, write_cases

    require_distinct([output], [*golden, *problem.family.files])
    if golden and to_integer(random, "the number of random scenarios", 0):
        raise InputError("--random adds to the standard cases, so it does not go with --golden")
    if golden and (problem.family.name or problem.changes or vary or states or thorough):
        raise InputError("--golden lists what a file recorded, so it takes no other cases")
    with quietly():
        number = to_integer(seed, "the seed", 0)
        chosen, columns = (
            golden_cases(golden)
            if golden
            else listed_cases(problem, vary, states, random, number, thorough)
        )
    if output is None:
        with click.open_file("-", "w", encoding="utf-8") as console:  # Whatever its code page.
            write_cases(console, chosen, columns)
        return
    with atomic_write(output) as stream:
        write_cases(stream, chosen, columns)
    click.echo(f"Wrote {sum(map(len, chosen)):,} cases to {output}")
