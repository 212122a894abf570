"""A reference for a model that the user has cut, on a box so wide that the cut does not mislead.

A candidate is asked about the states in the user's box, but it answers for the model without a cut.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.errors import LimitError
from mdpbuild.matrices.labels import to_label
from mdpbuild.matrices.states import States
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.truncation.boundary import value_after_boundary
from mdpbuild.truncation.boxes import InBox
from mdpbuild.truncation.growing import readings_of
from mdpbuild.truncation.settling import Readings, Settling, settle
from mdpvalidate.questions import AllStates, Inquiry
from mdpvalidate.reference.built import Reference, positions_in, sizes, spread_of_horizons
from mdpvalidate.tolerance import Tolerance


def settled(
    cut: Reference, case: Inquiry, horizons: Sequence[Horizon], tolerance: Tolerance
) -> tuple[Reference, str]:
    """Widen the box until the answers move by under a tenth of the tolerance.

    It returns the reference, and a note on it. If the limits come first, the reference's `slack` is
    the last change.
    """
    given = (
        case.named
        if isinstance(case, AllStates)
        else case.states.take(np.flatnonzero(positions_in(cut.states, case.states) >= 0))
    )
    target = max(tolerance.share, Tolerance().share) / 10
    result = widened(cut, given, horizons, target)
    change, box = result.change, result.wide.box
    if not (result.is_settled or result.is_doubtful):
        raise LimitError(
            f"{cut.job.family.name}: the answer {result.why_unsettled()} "
            "Use --as-cut for a solver that makes the same cut."
        )
    reference = Reference(result.wide.job, result.wide.mdp, cut.solver)
    places = positions_in(reference.states, cut.states)
    reference.inner, reference.change = np.sort(places[places >= 0]), change
    reference.slack = 0 if change <= target else change
    moved = (
        f"moved their values by {change:.0e} of their size at most"
        if change
        else "left their values as they were"
    )
    note = (
        f"The states within {cut.job.within} were judged on the wider box {box}, and the last "
        f"widening {moved}."
    )
    if result.is_exact:
        note = f"The states within {cut.job.within} were judged on all that the horizon reaches."
    if reference.slack:
        note += " No wider box within the limits does better, so they are in doubt by that much."
    return reference, note


def widened(
    cut: Reference,
    named: Iterable[object],
    horizons: Sequence[Horizon],
    target: float,
    most_states: float = math.inf,
) -> Settling:
    """Widen the box of `cut` until the answers for all its states move by `target` at most."""
    spread = (each for each in spread_of_horizons(horizons[-1]) if each in horizons)
    compared = sorted({horizons[0], *spread})

    def measure(found: InBox) -> Readings:
        return _readings(Reference(found.job, found.mdp, cut.solver), cut.states, compared)

    first, use = InBox(cut.job, cut.mdp), cut.solver.name
    return settle(
        first, measure, target, named, use, most_states=most_states, may_end_at_horizon=True
    )


def _readings(reference: Reference, states: States, horizons: Sequence[Horizon]) -> Readings:
    """The answers for `states` at some horizons, and their averages if they have any."""
    places, box = positions_in(reference.states, states), reference.job.within
    assert box
    known, parts = np.where(places < 0, np.nan, 1), []
    for stage in reference.with_native().stages(horizons):
        floor = 1e-3 * reference.units(stage, np.maximum(places, 0))
        size, stakes = (
            np.abs(sizes(stage, places)) + floor,
            value_after_boundary(stage, box)[places],
        )
        parts.append((known * stage.answers[places], size, known * stakes))
        if isinstance(stage, LongRun) and stage.averages is not None:
            averages = stage.averages[places]
            size = np.abs(averages) + 1e-3 * reference.stage_unit
            parts.append((known * averages, size, np.zeros(len(places))))
    start = readings_of(stage, box, [to_label(reference.job.start)])
    first = (start.values, np.abs(start.values) + 1e-3 * reference.stage_unit, start.after_boundary)
    values, all_sizes, all_stakes = map(np.concatenate, zip(first, *parts, strict=True))
    return Readings(values, all_sizes, all_stakes, start.names)
