"""The least of `cost + matrix @ values` among the pairs of each state.

This is the inner loop of backward induction. The first calls use the plain formula. After those it
pays to rearrange the pairs for speed, which changes no digit of the result.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

from mdpbuild.limits import usable_cores
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.segments import Segments

Minimiser = Callable[[Array], Array]
"""Maps the values after the decision to the least value of each state."""
Filler = Callable[[Array, Array], None]
"""Does such work on its first array, and writes the result into its second."""

_ENTRIES_PER_THREAD = 300_000
_MOST_THREADS = 4
_PLAIN_CALLS = 2  # A run that is no longer than this would not repay the rearranging.
_FEW_ENTRIES = 5000
_BLOCK = 2**15  # The work on so many states stays in the processor's cache.
_COMPARED_AT_ONCE = 2**17
_MOST = 0.6  # A share of the rows.
_LONG_ROW = 4  # Equal rows are sought only if rows have this many entries on average.


def pair_minimiser(matrix: Any, cost: Array, states: Segments) -> Minimiser:
    calls = 0
    laid_out = None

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
    """A large model's states are shared out among threads, in parts of about equal work."""
    size = len(states.first)
    start = np.append(states.first, matrix.shape[0])
    threads = min(usable_cores(), matrix.nnz // _ENTRIES_PER_THREAD + 1, _MOST_THREADS)
    bounds = np.searchsorted(matrix.indptr[start], np.linspace(0, matrix.nnz, threads + 1))
    parts = [_part(matrix, cost, start, slice(*ends)) for ends in pairwise(np.unique(bounds))]
    helpers = ThreadPoolExecutor(threads)

    def minimise(after: Array) -> Array:
        least = np.empty(size)
        others = [helpers.submit(part, after, least) for part in parts[1:]]
        parts[0](after, least)
        for other in others:
            other.result()
        return least

    return minimise


def _part(matrix: Any, cost: Array, start: Array, states: slice) -> Filler:
    """The work for a range of states, on a view of their rows."""
    own = start[states.start : states.stop + 1]
    indptr = matrix.indptr[own[0] : own[-1] + 1]
    # The arrays are set afterwards, since the constructor would copy a small view.
    rows = type(matrix)((len(indptr) - 1, matrix.shape[1]))
    entries = slice(indptr[0], indptr[-1])
    rows.data = matrix.data[entries]
    rows.indices = matrix.indices[entries]
    rows.indptr = indptr - indptr[0]
    own_cost = cost[own[0] : own[-1]]
    with_costs = _means_with_costs(rows, own_cost)
    means, source = with_costs or _shared_means(rows)
    gather = _gathering(source, None if with_costs else own_cost, Segments(own - own[0]))

    def fill(after: Array, least: Array) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            gather(means(after), least[states])

    return fill


def _gathering(source: Array, cost: Array | None, states: Segments) -> Filler:
    """The least of `mean[source] + cost` in each state, as a function of `mean`."""

    def valued(pairs: Array | slice) -> Callable[[Array], Array]:
        sources = source[pairs]
        costs = None if cost is None else cost[pairs]

        def values_of(mean: Array) -> Array:
            values = mean.take(sources, mode="clip")
            return values if costs is None else np.add(values, costs, out=values)

        return values_of

    plan = states.by_position
    if plan is None:
        of_all = valued(slice(None))
        return lambda mean, least: np.copyto(least, states.least(of_all(mean)))

    def filler(pairs: Array) -> Filler:
        if cost is None and (shifted := _by_shifts(source[pairs])):
            return shifted
        values_of = valued(pairs)
        return lambda mean, least: _least_of(values_of(mean), least)

    ranges = [slice(first, first + _BLOCK) for first in range(0, len(states.first), _BLOCK)]
    blocks = [(each, filler(np.array([pairs[each] for pairs in plan.columns]))) for each in ranges]
    of_rest = valued(plan.rest)

    def by_position(mean: Array, least: Array) -> None:
        for block, fill in blocks:
            fill(mean, least[block])
        if len(plan.longer):
            plan.lower(least, plan.rest_runs.least(of_rest(mean)))

    return by_position


def _least_of(columns: Any, least: Array) -> None:
    """Write the elementwise minimum of one or more `columns` into `least`."""
    np.minimum(columns[0], columns[-1], out=least)
    for column in columns[1:-1]:
        np.minimum(least, column, out=least)


def _by_shifts(sources: Array) -> Filler | None:
    """The least of `mean[sources]` along the first axis, if some rows of `sources` count upwards.

    Where states fill a grid, a move leads nearly all of them equally far along their order. A
    slice then does for a lookup, and the few exceptions are worked out afterwards.
    """
    size = sources.shape[1]
    apart = sources - np.arange(size)
    # The usual shift of each row, from a sample. It is used if it fits nine entries in ten.
    shifts = np.array([np.median(each[::16]) for each in apart]).astype(np.intp)
    fits = apart == shifts[:, None]
    is_shift = (fits.mean(axis=1) > 0.9) & (shifts >= 0) & (shifts + size <= sources.max() + 1)
    if not is_shift.any():
        return None
    slices = [slice(each, each + size) for each in shifts[is_shift]]
    others = sources[~is_shift]
    odd = np.flatnonzero(~fits[is_shift].all(axis=0))
    odd_sources = np.ascontiguousarray(sources[:, odd])

    def fill(mean: Array, least: Array) -> None:
        _least_of([*(mean[each] for each in slices), *mean.take(others, mode="clip")], least)
        least[odd] = mean.take(odd_sources, mode="clip").min(axis=0)

    return fill


def _is_certain(matrix: Any) -> Array:
    """A mask of the rows that have a single successor."""
    return (np.diff(matrix.indptr) == 1) & (matrix.data[matrix.indptr[:-1]] == 1)


def _means_with_costs(matrix: Any, cost: Array) -> tuple[Callable[[Array], Array], Array] | None:
    """`_shared_means` for `matrix @ values + cost`, if most rows are certain and of one cost.

    That is usual in a protocol, where most moves are a tick of the clock. The cost is then added
    once for each successor, and not for each row.
    """
    is_certain = _is_certain(matrix)
    if is_certain.mean() < _MOST:
        return None
    usual = np.sort(cost)[len(cost) // 2]
    is_usual = is_certain & (cost == usual)
    if is_usual.mean() < _MOST:
        return None
    successors = matrix.indices[matrix.indptr[:-1]]
    others = np.flatnonzero(~is_usual)
    low = successors[is_usual].min()
    high = successors[is_usual].max() + 1
    positions = np.where(is_usual, successors - low, high - low + np.cumsum(~is_usual) - 1)
    rest = matrix[others]
    rest_cost = cost[others]
    # One buffer holds the usual rows' successors, and then the other rows' means.
    both = np.empty(high - low + len(others))

    def means(values: Array) -> Array:
        np.add(values[low:high], usual, out=both[: high - low])
        np.add(rest @ values, rest_cost, out=both[high - low :])
        return both

    return means, positions.astype(np.intp)


def _shared_means(matrix: Any) -> tuple[Callable[[Array], Array], Array]:
    """A function `means` and positions such that `matrix @ values` is `means(values)[positions]`.

    A row with a certain successor needs no product, and equal rows need one between them.
    """
    first = matrix.indptr[:-1]
    count = matrix.shape[0]
    is_certain = _is_certain(matrix)
    if is_certain.all():
        return lambda values: values, matrix.indices.astype(np.intp)
    original = _first_equal_rows(matrix) if matrix.nnz >= _LONG_ROW * count else np.arange(count)
    is_needed = ~is_certain & (original == np.arange(count))
    if is_needed.mean() > 0.8:  # Too little is saved to be worth a copy.
        return matrix.__matmul__, np.arange(count)
    needed = matrix[np.flatnonzero(is_needed)]
    width = matrix.shape[1]
    positions = np.where(
        is_certain, matrix.indices[first], width + np.cumsum(is_needed)[original] - 1
    )
    # One buffer holds the values themselves, for the certain rows, and then the needed means.
    both = np.empty(width + needed.shape[0])

    def means(values: Array) -> Array:
        both[:width] = values
        both[width:] = needed @ values
        return both

    return means, positions.astype(np.intp)


def _first_equal_rows(matrix: Any) -> Array:
    """For each row, an equal one that is no later.

    Equal rows have equal random projections. Rows that match so are then compared entry by entry.
    """
    own = np.arange(matrix.shape[0])
    lengths = np.diff(matrix.indptr)
    projected = matrix @ np.random.default_rng(0).random(matrix.shape[1])
    if np.count_nonzero(np.diff(np.sort(projected))) > 0.8 * len(own):
        return own  # Too few rows can be equal to be worth the search.
    _, first, group = np.unique(projected, return_index=True, return_inverse=True)
    original = np.where(lengths[first[group]] == lengths, first[group], own)
    start = 0
    while start < len(own):
        low = int(matrix.indptr[start])
        stop = max(int(np.searchsorted(matrix.indptr[:-1], low + _COMPARED_AT_ONCE)), start + 1)
        copies = matrix[original[start:stop]]
        high = int(matrix.indptr[stop])
        differs = (copies.data != matrix.data[low:high]) | (
            copies.indices != matrix.indices[low:high]
        )
        rows = start + np.searchsorted(copies.indptr, np.flatnonzero(differs), side="right") - 1
        original[rows] = rows
        start = stop
    return original
