"""`mdpvalidate record` and `mdpvalidate regress`."""

import functools
import glob
import os
from typing import TYPE_CHECKING, Any

import click

import mdpvalidate
from mdpbuild._support.files import TypedPath
from mdpbuild.cli import options
from mdpbuild.cli.help_pages import Command
from mdpbuild.cli.rendering import quietly
from mdpbuild.cli.source import (
    SOURCE_HELP,
    family_from,
    file_options,
    reading_from,
    reading_options,
    source_argument,
)
from mdpbuild.problems.problem import Problem
from mdpvalidate.cli import reporting

if TYPE_CHECKING:
    from mdpvalidate.results import Report


@click.command(
    cls=Command,
    short_help="Save a model's answers in a golden file.",
    epilog=SOURCE_HELP,
    examples=[
        "mdpvalidate record examples/machine.py:make machine.json",
    ],
)
@source_argument()
@click.argument("path", metavar="GOLDEN.json", type=TypedPath)
@options.states
@reporting.reference
@options.limits
def record(problem: Problem, path: str, **arguments: Any) -> None:
    """Save optimal values and actions of SOURCE in a golden file, for regression tests.

    `mdpvalidate regress` later compares a solver, or the changed model, with that file.
    """
    with quietly():
        mdpvalidate.record(problem, path, **arguments)
    click.echo(f"Wrote {path}")


def _with_model(command: options.Command) -> options.Command:
    """Open `--model` first, so that no report can be written over its files."""

    @functools.wraps(command)
    def opened(model: str | None, **arguments: Any) -> Any:
        reading = reading_from(arguments)
        family = family_from(model, arguments)
        return command(model=family if model else None, **reading, **arguments)

    text = "The SOURCE that the files were recorded from, unless it is an offloading scenario."
    return click.option("--model", type=TypedPath, metavar="SOURCE", help=text)(
        file_options(reading_options(opened))
    )


@click.command(
    cls=Command,
    short_help="Compare golden files with the current answers.",
    examples=[
        "mdpvalidate record examples/machine.py:make machine.json",
        "mdpvalidate regress machine.json --model examples/machine.py:make",
    ],
)
@click.argument("paths", metavar="GOLDEN.json...", nargs=-1, required=True, type=TypedPath)
@_with_model
@reporting.candidate
@reporting.run
@click.option("--update", is_flag=True, help="Rewrite the files that no longer match.")
@reporting.judged
@reporting.reported
def regress(paths: tuple[str, ...], **arguments: Any) -> "Report":
    """Recompute the answers in golden files, and say what has changed.

    With --candidate or --run, your solver gives the new answers. Otherwise the model is solved
    again. It exits with 0 if nothing has changed.
    """
    return mdpvalidate.regress([each for path in paths for each in _matches(path)], **arguments)


def _matches(path: str) -> list[str]:
    """The shells of Windows leave a pattern such as `golden/*.json` to the program."""
    found = [] if os.path.exists(path) else sorted(glob.glob(path))
    return [*map(TypedPath, found)] or [path]
