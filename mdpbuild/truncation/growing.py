"""What a cut does to the optimal answers of some states, and `--grow`, which waits for them."""

from collections.abc import Iterable, Sequence

import numpy as np

from mdpbuild.builder.cutting import variables_of
from mdpbuild.errors import InputError, LimitError, unwarned
from mdpbuild.jobs.building import build_job
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.labels import Label, entries_of, label_text, to_label
from mdpbuild.model import Box
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import last_stage
from mdpbuild.truncation.boundary import value_after_boundary
from mdpbuild.truncation.boxes import InBox
from mdpbuild.truncation.settling import SETTLED, Readings, settle

_FIRST_MARGIN = 8


def readings_of(stage: Stage, box: Box | None, states: Sequence[Label]) -> Readings:
    """The total or else the average of some `states`, in a stage that was solved within `box`."""
    assert box
    places = [*map(stage.mdp.index, states)]
    values = np.array([*map(stage.total_or_average, places)])
    names = [f"state {label_text(state)}" for state in states]
    return Readings(values, np.abs(values), value_after_boundary(stage, box)[places], names)


def grown(job: Job, states: Iterable[object] = ()) -> Job:
    """Under `--grow`, the job in the first box on which a wider one changes no answer by much.

    Those are the answers for the start and the `states`. Any other job is left as it is.
    """
    if not job.grow:
        return job
    job.require_cuttable()
    job.require_horizon()
    asked = [to_label(job.start), *map(job.state, states)]
    job = job.in_box(job.within or first_box(job, asked))

    def measure(found: InBox) -> Readings:
        stage, places = last_stage(found.mdp), [*map(found.mdp.index, asked)]
        own, relative = readings_of(stage, found.job.within, asked), np.zeros(len(asked))
        if not stage.has_total[places].all():
            relative = np.where(stage.has_total[places], 0, stage.relative_values[places])
        return Readings(
            np.append(own.values, relative),
            np.append(own.sizes, own.sizes + np.abs(relative)),
            np.append(own.after_boundary, 0 * relative),
            actions=[{*stage.optimal_actions(place)} for place in places if stage.horizon],
        )

    with unwarned():
        result = settle(InBox(job, build_job(job, asked)), measure, SETTLED, asked)
    if not result.is_settled:
        raise LimitError(f"{job.family.name}: the answer {result.why_unsettled()}")
    return job.in_box(result.narrow.box)


def first_box(job: Job, states: Sequence[Label]) -> Box:
    entries = zip(*map(entries_of, states), strict=False)
    ranges = [
        (name, min(xs) - _FIRST_MARGIN, max(xs) + _FIRST_MARGIN)
        for name, xs in zip(variables_of(job.model), entries, strict=False)  # type: ignore[arg-type]
        if all(isinstance(x, int) for x in xs) and name != job.model.clock
    ]
    if not ranges:
        raise InputError("--grow needs a variable that is a whole number, and the start has none")
    return Box(tuple(ranges))
