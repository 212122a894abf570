"""`mdpvalidate paper`."""

from dataclasses import asdict
from pathlib import Path

import click

from mdpbuild._support.text import columns
from mdpbuild.cli import options
from mdpbuild.cli.help_pages import Command
from mdpbuild.cli.rendering import print_json


@click.command(
    cls=Command,
    short_help="Reproduce the offloading paper's figures.",
    examples=[
        "mdpvalidate paper -o paper",
    ],
)
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="DIR",
    help="The folder to write to. It is created if need be.",
)
@options.as_json
def paper(output: str, as_json: bool) -> None:
    """Recompute Figures 4 to 9 of the offloading paper, and test what it says about them.

    DIR gets each figure as a PNG and a CSV, and the verdicts as index.html. A claim that is not
    reproduced is a finding about the paper, so the exit status is still 0.
    """
    from mdpvalidate.offloading.paper.writing import PAGE, reproduce, tally

    sections = reproduce(output)
    page = str(Path(output) / PAGE)
    found = [(section, verdict) for section in sections for verdict in section.verdicts]
    if as_json:
        verdicts = [{"section": section.name, **asdict(verdict)} for section, verdict in found]
        print_json({"page": page, "verdicts": verdicts})
        return
    click.echo(columns([verdict.name, verdict.status, verdict.found] for _, verdict in found))
    click.echo(f"\n{tally(sections)}. See {page}")
