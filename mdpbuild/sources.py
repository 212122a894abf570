"""One reading of a SOURCE for all commands: a preset, a scenario, a model file or Python code."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mdpbuild._support.numerals import to_discount, to_horizon
from mdpbuild._support.usercode import file_of, is_reference, load_object
from mdpbuild.errors import InputError
from mdpbuild.formats import load
from mdpbuild.formats.kinds import NO_REWARDS, files_of, is_model_file
from mdpbuild.jobs.family import Changes, Family, family_of
from mdpbuild.jobs.job import Job
from mdpbuild.model import Ranges, to_box
from mdpbuild.offloading.family import ScenarioFamily
from mdpbuild.offloading.scenario import Scenario

Source = Any
"""A preset's name, the path of a scenario or a model file, `"file.py:name"`, a `Scenario` or a
mapping of its keys, a `Model`, an `MDP`, or a family: a function that returns one of those two."""


def to_job(
    source: Source,
    parameters: Mapping[str, Any] | Changes | None = None,
    horizon: object = None,
    discount: object = None,
    goal: str | Sequence[str] | None = None,
    probability: bool = False,
    avoid: str | Sequence[str] | None = None,
    within: Ranges | None = None,
    grow: bool = False,
    as_cut: bool = False,
    box: int | None = None,
    subject_to: Sequence[str] | None = None,
) -> Job:
    """What the user named, with their changes to its parameters, horizon and discount.

    With a `box`, a scenario's MDP also holds every state with at most so many tasks at each
    deadline.
    """
    job = source if isinstance(source, Job) else Job(to_family(source))
    if goal or probability or avoid:
        from mdpbuild.mdp.goals import goal_names

        job = replace(
            job,
            goal=goal_names(goal, probability, avoid),
            probability=bool(probability),
            avoid=goal_names(avoid or None, False),
        )
        if probability and discount is not None:
            raise InputError("a probability takes no discount")
        if isinstance(job.family, ScenarioFamily):
            raise InputError("a scenario has no labels, so it takes no goal")
    if subject_to:
        from mdpbuild.pricing.constraints import to_texts

        job = replace(job, subject_to=to_texts(subject_to))
    if within or grow:
        job = replace(job, within=to_box(within, "--within"), grow=bool(grow))
    if as_cut:
        if not (job.within or job.grow):
            raise InputError("--as-cut judges on the box of --within, so give that too")
        job = replace(job, as_cut=True)
    if box is not None:
        if not isinstance(job.family, ScenarioFamily):
            raise InputError(f"--box applies to a scenario, and {job.family.name} is not one")
        job = replace(job, family=ScenarioFamily(job.family.given, box))
    if isinstance(parameters, str) or not hasattr(parameters or (), "__iter__"):
        raise InputError(f"parameters must map names to values, not {parameters!r:.60}")
    pairs = parameters.items() if isinstance(parameters, Mapping) else parameters or ()
    changes = [*job.changes, *((job.family.key(name), value) for name, value in pairs)]
    if horizon is not None and isinstance(job.family, ScenarioFamily):
        changes, horizon = [*changes, ("horizon", horizon)], None
    if len(changes) == len(job.changes) and horizon is None and discount is None:
        return job
    return replace(
        job,
        changes=tuple(changes),
        horizon=job.horizon if horizon is None else to_horizon(horizon, "--horizon"),
        discount=job.discount if discount is None else to_discount(discount),
    )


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
        return family_of(name, load_object(name, is_model=True), [file_of(name) or name])
    if not (file_format or is_model_file(name)):
        return ScenarioFamily(source if isinstance(source, str) else Path(source))
    return _ModelFile(name, file_format, file_options)


class _ModelFile(Family):
    """The family of a model file: one MDP, which is read on first use."""

    is_file = True

    def __init__(self, name: str, file_format: str | None, options: Mapping[str, Any]) -> None:
        super().__init__(name, lambda: None, files_of(name, file_format, options.get("rewards")))
        self._format, self._options = file_format, options
        self.has_given_direction = options.get("maximize") is not None
        self._mdp: Any = None

    def make(self, parameters: Any) -> Any:
        self._mdp = self._mdp or load(self.name, self._format, **self._options)
        return self._mdp

    def without_amounts(self) -> Family:
        return self if self._options.get("rewards") else self._bare

    @cached_property
    def _bare(self) -> Family:
        return _ModelFile(self.name, self._format, {**self._options, "rewards": NO_REWARDS})
