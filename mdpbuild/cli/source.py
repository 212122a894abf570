"""The SOURCE argument, and the options that say how to read it."""

import functools
from collections.abc import Callable
from typing import Any

import click

from mdpbuild._support.files import TypedPath
from mdpbuild.cli import options
from mdpbuild.errors import InputError
from mdpbuild.offloading.family import ScenarioFamily
from mdpbuild.offloading.scenario import Scenario
from mdpbuild.problems.options import Options
from mdpbuild.problems.problem import Problem
from mdpbuild.sources import to_problem

SOURCE_HELP = """SOURCE is file.py:name, which names a model or a function that makes one. It may
also be a model file, or an offloading scenario: a TOML or JSON file, or a preset (fig4, fig5,
fig6a, fig6b, fig6c, fig8)."""

_PROBLEM_KEYS = [key for key in Options.__annotations__ if key not in ("box", "format")]
"""The options that go into the problem as they are. A command passes `--box` on by itself."""

_FILE_OPTIONS = [
    click.option(
        "--maximize/--minimize",
        default=None,
        help="Whether to maximise or minimise a model file's rewards, or the probability of "
        "--probability.",
    ),
    click.option(
        "--rewards", metavar="NAME", help="The reward model to use, if a model file has several."
    ),
    click.option(
        "--number-actions",
        is_flag=True,
        help="Ignore the names of a model file's actions, and number them in each state.",
    ),
    click.option(
        "--from",
        "file_format",
        metavar="FORMAT",
        help="A model file's format, if its suffix does not say.",
    ),
]
_READING_OPTIONS = [
    click.option(
        "--names",
        "column_names",
        multiple=True,
        metavar="ROLE=NAME,...",
        help="Which column or array is which, as in state=x,value=V_star or P=trans.",
    ),
    click.option(
        "--layout", metavar="ASS|SAS|SSA", help="Which axis of a file's P holds the action."
    ),
]
_GOAL_OPTIONS = [
    click.option(
        "--goal",
        multiple=True,
        metavar="LABEL",
        help="End the run in the states with this label. a&b requires both labels. Repeat the "
        "option to accept any of several.",
    ),
    click.option(
        "--probability",
        is_flag=True,
        help="Optimise the probability of reaching the goal, in place of the cost or reward.",
    ),
    click.option(
        "--avoid",
        multiple=True,
        metavar="LABEL",
        help="With --probability: a run that enters a state with this label has missed the goal.",
    ),
]
_BOX_OPTIONS = [
    options.assignments(
        "--within",
        "within",
        metavar="VAR=LOW:HIGH",
        help="The range of a state variable to report or check. Repeatable.",
    ),
    click.option(
        "--grow",
        is_flag=True,
        help="Treat the model as infinite: widen a truncation until the answers converge, without "
        "first trying to enumerate all states.",
    ),
    click.option(
        "--as-cut",
        is_flag=True,
        help="Truncate the model to --within and answer for that truncated model.",
    ),
]
_SUBJECT_TO = click.option(
    "--subject-to",
    multiple=True,
    metavar="TEXT",
    help='A constraint on a count, such as "tx <= 0.3". Repeatable.',
)


def scenario_of(problem: Problem) -> Scenario | None:
    return problem.parameters if isinstance(problem.family, ScenarioFamily) else None


def require_scenario(problem: Problem, flag: str, value: object) -> None:
    if value is not None and not isinstance(problem.family, ScenarioFamily):
        raise InputError(f"{flag} applies to a scenario, and {problem.family.name} is not one")


def source_argument(
    required: bool = True, goals: bool = True, limited: bool = False
) -> Callable[[options.Command], options.Command]:
    """Add SOURCE and its options. The command gets them as one `problem`.

    A command that is `limited` takes constraints.
    """
    metavar = "SOURCE" if required else "[SOURCE]"
    decorators = [
        click.argument("name", metavar=metavar, required=required, type=TypedPath),
        options.overrides,
        click.option("--horizon", metavar="T", help="The number of time steps, or inf."),
        options.discount,
        *_FILE_OPTIONS,
        *_READING_OPTIONS,
        *(_GOAL_OPTIONS if goals else []),
        *_BOX_OPTIONS,
        *([_SUBJECT_TO] if limited else []),
    ]

    def decorate(command: options.Command) -> options.Command:
        @functools.wraps(command)
        def gathered(name: str | None, overrides: Any, file_format: Any, **arguments: Any) -> Any:
            given: Any = {"parameters": overrides, "format": file_format, **reading_from(arguments)}
            given |= {key: arguments.pop(key) for key in _PROBLEM_KEYS if key in arguments}
            has_table = any(arguments.get(key) for key in ("candidate", "run", "policies"))
            return command(problem=to_problem(name, has_table=has_table, **given), **arguments)

        return options.with_options(gathered, decorators)

    return decorate


def file_options(command: options.Command) -> options.Command:
    """Add the options for a model file alone, for a command that names its source otherwise."""
    return options.with_options(command, _FILE_OPTIONS)


def reading_options(command: options.Command) -> options.Command:
    """Add `--names` and `--layout`, for such a command too."""
    return options.with_options(command, _READING_OPTIONS)


def reading_from(arguments: dict[str, Any]) -> dict[str, Any]:
    """Take `--names` and `--layout` out of `arguments`, as the keywords of the public functions."""
    return {"names": ",".join(arguments.pop("column_names")), "layout": arguments.pop("layout")}


def family_from(name: str | None, arguments: dict[str, Any]) -> Any:
    """The family that `name` stands for. This takes the options for files out of `arguments`."""
    given = {key: arguments.pop(key) for key in ("rewards", "maximize", "number_actions")}
    return to_problem(name, format=arguments.pop("file_format"), **given).family
