"""`mdpvalidate compare`."""

import os
from typing import Any

import click

import mdpvalidate
from mdpbuild._support.files import TypedPath, located
from mdpbuild._support.usercode import is_reference
from mdpbuild.cli import options
from mdpbuild.cli.help_pages import Command
from mdpbuild.cli.rendering import print_json, quietly
from mdpbuild.cli.running import FAILED
from mdpbuild.cli.source import (
    SOURCE_HELP,
    file_options,
    reading_from,
    reading_options,
    scenario_of,
)
from mdpbuild.errors import InputError
from mdpbuild.formats.kinds import is_model_file
from mdpbuild.problems.model_file import ModelFile
from mdpbuild.problems.problem import Problem
from mdpbuild.sources import to_family, to_problem


@click.command(
    cls=Command,
    short_help="Say whether two models are the same MDP.",
    epilog=SOURCE_HELP,
    examples=[
        "mdpbuild export examples/machine.py:make machine.npz",
        "mdpvalidate compare examples/machine.py:make machine.npz",
    ],
)
@click.argument("sources", metavar="SOURCE SOURCE", nargs=2, type=TypedPath)
@options.overrides
@click.option("--horizon", metavar="T", help="The number of time steps, or inf.")
@options.discount
@file_options
@reading_options
@options.assignments(
    "--within",
    "within",
    metavar="VAR=LOW:HIGH",
    help="Truncate a model to this range of a state variable. Repeatable.",
)
@options.states
@options.box
@click.option(
    "--rtol", type=float, help="Relative tolerance.  [default: 1e-9, or a file's rounding]"
)
@click.option("--atol", type=float, help="Absolute tolerance.")
@options.as_json
@options.limits
def compare(
    sources: tuple[str, str],
    overrides: Any,
    maximize: bool | None,
    rewards: str | None,
    number_actions: bool,
    file_format: str | None,
    within: Any,
    box: int | None,
    as_json: bool,
    **arguments: Any,
) -> int:
    """Say whether two sources are the same MDP, and name the first differences.

    It ignores the order of states and actions, the padding of missing actions and the rounding of
    a text file. Rewards count as negated costs. Each option applies to whichever source it fits.
    """
    from mdpvalidate.comparison.files import with_reading

    formats = [file_format if _needs_a_format(name) else None for name in sources]
    if file_format and not any(formats):
        raise InputError("--from is for a model file whose suffix is unknown, and neither is one")
    reading = reading_from(arguments)
    with quietly():
        problems = [
            to_problem(to_family(*each, rewards=rewards, number_actions=number_actions))
            for each in zip(sources, formats, strict=True)
        ]
        problems = with_reading(problems, **reading, discount=arguments["discount"])
        opened = [_with_its_rewards(problem, rewards) for problem in problems]
        if rewards is not None and not any(has_rewards for _, has_rewards in opened):
            raise InputError(f"neither source is a model file with rewards called {rewards!r}")
        problems = [problem for problem, _ in opened]
        if number_actions:
            _require_one("--number-actions", "a model file", _are_files(problems))
        if maximize is not None:
            problems = _with_direction(problems, maximize)
        if within:
            are_models = [not is_file for is_file in _are_files(problems)]
            _require_one("--within", "a model yet to be built", are_models)
            problems = _with_options(problems, are_models, within=within)
        if box is not None:
            are_scenarios = [bool(scenario_of(problem)) for problem in problems]
            _require_one("--box", "a scenario", are_scenarios)
            problems = _with_options(problems, are_scenarios, box=box)
        result = mdpvalidate.compare(*problems, parameters=overrides, **arguments)
    if as_json:
        print_json(result.to_dict())
    else:
        click.echo(str(result))
    return 0 if result else FAILED


def _are_files(problems: list[Problem]) -> list[bool]:
    return [problem.family.is_file for problem in problems]


def _with_options(problems: list[Problem], fits: list[bool], **given: Any) -> list[Problem]:
    """Give some options to the problems that they fit."""
    pairs = zip(problems, fits, strict=True)
    return [to_problem(problem, **given) if does_fit else problem for problem, does_fit in pairs]


def _with_direction(problems: list[Problem], maximize: bool) -> list[Problem]:
    """`--maximize` is for the file that states no direction or, if both do, for each file."""
    fits = _are_files(problems)
    _require_one("--maximize or --minimize", "a model file", fits)
    are_silent = [_states_no_objective(problem) for problem in problems]
    pairs = zip(problems, are_silent if any(are_silent) else fits, strict=True)
    return [each.changed(maximize=maximize) if does_fit else each for each, does_fit in pairs]


def _needs_a_format(name: str) -> bool:
    """Whether `name` is a file whose suffix does not say how to read it."""
    is_known = (
        is_reference(name) or is_model_file(name) or name.lower().endswith((".toml", ".json"))
    )
    return not is_known and os.path.exists(located(name))


def _with_its_rewards(problem: Problem, rewards: str | None) -> tuple[Problem, bool]:
    """The source, and whether it has the `rewards`. A file without them gives its only ones."""
    from mdpbuild.formats.listing import NoSuchRewards
    from mdpvalidate.comparison.files import read_file

    if rewards is None or not isinstance(problem.family, ModelFile):
        return problem, False
    try:
        read_file(problem)
    except NoSuchRewards:
        return problem.changed(family=problem.family.read_with(rewards=None)), False
    return problem, True


def _require_one(flag: str, what: str, fits: list[bool]) -> None:
    if not any(fits):
        raise InputError(f"{flag} applies to {what}, and neither source is one")


def _states_no_objective(problem: Problem) -> bool:
    origin = getattr(problem.model, "origin", None) if problem.family.is_file else None
    return origin is not None and "maximize" in origin.unstated
