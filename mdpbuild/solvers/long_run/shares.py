"""The limiting distribution of a Markov chain, with a small relative error in every share."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp.graph import closed_classes
from mdpbuild.mdp.starts import Initial
from mdpbuild.solvers.long_run.chain import Chain
from mdpbuild.solvers.long_run.elimination import require_eliminable
from mdpbuild.solvers.long_run.linear import Singular
from mdpbuild.solvers.long_run.optimum import decimals
from mdpbuild.solvers.long_run.process import (
    EPSILON,
    Layout,
    Process,
    sums_of,
    to_floats,
    with_data,
)

_ACCURACY = 1e-7  # Relative, in the visits to each state.
_UNDERFLOW = 1e-300
_MOST_PASSES = 60


def class_shares(chain: Process, classes: Array) -> Array:
    """The long-run share of each state within its closed class, and 0 for any other state."""
    shares = chain.zeros(len(classes))
    shares[classes >= 0] = _shares(chain.closed_part(classes))
    return shares


def shares_from(chain: Process, initial: Initial) -> Array:
    """The limit of the mean of the first n distributions from `initial`, as n grows.

    That is each state's share within its closed class, times the chance of ending in that class.
    """
    classes = closed_classes(chain.layout.matrix)
    shares = class_shares(chain, classes)
    if classes.max() == 0:
        return shares
    first_classes = classes[initial.positions]
    if (first_classes >= 0).all():
        chances = np.array(initial.probabilities, float)
        return shares * np.bincount(first_classes, chances, classes.max() + 1)[classes]
    return shares * _absorption_chances(chain, classes, initial)[classes]


def _absorption_chances(chain: Process, classes: Array, initial: Initial) -> Array:
    """The chance that a run from `initial` ends in each closed class.

    Each class is made one state that leads back to the start. Its stationary share is then in
    proportion to its chance.
    """
    zeros = chain.zeros(len(classes))
    count = int(classes.max()) + 1
    members = np.flatnonzero(classes >= 0)
    one_each = members[np.unique(classes[members], return_index=True)[1]]
    states = np.append(one_each, np.flatnonzero(classes < 0))
    # The classes come first, and then the transient states.
    position = np.where(classes >= 0, classes, count + np.cumsum(classes < 0) - 1)
    renewed = chain.part(states, position, zeros, zeros)
    restart = np.bincount(position, initial.vector(len(classes)), len(states))
    restarts = sparse.csr_array(restart[None])[np.zeros(count, int)]
    matrix = sparse.vstack([restarts, renewed.layout.matrix[count:]], format="csr")
    matrix.sum_duplicates()
    renewed = replace(renewed, layout=Layout(matrix, renewed.layout.start))
    chances = class_shares(renewed, closed_classes(matrix))[:count]
    return chances / chances.sum()


def _shares(closed: Process) -> Array:
    """The stationary distribution of each class: in floats if that is certified, else by GTH."""
    if closed.in_floats:
        with suppress(Singular):
            chain = Chain(closed, closed.layout.first)
            visits = _certified_visits(closed, chain)
            return visits / chain.set_sums(visits)[chain.sets]
        require_eliminable(len(closed.layout), closed.layout.matrix.nnz)
        with decimals(closed) as precise:
            return to_floats(_shares(precise))
    chain = Chain(closed, closed.layout.first)
    assert chain.visits is not None
    return chain.visits / chain.set_sums(chain.visits)[chain.sets]


def _certified_visits(closed: Process, chain: Chain) -> Array:
    """The chain's visits, once it is proved that rounding has moved none of them much.

    What flows into a state must flow out. Amounts that outweigh every imbalance bound the errors.
    """
    rows = chain.rows
    size = len(chain.policy)
    is_move = rows.indices != np.repeat(np.arange(size), np.diff(rows.indptr))
    moves = with_data(rows, rows.data * is_move)
    leaving = sums_of(moves, moves.data)
    rounding = EPSILON * (closed.roundings + np.bincount(rows.indices, minlength=size))

    def balanced(visits: Array, source: Array) -> tuple[Array, Array]:
        """The `visits` at which inflow and `source` match outflow, and the rounding of that."""
        for _ in range(_MOST_PASSES):
            imbalance = source + visits @ moves - leaving * visits
            imbalance[chain.anchors] = 0
            allowed = rounding * (np.abs(visits) @ moves + leaving * np.abs(visits)) + _UNDERFLOW
            enough = np.maximum(allowed, source / 4)
            if (np.abs(imbalance) <= enough).all():
                return visits, allowed
            # Small imbalances are left out, so that rare states get their digits too.
            is_large = 2 * np.abs(imbalance) > enough
            visits = visits + chain.system.solve(imbalance * is_large, transposed=True)
        raise Singular

    assert chain.visits is not None
    visits, allowed = balanced(chain.visits, np.zeros(size))
    # The true imbalance is within 2 * allowed: what was seen, and its rounding. Of a source of
    # 4 * allowed, one part may be left unsolved and one lost to rounding, and two still cover it.
    errors, rounding_of_errors = balanced(np.zeros(size), 4 * allowed)
    is_bound = rounding_of_errors <= allowed
    is_accurate = errors <= _ACCURACY * visits + 1e20 * _UNDERFLOW
    if not (is_bound & is_accurate).all():
        raise Singular
    return np.maximum(visits, 0)
