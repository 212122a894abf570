"""One reading of a SOURCE for all commands: a preset, a scenario, a model file or Python code."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mdpbuild
from mdpbuild._support.numerals import to_discount, to_horizon
from mdpbuild._support.usercode import file_of, is_reference, load_object
from mdpbuild.boxes import Ranges, to_box
from mdpbuild.errors import InputError
from mdpbuild.families import Changes, Family
from mdpbuild.formats import NO_REWARDS, files_of, is_model_file
from mdpbuild.offloading.family import ScenarioFamily
from mdpbuild.offloading.scenario import Scenario
from mdpbuild.points import Point

if TYPE_CHECKING:
    from mdpbuild.policies.problem import Problem
    from mdpbuild.sweeping.grid import Sweep

Source = Any
"""A preset's name, the path of a scenario or a model file, `"file.py:name"`, a `Scenario` or a
mapping of its keys, a `Model`, an `MDP`, or a family: a function that returns one of those two."""


def to_point(
    source: Source,
    parameters: Mapping[str, Any] | Changes | None = None,
    horizon: object = None,
    discount: object = None,
    box: int | None = None,
    *,
    goal: str | Sequence[str] | None = None,
    probability: bool = False,
    avoid: str | Sequence[str] | None = None,
    within: Ranges | None = None,
    grow: bool = False,
    as_cut: bool = False,
) -> Point:
    """What the user named, with their changes to its parameters, horizon and discount.

    With a `box`, a scenario's MDP also holds every state with at most so many tasks at each
    deadline.
    """
    point = source if isinstance(source, Point) else Point(to_family(source))
    if goal or probability or avoid:
        point = replace(
            point,
            goal=goal_names(goal, probability, avoid),
            probability=bool(probability),
            avoid=goal_names(avoid or None, False),
        )
        if probability and discount is not None:
            raise InputError("a probability takes no discount")
        if isinstance(point.family, ScenarioFamily):
            raise InputError("a scenario has no labels, so it takes no goal")
    if within or grow:
        point = replace(point, within=to_box(within, "--within"), grow=bool(grow))
    if as_cut:
        if not (point.within or point.grow):
            raise InputError("--as-cut judges on the box of --within, so give that too")
        point = replace(point, as_cut=True)
    if box is not None:
        if not isinstance(point.family, ScenarioFamily):
            raise InputError(f"--box applies to a scenario, and {point.family.name} is not one")
        point = replace(point, family=ScenarioFamily(point.family.given, box))
    if isinstance(parameters, str) or not hasattr(parameters or (), "__iter__"):
        raise InputError(f"parameters must map names to values, not {parameters!r:.60}")
    pairs = parameters.items() if isinstance(parameters, Mapping) else parameters or ()
    changes = [*point.changes, *((point.family.key(name), value) for name, value in pairs)]
    if horizon is not None and isinstance(point.family, ScenarioFamily):
        changes, horizon = [*changes, ("horizon", horizon)], None
    if len(changes) == len(point.changes) and horizon is None and discount is None:
        return point
    return replace(
        point,
        changes=tuple(changes),
        horizon=point.horizon if horizon is None else to_horizon(horizon, "--horizon"),
        discount=point.discount if discount is None else to_discount(discount),
    )


def problem_kind(point: Point) -> "type[Problem]":
    """What policies are judged on at `point`. A scenario has baselines and figures of its own."""
    from mdpbuild.offloading.evaluation import ScenarioProblem
    from mdpbuild.policies.problem import Problem

    return ScenarioProblem if isinstance(point.family, ScenarioFamily) else Problem


def sweep_kind(point: Point) -> "type[Sweep]":
    from mdpbuild.offloading.sweep import ScenarioSweep
    from mdpbuild.sweeping.grid import Sweep

    return ScenarioSweep if isinstance(point.family, ScenarioFamily) else Sweep


def goal_names(goal: object, probability: bool, avoid: object = None) -> tuple[str, ...]:
    """The texts of a goal, once it is known to fit what else was asked."""
    if probability and not goal:
        raise InputError("--probability is the chance of reaching a goal, so give --goal too")
    if avoid and not probability:
        raise InputError(
            "--avoid says which runs miss a goal, so give --goal and --probability too"
        )
    names = [goal] if isinstance(goal, str) else goal or []
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f"a goal is the name of a label, or a list of such, not {goal!r:.60}")
    return tuple(names)


def to_family(source: Source, file_format: str | None = None, **file_options: Any) -> Family:
    """`file_format` and `file_options` are those of `load`, for a model file."""
    if isinstance(source, Family):
        return source
    if source is None or isinstance(source, Scenario | Mapping):
        return ScenarioFamily(source)
    if not isinstance(source, str | os.PathLike):
        return family_of(getattr(source, "__name__", "the model"), source)
    name = source if isinstance(source, str) else os.fspath(source)
    if is_reference(name):
        return family_of(name, load_object(name), [file_of(name) or name])
    if not (file_format or is_model_file(name)):
        return ScenarioFamily(source if isinstance(source, str) else Path(source))
    return _ModelFile(name, file_format, file_options)


class _ModelFile(Family):
    is_file = True

    def __init__(self, name: str, file_format: str | None, options: Mapping[str, Any]) -> None:
        super().__init__(name, lambda: None, files_of(name, file_format, options.get("rewards")))
        self._format, self._options = file_format, options
        self._mdp: Any = None

    def make(self, parameters: Any) -> Any:
        self._mdp = self._mdp or mdpbuild.load(self.name, self._format, **self._options)
        return self._mdp

    def without_amounts(self) -> Family:
        return self if self._options.get("rewards") else self._bare

    @cached_property
    def _bare(self) -> Family:
        return _ModelFile(self.name, self._format, {**self._options, "rewards": NO_REWARDS})


def family_of(name: str, found: Any, files: Any = ()) -> Family:
    return Family(name, found if callable(found) else partial(_same, found), files)


def _same(found: Any) -> Any:
    return found
