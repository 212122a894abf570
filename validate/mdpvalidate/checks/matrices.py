"""`matrices`: what the reference solver is given is stochastic, non-negative and closed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import row_sums
from mdpbuild.matrices.toolbox_form import action_columns
from mdpvalidate.checks.tally import Cases
from mdpvalidate.reference import Reference
from mdpvalidate.tolerance import TIGHT


def check_matrices(reference: Reference) -> Iterator[Cases]:
    """pymdptoolbox gets one matrix for each action. The other solvers get the sparse factors."""
    mdp, states = reference.mdp, reference.states
    yield _actions(reference)
    if reference.solver == "toolbox":
        for action, (matrix, _) in enumerate(action_columns(mdp, by_position=True)):
            yield check_rows(matrix, len(states), f"in the matrix of L = {action}", states)
        return
    decision = mdp.decision.pairs().factor.matrix
    factors = [decision, *(event.matrix for event in mdp.events)]
    widths = [*(matrix.shape[0] for matrix in factors[1:]), len(states)]
    for number, (matrix, width) in enumerate(zip(factors, widths, strict=True), 1):
        yield check_rows(matrix, width, f"in factor {number} of {len(factors)}")


def check_rows(matrix: Any, width: int, place: str, states: Array | None = None) -> Cases:
    """Each row is a distribution over the `width` states that come next."""
    sums = row_sums(matrix.data, matrix.indptr)
    negative = row_sums(~(matrix.data >= 0), matrix.indptr)
    leaving = row_sums((matrix.indices < 0) | (matrix.indices >= width), matrix.indptr)
    errors = np.abs(sums - 1)

    def explain(row: int) -> tuple[Any, Any, str]:
        if leaving[row]:
            return "a closed set", "a successor that was not built", f"row {row} {place}"
        if negative[row]:
            return "probabilities", "a negative or NaN entry", f"row {row} {place}"
        return 1.0, float(sums[row]), f"the sum of row {row} {place}"

    failed = negative | leaving | ~(errors <= TIGHT)
    return Cases(failed, None if states is None else states.__getitem__, explain, errors)


def _actions(reference: Reference) -> Cases:
    """Each state has the actions 0 to sum(s)."""
    counts, expected = np.diff(reference.start), reference.tasks + 1
    return Cases(
        counts != expected,
        reference.states.__getitem__,
        lambda state: (int(expected[state]), int(counts[state]), "the number of actions"),
    )
