"""A reference on a box so wide that the truncation does not mislead."""

import math
from collections.abc import Sequence

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.solvers.registry import Solver
from mdpbuild.truncation.builds import Builds
from mdpbuild.truncation.optimum import optimum_of
from mdpvalidate.reference.built import Reference, spread_of_horizons
from mdpvalidate.tolerance import Tolerance

DOUBTFUL = 0.01
"""Beyond this relative change between boxes, their answers say nothing at all."""


def on_a_wider_box(
    builds: Builds,
    horizons: Sequence[Horizon],
    solver: Solver,
    tolerance: Tolerance,
    is_default_box: bool = False,
) -> Reference:
    """Widen the box until the answers move by under a tenth of the tolerance.

    If the limits come first, the reference's `unconverged_change` is the last change.
    """
    aim = max(tolerance.share, Tolerance().share) / 10
    # Boxes are compared at a few horizons only, since a long run may have thousands.
    spread = (each for each in spread_of_horizons(horizons[-1]) if each in horizons)
    compared = sorted({horizons[0], *spread})
    optimum = optimum_of(builds, compared, solver.name, aim, enough=aim, prefers_narrow=True)
    reference = Reference(optimum.built.problem, optimum.built.mdp, solver)
    reference.infinite_stage = optimum.infinite_stage
    reference.inner = np.sort(optimum.built.asked)
    # A default box reaches both ways from the start, even where there are no states.
    reference.judged_box = optimum.built.asked_part(builds.box) if is_default_box else builds.box
    reference.convergence = optimum.convergence
    reference.change = optimum.convergence.change
    if reference.change > aim:
        is_usable = reference.change <= DOUBTFUL
        reference.unconverged_change = reference.change if is_usable else math.inf
    return reference


def require_usable(reference: Reference) -> None:
    """Refuse a reference whose boxes still differ by more than `DOUBTFUL`."""
    if reference.convergence:
        reference.convergence.require(f"{reference.problem.family.name}: the answer", DOUBTFUL)


def truncation_notes(reference: Reference) -> list[str]:
    """What a report says about the box on which a case was judged."""
    found = reference.convergence
    if found is None:
        box = reference.problem.within
        return [f"The model was judged as it is truncated to {box}."] if box else []
    judged = f"The states within {reference.judged_box} were judged"
    if found.is_exact:
        return [f"{judged} on a wider box, whose boundary the process never reaches."]
    if not reference.unconverged_change:
        return [f"{judged}. Their values had converged on the wider box {found.wide.box}."]
    moved = f"by {found.change:.0e} of their size" if found.change < 1 else "altogether"
    return [f"{judged} on the wider box {found.wide.box}, where they are still in doubt {moved}."]
