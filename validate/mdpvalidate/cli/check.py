"""`mdpvalidate check` and `mdpvalidate cases`."""

import sys
from typing import TYPE_CHECKING, Any

import click

import mdpvalidate
from mdpbuild._support.files import atomic_write, require_distinct
from mdpbuild.cli import options
from mdpbuild.errors import InputError
from mdpbuild.offloading.settings import make_scenario
from mdpvalidate.cli import reporting

if TYPE_CHECKING:
    from mdpvalidate.report.results import Report


@click.command()
@click.argument("source", metavar="[SCENARIO]", required=False)
@click.option("--candidate", default="lean", metavar="X", help=reporting.CANDIDATE_HELP)
@options.overrides
@options.states
@options.box
@click.option(
    "--claims/--no-claims", default=None, help="Test the paper's claims.  [default: with lean]"
)
@click.option("--all-horizons", is_flag=True, help="Test the claims at every horizon.")
@reporting.random
@reporting.seed
@reporting.reported
def check(source: str | None, overrides: list[tuple[str, str]], **arguments: Any) -> "Report":
    """Check a solver against the reference, by default the lean-state solver.

    SCENARIO is a preset (fig4, fig5, fig6a, fig6b, fig6c, fig8) or a TOML or JSON file.
    Without one, the standard cases are used, or those in the candidate's table.
    """
    scenario = make_scenario(source, overrides) if source is not None or overrides else None
    return mdpvalidate.check(scenario, **arguments)


@click.command()
@click.option("-o", "--output", callback=options.writable, metavar="OUT.csv", help="Or stdout.")
@reporting.random
@reporting.seed
@click.option(
    "--golden", multiple=True, metavar="FILE", help="List this golden file's cases. Repeatable."
)
def cases(output: str | None, random: Any, seed: Any, golden: tuple[str, ...]) -> None:
    """Write the standard cases as a table, for another program to fill in."""
    from mdpvalidate.golden.file import read_golden
    from mdpvalidate.offloading.cases import SIZE, random_cases, standard_cases, write_cases

    require_distinct([output], golden)
    extra = random_cases(random, seed, sizes=[SIZE])
    if golden and extra:
        raise InputError("--random adds to the standard cases, so it does not go with --golden")
    chosen = [read_golden(path).questions() for path in golden]
    chosen = chosen or [*(standard_cases() | extra).values()]
    if output is None:
        write_cases(sys.stdout, chosen)
        return
    with atomic_write(output) as stream:
        write_cases(stream, chosen)
    click.echo(f"Wrote {sum(map(len, chosen)):,} cases to {output}")
