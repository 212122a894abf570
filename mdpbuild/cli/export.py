"""`mdpbuild export`."""

from dataclasses import replace

import click

from mdpbuild import formats
from mdpbuild._support.files import require_distinct
from mdpbuild.cli import options
from mdpbuild.cli.rendering import quietly
from mdpbuild.cli.source import SOURCE_HELP, source_argument
from mdpbuild.formats.kinds import FORMATS, format_to_write
from mdpbuild.problems.problem import Problem
from mdpbuild.sources import to_problem

_WRITTEN = [name for name, kind in FORMATS.items() if kind.writable]


@click.command(epilog=SOURCE_HELP)
@source_argument(goals=False)
@click.argument("out", callback=options.writable)
@options.states
@options.box
@click.option("--format", "out_format", metavar="NAME", help=f"One of {', '.join(_WRITTEN)}.")
@click.option(
    "--padding",
    type=click.Choice(["inf", "copy"]),
    default="inf",
    help="For mat: an action that a state lacks earns -inf, or copies one that it has.",
)
@options.limits
def export(
    problem: Problem,
    out: str,
    states: tuple[str, ...],
    box: int | None,
    out_format: str | None,
    padding: str,
) -> None:
    """Write the matrices of SOURCE to OUT, in the format of its suffix.

    Each --state is marked as a further start state.
    """
    from mdpbuild.problems.building import build_problem
    from mdpbuild.truncation.optimum import grown

    kind = format_to_write(out, out_format)
    require_distinct(kind.written_files(out), problem.family.files)
    with quietly():
        mdp = build_problem(grown(to_problem(problem, box=box), states), states, "flat")
    asked = [problem.position(mdp, state) for state in states]
    mdp = replace(mdp, starts=tuple(dict.fromkeys([*mdp.starts, *asked])))
    written = formats.export(mdp, out, kind.name, padding=padding)
    click.echo(f"Wrote {len(mdp.states):,} states to {', '.join(map(str, written))}")
