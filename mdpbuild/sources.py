"""One reading of a SOURCE for all commands: a preset, a scenario, a model file or Python code."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Unpack

from mdpbuild._support.numerals import to_discount
from mdpbuild._support.usercode import file_of, is_reference, load_object
from mdpbuild.errors import InputError, suggestion
from mdpbuild.formats.kinds import is_model_file
from mdpbuild.formats.options import Names, Reading, to_layout, to_names
from mdpbuild.model import to_box
from mdpbuild.offloading.family import ScenarioFamily
from mdpbuild.offloading.scenario import Scenario
from mdpbuild.problems.family import Family, family_of
from mdpbuild.problems.model_file import ModelFile
from mdpbuild.problems.options import Options
from mdpbuild.problems.problem import Problem

Source = Any
"""A preset's name, the path of a scenario or a model file, `"file.py:name"`, a `Scenario` or a
mapping of its keys, a `Model`, an `MDP`, or a family: a function that returns one of those two."""


def to_problem(source: Source, *, has_table: bool = False, **options: Unpack[Options]) -> Problem:
    """The problem that a source and some options make. They replace those of a given problem.

    `has_table` says that `names` may be meant for a candidate's or a policy's table.
    """
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(f"unexpected keyword {name!r}. {suggestion(name, Options.__annotations__)}")
    if isinstance(source, Problem):
        problem = source
    else:
        problem = Problem.of(to_family(source, options.get("format")))
    problem = _with_goal(problem, options)
    problem = _with_file_options(problem, options)
    problem = _with_reading(
        problem, to_names(options.get("names")), options.get("layout"), has_table
    )
    problem = _with_box(problem, options)
    if constraints := options.get("subject_to"):
        from mdpbuild.pricing.constraints import to_texts

        problem = problem.changed(subject_to=to_texts(constraints))
    return _with_numbers(problem, options)


def _with_goal(problem: Problem, options: Options) -> Problem:
    if not any(options.get(name) for name in ("goal", "probability", "avoid")):
        return problem
    from mdpbuild.mdp.goals import goal_names

    problem.family.require_labels()
    probability = bool(options.get("probability")) or problem.probability
    avoid = options.get("avoid") or problem.avoid
    return problem.changed(
        goal=goal_names(options.get("goal") or problem.goal, probability, avoid),
        probability=probability,
        avoid=goal_names(avoid, False),
    )


def _with_box(problem: Problem, options: Options) -> Problem:
    if within := to_box(options.get("within"), "--within"):
        problem = problem.changed(within=within)
    if options.get("grow"):
        problem = problem.changed(grow=True)
    if options.get("as_cut"):
        if not (problem.within or problem.grow):
            raise InputError("--as-cut answers for the box of --within, so give that too")
        problem = problem.changed(as_cut=True)
    if (tasks := options.get("box")) is not None:
        problem = problem.changed(family=problem.family.with_box(tasks))
    return problem


def _with_numbers(problem: Problem, options: Options) -> Problem:
    """Change the parameters, the horizon and the discount."""
    parameters: Any = options.get("parameters") or ()
    if isinstance(parameters, str) or not isinstance(parameters, Iterable):
        raise InputError(f"parameters must map names to values, not {parameters!r:.60}")
    pairs = parameters.items() if isinstance(parameters, Mapping) else parameters
    if changes := [(problem.family.key(name), value) for name, value in pairs]:
        problem = problem.changed(changes=(*problem.changes, *changes))
    if (horizon := options.get("horizon")) is not None:
        problem = problem.family.with_horizon(problem, horizon)
    if (discount := options.get("discount")) is not None:
        problem = problem.changed(discount=to_discount(discount))
    if problem.probability and problem.discount not in (None, 1):
        raise InputError("a probability takes no discount")
    return problem


def _with_file_options(problem: Problem, options: Options) -> Problem:
    """A direction may also be given for a probability, whatever the source."""
    maximize = options.get("maximize")
    is_chance = problem.probability
    given = {
        "maximize": maximize,
        "rewards": options.get("rewards"),
        "number_actions": options.get("number_actions") or None,
    }
    given = {key: value for key, value in given.items() if value is not None}
    if is_chance and maximize is not None:
        problem = problem.changed(maximize=maximize)
    if isinstance(problem.family, ModelFile):
        return problem.changed(family=problem.family.read_with(**given)) if given else problem
    if is_chance:
        given.pop("maximize", None)
    for key in given:
        flag = "--minimize" if key == "maximize" and not maximize else f"--{key.replace('_', '-')}"
        raise InputError(f"{flag} applies to a model file, and {problem.family.name} is not one")
    return problem


def _with_reading(problem: Problem, names: Names, layout: str | None, has_table: bool) -> Problem:
    family = problem.family
    layout = to_layout(layout)
    if not isinstance(family, ModelFile):
        if layout:
            raise InputError(f"--layout applies to a model file, and {family.name} is not one")
        if names and not has_table:
            raise InputError("--names applies to a model file or a table, and there is neither")
        return problem.changed(names={**problem.names, **names}) if names else problem
    if layout:
        family = family.read_with(layout=layout)
        problem = problem.changed(family=family)
    if names:
        names = {**problem.names, **names}
        family = family.read_with(names=names, shares_names=has_table)
        problem = problem.changed(family=family, names=names)
    return problem


def to_family(source: Source, file_format: str | None = None, **file_options: Any) -> Family:
    """`file_format` and `file_options` are those of `Reading`, for a model file."""
    if isinstance(source, Family):
        return source
    if source is None or isinstance(source, Scenario | Mapping):
        return ScenarioFamily(source)
    if not isinstance(source, str | os.PathLike):
        return family_of(getattr(source, "__name__", "the model"), source)
    name = source if isinstance(source, str) else os.fspath(source)
    if is_reference(name):
        return family_of(name, load_object(name, is_model=True), [file_of(name) or name])
    if not (file_format or is_model_file(name)):
        return ScenarioFamily(source if isinstance(source, str) else Path(source))
    return ModelFile(name, Reading(file_format, **file_options))
