"""The `mdpbuild` command. Commands parse, call and render; they import what they need late."""

import click

from mdpbuild.cli.evaluate import evaluate
from mdpbuild.cli.export import export
from mdpbuild.cli.index import index
from mdpbuild.cli.info import info
from mdpbuild.cli.running import GROUP_SETTINGS, run
from mdpbuild.cli.solve import solve
from mdpbuild.cli.sweep import sweep


@click.group(
    commands=[solve, info, export, evaluate, sweep, index], context_settings=GROUP_SETTINGS
)
@click.version_option(package_name="mdpbuild")
def cli() -> None:
    """Build, solve and export sparse Markov decision processes.

    `mdpbuild COMMAND --help` explains a command, with examples. Their files are in the folder
    examples/ of the project's source. To check a solver or a theorem, see `mdpvalidate --help`.
    """


def main() -> None:
    run(cli, "mdpbuild")
