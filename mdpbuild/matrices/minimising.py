"""The least of `cost + matrix @ values` among the pairs of each state.

A run of many stages repays laying the pairs out for it. That changes no digit of the result.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.segments import Segments

Minimiser = Callable[[Array], Array]
"""Maps the values after the decision to the least value of each state."""

_PLAIN_CALLS = 4
_FEW_ENTRIES = 5000
_BLOCK = 2**14  # The work on so many states stays in the processor's cache.
_COMPARED_AT_ONCE = 2**17
_LONG_ROW = 4


def pair_minimiser(matrix: Any, cost: Array, states: Segments) -> Minimiser:
    calls, laid_out = 0, None

    def minimise(after: Array) -> Array:
        nonlocal calls, laid_out
        calls += 1
        if calls == _PLAIN_CALLS + 1 and matrix.nnz > _FEW_ENTRIES and after.dtype == float:
            laid_out = _laid_out(matrix, cost, states)
        if laid_out:
            return laid_out(after)
        values = matrix @ after
        values += cost
        return states.least(values)

    return minimise


def _laid_out(matrix: Any, cost: Array, states: Segments) -> Minimiser:
    means, source = _shared_means(matrix)
    least = _gathering(source, cost, states)
    return lambda after: least(means(after))


def _gathering(source: Array, cost: Array, states: Segments) -> Minimiser:
    """The least of `mean[source] + cost` in each state, as a function of `mean`."""
    if (plan := states.by_position) is None:

        def by_runs(mean: Array) -> Array:
            values = mean.take(source, mode="wrap")
            values += cost
            return states.least(values)

        return by_runs

    size, blocks = len(states.first), []
    for first in range(0, size, _BLOCK):
        pairs = np.array([column[first : first + _BLOCK] for column in plan.columns])
        blocks.append((slice(first, first + _BLOCK), source[pairs], cost[pairs]))
    further = _gathering(source[plan.rest], cost[plan.rest], plan.rest_runs)

    def by_position(mean: Array) -> Array:
        least = np.empty(size)
        for block, sources, costs in blocks:
            values, best = mean.take(sources, mode="wrap"), least[block]
            if len(values) == 1:
                np.add(values[0], costs[0], out=best)
                continue
            values += costs
            np.minimum(values[0], values[1], out=best)
            for column in values[2:]:
                np.minimum(best, column, out=best)
        return plan.lower(least, further(mean)) if len(plan.longer) else least

    return by_position


def _shared_means(matrix: Any) -> tuple[Callable[[Array], Array], Array]:
    """A function `means` and positions such that `matrix @ values` is `means(values)[positions]`.

    A row with a certain successor needs no product, and equal rows need one between them.
    """
    first, count = matrix.indptr[:-1], matrix.shape[0]
    is_certain = (np.diff(matrix.indptr) == 1) & (matrix.data[first] == 1)
    if is_certain.all():
        return lambda values: values, matrix.indices.astype(np.intp)
    original = _first_equal_rows(matrix) if matrix.nnz >= _LONG_ROW * count else np.arange(count)
    is_needed = ~is_certain & (original == np.arange(count))
    if is_needed.mean() > 0.8:  # Too little is saved to be worth a copy.
        return matrix.__matmul__, np.arange(count)
    needed, width = matrix[np.flatnonzero(is_needed)], matrix.shape[1]
    positions = np.where(
        is_certain, matrix.indices[first], width + np.cumsum(is_needed)[original] - 1
    )
    both = np.empty(width + needed.shape[0])

    def means(values: Array) -> Array:
        both[:width], both[width:] = values, needed @ values
        return both

    return means, positions.astype(np.intp)


def _first_equal_rows(matrix: Any) -> Array:
    """For each row, an equal one that is no later.

    A random projection only finds the candidates.
    """
    own, lengths = np.arange(matrix.shape[0]), np.diff(matrix.indptr)
    projected = matrix @ np.random.default_rng(0).random(matrix.shape[1])
    if np.count_nonzero(np.diff(np.sort(projected))) > 0.8 * len(own):
        return own
    _, first, group = np.unique(projected, return_index=True, return_inverse=True)
    original = np.where(lengths[first[group]] == lengths, first[group], own)
    start = 0
    while start < len(own):
        low = int(matrix.indptr[start])
        stop = max(int(np.searchsorted(matrix.indptr[:-1], low + _COMPARED_AT_ONCE)), start + 1)
        copies, high = matrix[original[start:stop]], int(matrix.indptr[stop])
        differs = (copies.data != matrix.data[low:high]) | (
            copies.indices != matrix.indices[low:high]
        )
        rows = start + np.searchsorted(copies.indptr, np.flatnonzero(differs), side="right") - 1
        original[rows], start = rows, stop
    return original
