"""`mdpvalidate check` and `mdpvalidate cases`."""

from typing import TYPE_CHECKING, Any

import click

import mdpvalidate
from mdpbuild._support.files import TypedPath, atomic_write, require_distinct
from mdpbuild._support.numerals import to_integer
from mdpbuild.cli import options
from mdpbuild.cli.rendering import quietly
from mdpbuild.cli.source import SOURCE_HELP, source_argument
from mdpbuild.errors import InputError
from mdpbuild.problems.problem import Problem
from mdpvalidate.cli import reporting

if TYPE_CHECKING:
    from mdpvalidate.results import Report


@click.command(epilog=SOURCE_HELP)
@source_argument(required=False, limited=True)
@reporting.candidate
@reporting.run
@click.option("--sample", metavar="K", help="Build nothing: test the equation at K states.")
@click.option("--guarantee", metavar="SHARE", help="Pass a heuristic within so much, as in 2%.")
@options.tune
@click.option("--index", metavar="ACTION", help="Read the values as indices for this action.")
@options.vary
@reporting.ranges
@reporting.assume
@reporting.random
@reporting.seed
@options.states
@options.box
@click.option("--standard", is_flag=True, help="Without a SOURCE, leave out the thorough cases.")
@click.option(
    "--claims/--no-claims", default=None, help="Test the paper's claims.  [default: with lean]"
)
@click.option("--all-horizons", is_flag=True, help="Test the claims at every horizon.")
@reporting.judged
@reporting.reported
def check(problem: Problem, **arguments: Any) -> "Report":
    """Check a solver of SOURCE against the reference.

    Without --candidate, an offloading scenario checks the lean-state solver, and any other model
    the native solver and a plain recursion. Without a SOURCE, the offloading model's own cases are
    used, or those in the candidate's table.
    """
    return mdpvalidate.check(problem, **arguments)


@click.command(epilog=SOURCE_HELP)
@source_argument(required=False)
@click.option("-o", "--output", callback=options.writable, metavar="OUT.csv", help="Or stdout.")
@options.vary
@reporting.random
@reporting.seed
@options.states
@click.option("--thorough", is_flag=True, help="The harder offloading cases, at N=4 or --set N=...")
@click.option(
    "--golden",
    multiple=True,
    type=TypedPath,
    metavar="FILE",
    help="List this golden file's cases. Repeatable.",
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
    """Write questions about SOURCE as a table, for another program to fill in.

    Without a SOURCE they are the standard offloading cases.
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
