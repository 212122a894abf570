"""`mdpbuild index`."""

import click

from mdpbuild._support.text import columns, number
from mdpbuild.cli import options
from mdpbuild.cli.help_pages import Command
from mdpbuild.cli.rendering import as_label, print_json, quietly
from mdpbuild.cli.source import SOURCE_HELP, source_argument
from mdpbuild.problems.problem import Problem
from mdpbuild.showing.truncation import box_text, evidence_text

_SHOWN_STATES = 100


@click.command(
    cls=Command,
    short_help="Compute Whittle or Gittins indices.",
    epilog=SOURCE_HELP,
    examples=[
        "mdpbuild index examples/arm.py:make --active send --within age=1:10",
    ],
)
@source_argument(goals=False)
@click.option(
    "--active",
    required=True,
    metavar="ACTION",
    help="The active action, on which the charge is levied.",
)
@options.states
@options.as_json
@options.limits
def index(problem: Problem, active: str, states: tuple[str, ...], as_json: bool) -> None:
    """Compute the Whittle index of each state of SOURCE, or of each --state.

    SOURCE is one arm of a bandit, with an active and a passive action. A state's index is the
    charge for the active action at which both actions are optimal in that state.
    """
    from mdpbuild.api import whittle_indices

    with quietly():
        found = whittle_indices(problem, active, states=states)
    report = found.to_dict()
    if as_json:
        return print_json(report)
    click.echo(problem)
    if "wider_box" in report:
        click.echo(evidence_text(report))
    if found.witness:
        return click.echo(f"The arm is not indexable: {found.witness}.")
    if "wider_box" in report:
        click.echo(f"The arm is indexable in the states within {box_text(report['within'])}.")
    else:
        click.echo("The arm is indexable.")
    results = report["results"]
    digits = found._digits()
    shown = results[:_SHOWN_STATES]
    rows = [[as_label(each["state"]), number(each["index"], digits)] for each in shown]
    click.echo(f"\n{columns([['state', 'index'], *rows], right=[1])}")
    if len(results) > len(rows):
        click.echo(f"and {len(results) - len(rows):,} more, which --json lists")
