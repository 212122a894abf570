"""`mdpvalidate structure`."""

from typing import TYPE_CHECKING, Any

import click

import mdpvalidate
from mdpbuild._support.files import TypedPath
from mdpbuild.cli import options
from mdpbuild.cli.help_pages import Command
from mdpbuild.cli.source import SOURCE_HELP, source_argument
from mdpbuild.limits import usable_cores
from mdpbuild.problems.problem import Problem
from mdpvalidate.cli import reporting

if TYPE_CHECKING:
    from mdpvalidate.results import Report


@click.command(
    cls=Command,
    short_help="Test claims about values and policies.",
    epilog=SOURCE_HELP,
    examples=[
        "mdpvalidate structure examples/machine.py:make --horizon inf",
        'mdpvalidate structure examples/machine.py:make --vary price=2:6 --claim "policy '
        'threshold in wear"',
    ],
)
@source_argument()
@click.option(
    "--claim",
    "claims",
    multiple=True,
    type=TypedPath,
    metavar="TEXT",
    help="A claim to test, in one of the forms above. Repeatable.",
)
@options.assignments(
    "--where",
    "where",
    metavar="VAR=LOW:HIGH",
    help="Test the claims only in this range of a state variable. Repeatable.",
)
@options.vary
@reporting.ranges
@reporting.assume
@click.option(
    "--random",
    default="0",
    metavar="K",
    help="Try K random parameter settings: from --range (500 by default), or from the grid of "
    "--vary.",
)
@reporting.seed
@options.states
@click.option(
    "--all-horizons", is_flag=True, help="Test every horizon, even if there are more than 100."
)
@options.jobs
@click.option(
    "--plot",
    callback=options.writable,
    metavar="OUT.png",
    help="Draw what each claim found, such as a threshold, against the first parameter of --vary.",
)
@reporting.reference
@reporting.reported
def structure(problem: Problem, jobs: int | None, **arguments: Any) -> "Report":
    """Test claims about the shape of SOURCE's optimal values and policy.

    Without --claim, it tries and lists all claims that fit, and exits with 0. The claims are:

    \b
      value increasing in n      or decreasing, convex, concave
      value submodular in a,b    or supermodular
      value multimodular in a,b  or L-natural convex, L-natural concave
      q submodular in n          or supermodular, with the ordered actions
      value 4-convex in x        with a number or a parameter's name
      policy increasing in n     or decreasing; several variables as a,b
      policy threshold in n      the action changes at most once
      policy (s,S) in x          order S - x if x <= s, and else 0
      action A optimal           wherever a state has the action A
      policy[0] increasing in n  or any policy claim, on one entry of tuples
      theorem1, theorem2         those of the offloading paper
      file.py:name               claim(at, state) or claim(at, state, neighbour)

    A value or a policy may also be increasing or decreasing, and a value convex or concave, in the
    horizon or in a parameter that is varied.
    """
    return mdpvalidate.check_structure(problem, jobs=jobs or usable_cores(), **arguments)
