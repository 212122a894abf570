"""`mdpbuild export`."""

from dataclasses import replace

import click

import mdpbuild
from mdpbuild._support.files import require_distinct
from mdpbuild.cli import options
from mdpbuild.cli.source import Source, source_argument
from mdpbuild.formats import FORMATS, find_format


@click.command()
@source_argument
@click.argument("out", callback=options.writable)
@click.option("--format", "out_format", metavar="NAME", help=f"One of {', '.join(FORMATS)}.")
@options.limits
def export(source: Source, out: str, out_format: str | None) -> None:
    """Write the matrices of SOURCE to OUT, in the format of its suffix.

    SOURCE is a preset, a TOML or JSON scenario, a model file, or file.py:name.
    Each --state is marked as a further start state.
    """
    require_distinct([out], [source.name])
    kind = find_format(out, out_format)
    mdp = source.open("flat")
    mdp = replace(mdp, starts=tuple(dict.fromkeys([*mdp.starts, *source.asked(mdp)])))
    written = mdpbuild.export(mdp, out, kind.name)
    click.echo(f"Wrote {len(mdp.states):,} states to {', '.join(map(str, written))}")
