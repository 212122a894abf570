"""`mdpbuild index`."""

import click

from mdpbuild._support.text import columns, number
from mdpbuild.cli import options
from mdpbuild.cli.rendering import print_json, quietly
from mdpbuild.cli.source import SOURCE_HELP, source_argument
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.labels import label_text, shown_json

_SHOWN_STATES = 100


@click.command(epilog=SOURCE_HELP)
@source_argument(goals=False, judges=True)
@click.option("--active", required=True, metavar="ACTION", help="The action that is charged for.")
@options.states
@options.as_json
@options.limits
def index(job: Job, active: str, states: tuple[str, ...], as_json: bool) -> None:
    """Give the Whittle index of each state of SOURCE, or of the given ones.

    That is the charge for each use of the active action at which both actions tie in the state.
    """
    from mdpbuild.pricing.indices import indices_of

    with quietly():
        found = indices_of(job, active, states)
    asked = [*map(job.state, states)] or found.states
    results = [{"state": state, "index": found.index(state)} for state in asked]
    if as_json:
        witness = found.witness and found.witness._asdict()
        wider = {"wider_box": found._wider.to_dict()} if found._wider else {}
        return print_json(
            shown_json(
                {"indexable": found.indexable, "witness": witness, **wider, "results": results}
            )
        )
    click.echo(job)
    if found._wider:
        click.echo(
            f"The indices converged on the wider box {found._wider}, which is evidence and no "
            "proof.\nOnly the states of the given box were tested for indexability."
        )
    if found.witness:
        return click.echo(f"The arm is not indexable: {found.witness}.")
    digits = found._digits()
    rows = [
        [label_text(each["state"]), number(each["index"], digits)]
        for each in results[:_SHOWN_STATES]
    ]
    click.echo(f"The arm is indexable.\n\n{columns([['state', 'index'], *rows], right=[1])}")
    if len(results) > len(rows):
        click.echo(f"and {len(results) - len(rows):,} more, which --json lists")
