"""A truncation that converges around some sampled states, if the model has one that is small."""

import math
from collections.abc import Sequence

from mdpbuild.errors import InputError, unwarned
from mdpbuild.limits import current_limits, use_limits
from mdpbuild.matrices.labels import Label, entries_of
from mdpbuild.model import Box
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.registry import SOLVERS
from mdpbuild.truncation.builds import Builds
from mdpvalidate.reference.built import Reference
from mdpvalidate.reference.converged import on_a_wider_box, require_usable
from mdpvalidate.tolerance import Tolerance

MOST_STATES = 30_000
"""The most states that are built and solved to confirm a sample."""

_MOST_VARIABLES = 4
_LONGEST_LINE = 2500
"""The most states of a first box in one variable."""
_LARGEST_GRID = 150
"""The most states of a first box in several variables, each of which is yet to be widened."""


def converged_truncation(
    problem: Problem, variables: Sequence[str], states: Sequence[Label], tolerance: Tolerance
) -> Reference | None:
    """A reference at the infinite horizon for the first of the `states`, which begin at the start.

    Its `asked` states are those that have converged.
    """
    if len(variables) > _MOST_VARIABLES:
        return None
    found = _first_box(variables, states)
    if found is None:
        return None
    box, inside = found
    builds = Builds(problem.in_box(box), inside, reports_box=True)
    try:
        with unwarned(), use_limits(max_states=min(MOST_STATES, current_limits().max_states)):
            reference = on_a_wider_box(builds, [math.inf], SOLVERS["native"], tolerance)
        require_usable(reference)
        return reference
    except InputError:  # It does not converge, or is too large. The growth of the values decides.
        return None


def _first_box(variables: Sequence[str], states: Sequence[Label]) -> tuple[Box, list[Label]] | None:
    """The box around as many of the `states` as fit into a small one, and those states."""
    start = entries_of(states[0])
    # Only whole numbers can be truncated. A bool is an int too, so `isinstance` would not do.
    spans = {column: (x, x) for column, x in enumerate(start) if type(x) is int}
    if len(start) != len(variables) or not spans:
        return None
    most_states = _LONGEST_LINE if len(spans) == 1 else _LARGEST_GRID
    inside = []
    for state in states:
        entries = entries_of(state)
        if len(entries) != len(start) or any(type(entries[at]) is not int for at in spans):
            continue
        wider = {
            column: (min(low, entries[column]), max(high, entries[column]))
            for column, (low, high) in spans.items()
        }
        size = math.prod(high - low + 1 for low, high in wider.values())
        if size <= most_states:
            spans = wider
            inside.append(state)
    return Box(tuple((variables[column], *ends) for column, ends in spans.items())), inside
