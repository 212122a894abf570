"""A reference for a model that the user has cut, on a box so wide that the cut does not mislead.

A candidate is asked about the states in the user's box, but it answers for the model without a cut.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.errors import LimitError
from mdpbuild.growing import Figures, Settling, settle
from mdpbuild.matrices.states import States
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.widening import MARKED, Wider, at_stake, unwarned
from mdpvalidate.candidates.answers import Case, Whole
from mdpvalidate.checks.values import sizes
from mdpvalidate.reference import Reference, positions_in, spread_of_horizons
from mdpvalidate.tolerance import Tolerance


def settled(
    cut: Reference, case: Case, horizons: Sequence[Horizon], tolerance: Tolerance
) -> tuple[Reference, str]:
    """Widen the box until the answers move by under a tenth of the tolerance.

    It returns the reference, and a note on it. If the limits come first, the reference's `slack` is
    the last change.
    """
    given = (
        case.named
        if isinstance(case, Whole)
        else case.states.take(np.flatnonzero(positions_in(cut.states, case.states) >= 0))
    )
    target = max(tolerance.share, Tolerance().share) / 10
    result = widened(cut, given, horizons, target)
    change, box = result.change, result.wide.point.box
    if result.obstacle and result.wide.mdp is cut.mdp:
        raise result.obstacle
    if not change <= MARKED:
        moved = (
            f"were still in doubt by {change:.0%}" if change < np.inf else "could not be compared"
        )
        raise LimitError(
            f"{cut.point.family.name}: the answer does not settle as the box grows. Up to {box} "
            f"the values {moved}. {result.advice} "
            "Use --as-cut for a solver that makes the same cut."
        )
    reference = Reference(result.wide.point, result.wide.mdp, cut.solver)
    places = positions_in(reference.states, cut.states)
    reference.inner, reference.change = np.sort(places[places >= 0]), change
    reference.slack = 0 if change <= target else change
    moved = (
        f"moved their values by {change:.0e} of their size at most"
        if change
        else "left their values as they were"
    )
    note = (
        f"The states within {cut.point.box} were judged on the wider box {box}, and the last "
        f"widening {moved}."
    )
    if reference.slack:
        note += " No wider box within the limits does better, so that was added to the tolerance."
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

    def measure(found: Wider) -> Figures:
        with unwarned():
            return _figures(Reference(found.point, found.mdp, cut.solver), cut.states, compared)

    return settle(
        Wider(cut.point, cut.mdp, 1), measure, target, named, cut.solver.name, most_states
    )


def _figures(reference: Reference, states: States, horizons: Sequence[Horizon]) -> Figures:
    """The answers for `states` at some horizons, and their averages if they have any."""
    places, box = positions_in(reference.states, states), reference.point.box
    assert box
    known, parts = np.where(places < 0, np.nan, 1), []
    for stage in reference.with_native().stages(horizons):
        floor = 1e-3 * reference.units(stage, np.maximum(places, 0))
        size, stakes = np.abs(sizes(stage, places)) + floor, at_stake(stage, box)[places]
        parts.append((known * stage.answers[places], size, known * stakes))
        if isinstance(stage, LongRun) and stage.averages is not None:
            averages = stage.averages[places]
            size = np.abs(averages) + 1e-3 * reference.stage_unit
            parts.append((known * averages, size, np.zeros(len(places))))
    values, all_sizes, all_stakes = map(np.concatenate, zip(*parts, strict=True))
    return Figures(values, all_sizes, all_stakes)
