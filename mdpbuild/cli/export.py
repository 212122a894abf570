"""`mdpbuild export`."""

from dataclasses import replace

import click

import mdpbuild
from mdpbuild._support.files import require_distinct
from mdpbuild.cli import options
from mdpbuild.cli.rendering import quietly
from mdpbuild.cli.source import SOURCE_HELP, source_argument
from mdpbuild.formats import FORMATS, find_format
from mdpbuild.points import Point
from mdpbuild.sources import to_point


@click.command(epilog=SOURCE_HELP)
@source_argument()
@click.argument("out", callback=options.writable)
@options.states
@options.box
@click.option("--format", "out_format", metavar="NAME", help=f"One of {', '.join(FORMATS)}.")
@options.limits
def export(
    point: Point, out: str, states: tuple[str, ...], box: int | None, out_format: str | None
) -> None:
    """Write the matrices of SOURCE to OUT, in the format of its suffix.

    Each --state is marked as a further start state.
    """
    kind = find_format(out, out_format)
    require_distinct(kind.written_files(out), point.family.files)
    with quietly():
        mdp = to_point(point, box=box).open(states, "flat")
    asked = [point.position(mdp, state) for state in states]
    mdp = replace(mdp, starts=tuple(dict.fromkeys([*mdp.starts, *asked])))
    written = mdpbuild.export(mdp, out, kind.name)
    click.echo(f"Wrote {len(mdp.states):,} states to {', '.join(map(str, written))}")
