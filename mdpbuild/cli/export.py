"""`mdpbuild export`."""

from dataclasses import replace

import click

from mdpbuild import formats
from mdpbuild._support.files import require_distinct
from mdpbuild.cli import options
from mdpbuild.cli.help_pages import Command
from mdpbuild.cli.rendering import quietly
from mdpbuild.cli.source import SOURCE_HELP, source_argument
from mdpbuild.formats.kinds import FORMATS, format_to_write
from mdpbuild.problems.problem import Problem
from mdpbuild.sources import to_problem

_WRITTEN = [name for name, kind in FORMATS.items() if kind.writable]


@click.command(
    cls=Command,
    short_help="Write a model's matrices for another tool.",
    epilog=SOURCE_HELP,
    examples=[
        "mdpbuild export examples/machine.py:make machine.mat",
        "mdpbuild export examples/machine.py:make machine.npz --set price=4",
    ],
)
@source_argument(goals=False)
@click.argument("out", callback=options.writable)
@options.states
@options.box
@click.option(
    "--format",
    "out_format",
    metavar="NAME",
    help=f"The format, if the suffix does not say: {', '.join(_WRITTEN)}.",
)
@click.option(
    "--padding",
    type=click.Choice(["inf", "copy"]),
    default="inf",
    help="How a .mat file fills in an action that a state lacks: with the reward -inf (the "
    "default), or with a copy of an action that the state has.",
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
    """Write the matrices of SOURCE to OUT, in the format that the suffix of OUT names.

    Each --state is marked as a further start state. With --within, the model is truncated to that
    box.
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
