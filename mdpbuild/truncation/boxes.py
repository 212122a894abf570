"""Building a job in wider boxes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from mdpbuild.errors import InputError, LimitError, unwarned
from mdpbuild.jobs.building import build_job
from mdpbuild.jobs.job import Job
from mdpbuild.limits import current_limits, use_limits
from mdpbuild.matrices.labels import entries_of
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.model import Box


class InBox(NamedTuple):
    """A job that is cut to a box, and its MDP. Each end has moved by `share` of the last width."""

    job: Job
    mdp: MDP
    share: float = 1

    @property
    def box(self) -> Box:
        """The job's box, without the parts that hold no state."""
        assert self.job.within
        return around(self.mdp.states, self.job.within)

    def __str__(self) -> str:
        cut_short = ", which is as wide as the limits allow" if self.share < 1 else ""
        return f"the wider box {self.box}{cut_short}"


def around(states: States, box: Box) -> Box:
    """The smallest box on the variables of `box` that holds the `states`."""
    ranges, width = [], len(states.variables)
    for (name, *ends), (column, _, _) in zip(
        box.ranges, box.columns(states.variables), strict=True
    ):
        if states.vectors is None:
            rows = (entries for entries in map(entries_of, states) if len(entries) == width)
            values = [row[column] for row in rows if isinstance(row[column], int)] or ends
        else:
            values = [states.vectors[:, column].min(), states.vectors[:, column].max()]
        ranges.append((name, int(min(values)), int(max(values))))
    return Box(tuple(ranges))


def wider(job: Job, starts: Iterable[object], use: str, shares: Sequence[float]) -> InBox:
    """Move each end out by the largest of the `shares` of its width that the limits allow."""
    assert job.within
    boxes, refusal = {job.within.widened(share): share for share in reversed(shares)}, None
    for box, share in sorted(boxes.items(), key=lambda each: -each[1]):
        try:
            return _built(job, box, starts, use)._replace(share=share)
        except LimitError as error:
            refusal = error
        except InputError as error:
            raise InputError(f"on the wider box {box}: {error}") from error
    raise LimitError(f"no box wider than {job.within} can be built: {refusal}")


def out_of_reach(
    cut: InBox, starts: Iterable[object], use: str, most_states: float
) -> InBox | None:
    """A box whose edge no run from the `cut` one passes within a finite horizon, so that is exact.

    It is None if that takes over `most_states`.
    """
    job, horizon = cut.job, cut.job.require_horizon()
    if horizon == math.inf or not job.within:
        return None
    depth = None if cut.mdp.clock else int(horizon)
    try:
        with unwarned(), use_limits(max_states=min(most_states, current_limits().max_states)):
            reached = build_job(replace(job, within=None, depth=depth), cut.mdp.states, use)
            return _built(job, around(reached.states, job.within), starts, use)
    except InputError:
        return None


def _built(job: Job, box: Box, starts: Iterable[object], use: str) -> InBox:
    with unwarned():
        mdp = build_job(job := job.in_box(box), starts, use)
    mdp.size.require(use)
    return InBox(job, mdp)
