"""`mdpvalidate paper`."""

from dataclasses import asdict
from pathlib import Path

import click

from mdpbuild._support.text import columns
from mdpbuild.cli import options
from mdpbuild.cli.rendering import print_json


@click.command()
@click.option("-o", "--output", required=True, metavar="DIR", help="Where to write. It is created.")
@options.as_json
def paper(output: str, as_json: bool) -> None:
    """Recompute the paper's Figures 4 to 9, and judge each claim.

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
