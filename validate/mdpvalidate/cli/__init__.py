"""The `mdpvalidate` command. Commands parse, call and render; they import what they need late."""

import click

from mdpbuild.cli.running import GROUP_SETTINGS, run
from mdpvalidate.cli.check import cases, check
from mdpvalidate.cli.compare import compare
from mdpvalidate.cli.golden import record, regress
from mdpvalidate.cli.lean import lean
from mdpvalidate.cli.paper import paper
from mdpvalidate.cli.prove import prove
from mdpvalidate.cli.structure import structure


@click.group(
    commands=[check, cases, compare, structure, prove, lean, record, regress, paper],
    context_settings=GROUP_SETTINGS,
)
@click.version_option(package_name="mdpbuild")
def cli() -> None:
    """Check solvers of Markov decision processes, and test or prove claims about their solutions.

    `mdpvalidate COMMAND --help` explains a command, with examples. Their files are in the folder
    examples/ of the project's source.
    """


def main() -> None:
    run(cli, "mdpvalidate")
