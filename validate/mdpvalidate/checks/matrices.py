"""`matrices`: what the reference solver is given is stochastic, non-negative and closed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import row_sums
from mdpbuild.solvers.choices import TIGHT
from mdpbuild.solvers.toolbox import toolbox_blocks
from mdpvalidate.reference.built import Reference
from mdpvalidate.results import CaseResults


def check_matrices(reference: Reference) -> Iterator[CaseResults]:
    """pymdptoolbox gets one matrix for each action. The other solvers get the sparse factors."""
    mdp = reference.mdp
    states = reference.states
    yield from reference.check_matrices()
    if reference.solver.flat:
        for block in toolbox_blocks(mdp):
            for number, matrix in enumerate(block.transitions, 1):
                place = f"in the matrix of each state's action number {number}"
                yield check_rows(matrix, len(states), place, block.states)
        return
    decision = mdp.decision.pairs().factor.matrix
    factors = [decision, *(event.matrix for event in mdp.events)]
    # The factors are multiplied in this order, so each one's columns are the next one's rows.
    widths = [*(matrix.shape[0] for matrix in factors[1:]), len(states)]
    for number, (matrix, width) in enumerate(zip(factors, widths, strict=True), 1):
        yield check_rows(matrix, width, f"in factor {number} of {len(factors)}")


def check_rows(matrix: Any, width: int, place: str, states: Array | None = None) -> CaseResults:
    """Each row is a distribution over the `width` states that come next."""
    sums = row_sums(matrix.data, matrix.indptr)
    negative = leaving = np.zeros(len(sums), bool)
    if not matrix.data.min(initial=0) >= 0:  # In this form the test finds NaN too.
        negative = row_sums(~(matrix.data >= 0), matrix.indptr)
    if matrix.indices.min(initial=0) < 0 or matrix.indices.max(initial=0) >= width:
        leaving = row_sums((matrix.indices < 0) | (matrix.indices >= width), matrix.indptr)
    errors = np.abs(sums - 1)

    def explain(row: int) -> tuple[Any, Any, str]:
        if leaving[row]:
            return "a closed set", "a successor that was not built", f"row {row} {place}"
        if negative[row]:
            return "probabilities", "a negative or NaN entry", f"row {row} {place}"
        return 1.0, float(sums[row]), f"the sum of row {row} {place}"

    failed = negative | leaving | ~(errors <= TIGHT)
    return CaseResults(failed, states, explain, errors)
