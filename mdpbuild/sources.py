"""One reading of a SOURCE for all commands: a preset, a scenario, a model file or Python code."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mdpbuild._support.numerals import to_discount, to_horizon
from mdpbuild._support.usercode import file_of, is_reference, load_object
from mdpbuild.errors import InputError
from mdpbuild.formats.kinds import is_model_file
from mdpbuild.formats.options import Names, Reading, to_layout, to_names
from mdpbuild.jobs.family import Changes, Family, family_of
from mdpbuild.jobs.job import Job
from mdpbuild.jobs.model_file import ModelFile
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
    *,
    names: Names | str | None = None,
    layout: str | None = None,
    has_table: bool = False,
) -> Job:
    """What the user named, with their changes to its parameters, horizon and discount.

    With a `box`, a scenario's MDP also holds every state with at most so many tasks at each
    deadline. `has_table` says that `names` may be meant for a candidate's or a policy's table.
    """
    job = source if isinstance(source, Job) else Job(to_family(source))
    job = _with_reading(job, to_names(names), to_layout(layout), has_table)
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


def _with_reading(job: Job, names: Names, layout: str | None, has_table: bool) -> Job:
    family = job.family
    if not isinstance(family, ModelFile):
        if layout:
            raise InputError(f"--layout applies to a model file, and {family.name} is not one")
        if names and not has_table:
            raise InputError("--names applies to a model file or a table, and there is neither")
        return replace(job, names={**job.names, **names}) if names else job
    if layout:
        job = replace(job, family=(family := family.read_with(layout=layout)))
    if names:
        names = {**job.names, **names}
        family = family.read_with(names=names, shares_names=has_table)
        job = replace(job, family=family, names=names)
    return job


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
