"""`mdpvalidate prove`."""

from typing import TYPE_CHECKING, Any

import click

import mdpvalidate
from mdpbuild._support.files import TypedPath
from mdpbuild.cli import options
from mdpbuild.cli.help_pages import Command
from mdpbuild.cli.source import source_argument
from mdpbuild.problems.problem import Problem
from mdpvalidate.cli import reporting

if TYPE_CHECKING:
    from mdpvalidate.results import Report


@click.command(
    cls=Command,
    short_help="Prove claims about values and policies.",
    epilog="SOURCE is file.py:name, which names a model or a function that makes one. The model "
    "must come from Model.from_functions or Model.from_rates.",
    examples=[
        "mdpvalidate prove examples/machine.py:make --range price=0: --range risk=0:1 --claim "
        '"policy threshold in wear" --proof proof.tex',
    ],
    homes=dict.fromkeys(["--time-limit", "--range", "--assume", "--random", "--seed"], "Options"),
)
@source_argument(goals=False)
@click.option(
    "--claim",
    "claims",
    multiple=True,
    type=TypedPath,
    metavar="TEXT",
    help="A claim to prove, in one of the forms above. Repeatable.",
)
@options.assignments(
    "--range",
    "ranges",
    metavar="KEY=LOW:HIGH",
    help="Prove the claims for all these values of a parameter. Either end may be left out. "
    "LOW:HIGH:1 means the integers, and KEY=probabilities every distribution. Repeatable.",
)
@click.option(
    "--assume",
    multiple=True,
    metavar="TEXT",
    help='A condition on the ranges, as in "mu1 >= 2 * mu2". Repeatable.',
)
@click.option(
    "--lemma",
    "lemmas",
    multiple=True,
    metavar="TEXT",
    help='An inequality to try in the induction hypothesis, such as "V(n+1) - V(n) <= price". '
    "It is used only if it is proved too. Repeatable.",
)
@options.assignments(
    "--domain",
    "domain",
    metavar="VAR=LOW:HIGH",
    help="The range of a state variable, such as n=0:room. By default it is inferred from the "
    "reachable states. Repeatable.",
)
@click.option(
    "--time-limit",
    type=float,
    default=60,
    metavar="SECONDS",
    show_default=True,
    help="Leave a claim open if no proof is found in this time.",
)
@click.option(
    "--random",
    default="100",
    metavar="K",
    show_default=True,
    help="If a claim is not proved, search K parameter settings for a counterexample.",
)
@reporting.seed
@click.option(
    "--proof", callback=options.writable, metavar="FILE", help="Write the proofs, as .tex or .md."
)
@reporting.reported
def prove(problem: Problem, **arguments: Any) -> "Report":
    """Prove claims about SOURCE's optimal values and policy, for all states and parameters.

    Each claim is proved, refuted or left open. Without --claim, it lists all that it can prove,
    and exits with 0. The claims are:

    \b
      value increasing in n      or decreasing, convex, concave
      value submodular in a,b    or supermodular
      policy increasing in n     or decreasing; several variables as a,b
      policy threshold in n      the action changes at most once
      action A optimal           wherever a state has it

    A proof is for every finite horizon. --horizon and --within say only where a counterexample is
    sought.
    """
    return mdpvalidate.prove(problem, **arguments)
