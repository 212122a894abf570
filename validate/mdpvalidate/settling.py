"""A reference for a model that the user has cut, on a box so wide that the cut does not mislead.

A candidate is asked about the states in the user's box, but it answers for the model without a cut.
"""

from collections.abc import Sequence

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.errors import LimitError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.states import States
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.widening import MARKED, ever_wider, is_hopeless
from mdpvalidate.candidates.answers import Case, Whole
from mdpvalidate.checks.values import sizes
from mdpvalidate.reference import Reference, positions_in, spread_of_horizons
from mdpvalidate.tolerance import Tolerance

_ROUNDING = 1e-7  # A change this small that no longer shrinks is the solver's, and not the cut's.


def settled(
    cut: Reference, case: Case, horizons: Sequence[Horizon], tolerance: Tolerance
) -> tuple[Reference, str]:
    """Widen the box until the answers move by under a tenth of the tolerance.

    It returns the reference, and a note on it. If the limits
    come first, the reference's `slack` is the last change.
    """
    horizons = sorted(
        {horizons[0], *(h for h in spread_of_horizons(horizons[-1]) if h in horizons)}
    )
    reference, last, change, is_close = cut, _figures(cut, cut.states, horizons), np.inf, False
    given = (
        case.named
        if isinstance(case, Whole)
        else case.states.take(np.flatnonzero(positions_in(cut.states, case.states) >= 0))
    )
    changes: list[float] = []
    for found in ever_wider(cut.point, given, cut.solver.name):
        try:
            wider = Reference(found.point, found.mdp, cut.solver)
        except LimitError:
            break
        figures = _figures(wider, cut.states, horizons)
        step = _change(last[0], *figures)
        if change <= step < _ROUNDING:
            break
        reference, last, change = wider, figures, step
        changes.append(change)
        if is_hopeless(changes, found.mdp):
            break
        if is_close := change <= max(tolerance.share, Tolerance().share) / 10:
            break
    if not change <= MARKED:
        moved = f"still moved by {change:.0%}" if change < np.inf else "could not be compared"
        raise LimitError(
            f"{cut.point.family.name}: the answer does not settle as the box grows. Up to "
            f"{reference.point.box} the values {moved}. Raise "
            "--max-states, or "
            "use --as-cut for a solver that makes the same cut."
        )
    places = positions_in(reference.states, cut.states)
    reference.inner, reference.change = np.sort(places[places >= 0]), change
    reference.slack = 0 if is_close else change
    moved = (
        f"moved their values by {change:.0e} of their size at most"
        if change
        else "left their values as they were"
    )
    note = (
        f"The states within {cut.point.box} were judged on the wider box {reference.point.box}, "
        f"and the last widening {moved}."
    )
    if not is_close:
        note += " No wider box within the limits does better, so that was added to the tolerance."
    return reference, note


def _figures(
    reference: Reference, states: States, horizons: Sequence[Horizon]
) -> tuple[Array, Array]:
    """The answers for `states`, with NaN for one that was not built, and the size of each."""
    places = positions_in(reference.states, states)
    known, figures, scales = np.where(places < 0, np.nan, 1), [], []
    for stage in reference.with_native().stages(horizons):
        figures.append(known * stage.answers[places])
        scales.append(
            np.abs(sizes(stage, places)) + 1e-3 * reference.units(stage, np.maximum(places, 0))
        )
        if isinstance(stage, LongRun) and stage.averages is not None:
            figures.append(known * stage.averages[places])
            scales.append(np.abs(stage.averages[places]) + 1e-3 * reference.stage_unit)
    return np.concatenate(figures), np.concatenate(scales)


def _change(before: Array, after: Array, scales: Array) -> float:
    differ = (before != after) & ~np.isnan(before) & ~np.isnan(after)
    with np.errstate(invalid="ignore"):
        shares = np.abs(after[differ] - before[differ]) / scales[differ]
    return float(np.nan_to_num(shares, nan=np.inf, posinf=np.inf).max(initial=0))
