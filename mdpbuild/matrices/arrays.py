"""Integer arrays whose rows are states: storing, deduplicating and looking up the rows."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

LARGEST_ENTRY = 2**31 - 1
"""The largest magnitude in a state vector."""

# glibc hands the memory of temporary arrays back to the system, which must then clear each page
# again. That is a tenth of a solve. Once a block of under 32 MB has been freed, it keeps up to
# twice that much for reuse (see `man mallopt`). This block is never touched, and is freed at once.
np.empty(31 * 2**20, np.uint8)


def compact(rows: Array) -> Array:
    """The same rows, column-major and in the smallest integer type that holds them."""
    largest = int(np.bitwise_or.reduce(rows, axis=None))  # One pass will do for small entries.
    if not 0 <= largest < 128:
        largest = max(-int(rows.min()), int(rows.max()))
    if largest > LARGEST_ENTRY:
        raise OverflowError(f"a state holds {largest:,}, past the limit of {LARGEST_ENTRY:,}")
    # Asking for a negative number gives a signed type, and the - 1 makes room for +largest.
    return rows.astype(np.min_scalar_type(-largest - 1), order="F", copy=False)


def stack_rows(parts: list[Array]) -> Array:
    """`np.concatenate`, column-major."""
    return parts[0] if len(parts) == 1 else np.concatenate([part.T for part in parts], axis=1).T


def take_rows(rows: Array, which: Array) -> Array:
    """`rows[which]`, column-major."""
    return rows.T.take(which, axis=1).T


def offsets(counts: Array) -> Array:
    """Where each of consecutive groups starts, and where the last one ends."""
    starts = np.empty(len(counts) + 1, np.int64)
    starts[0] = 0
    starts[1:] = counts
    return starts.cumsum(out=starts)


def spans(starts: Array, counts: Array) -> Array:
    """`arange(start, start + count)` for each start and count, joined."""
    ends = offsets(counts)
    return np.arange(ends[-1]) + np.repeat(starts - ends[:-1], counts)


def level_slices(depths: Array) -> list[slice]:
    """Where the ascending `depths` are 1, where they are 2, and so on to the last."""
    bounds = np.searchsorted(depths, np.arange(1, depths[-1] + 2)).tolist()
    return [slice(start, stop) for start, stop in pairwise(bounds)]


class _Packing:
    """Packs rows into int64 keys that sort as the rows do.

    Columns are digits in mixed radix. Where the next digit would not fit in 63 bits, the key so
    far is replaced by its rank among those of the rows that the packing was made for.
    """

    def __init__(self, rows: Array) -> None:
        self._low = rows.min(axis=0).tolist()
        self._high = rows.max(axis=0).tolist()
        self._ranked: dict[int, Array] = {}

    def keys(self, rows: Array) -> Array:
        keys = np.zeros(len(rows), np.int64)
        span = 1
        for column, (low, high) in enumerate(zip(self._low, self._high, strict=True)):
            radix = high - low + 1
            if span * radix >= 2**63:
                if column not in self._ranked:
                    self._ranked[column] = sorted_distinct(keys)
                keys = np.searchsorted(self._ranked[column], keys)
                span = len(self._ranked[column])
            keys *= radix
            keys += rows[:, column]
            if low:
                keys -= low
            span *= radix
        return keys


def _starts_run(ordered: Array) -> Array:
    return np.concatenate([[True], ordered[1:] != ordered[:-1]])


def sorted_distinct(values: Array) -> Array:
    """`np.unique(values)` by sorting. NumPy hashes, which is far slower if many are distinct."""
    ordered = np.sort(values, axis=None)
    return ordered[_starts_run(ordered)] if len(ordered) else ordered


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The distinct rows in lexicographic order, and the position of each given row among them."""
    if not len(rows):
        return rows, np.zeros(0, np.intp)
    keys = _Packing(rows).keys(rows)
    order = np.argsort(keys, kind="stable")  # Quick on the sorted runs that events produce.
    first = _starts_run(keys[order])
    keys[order] = np.cumsum(first) - 1
    return take_rows(rows, order[first]), keys


def lexicographic_order(rows: Array) -> Array:
    """The positions of `rows` in ascending order."""
    if len(rows) < 2:
        return np.arange(len(rows))
    rows = np.asfortranarray(rows)
    return np.argsort(_Packing(rows).keys(rows), kind="stable")


def inverse(order: Array) -> Array:
    """Where each position went in the permutation `order`."""
    rank = np.empty(len(order), np.int32 if len(order) < 2**31 else np.int64)
    rank[order] = np.arange(len(order))
    return rank


class RowIndex:
    """Finds rows in a fixed, non-empty array of distinct rows."""

    def __init__(self, rows: Array) -> None:
        self._rows = rows
        self._packing = _Packing(rows)
        keys = self._packing.keys(rows)
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]

    def find(self, rows: Array) -> Array:
        """The position of each row, or -1."""
        nearest = np.searchsorted(self._keys, self._packing.keys(rows))
        found = self._order.take(nearest, mode="clip")
        # A row outside the packing's ranges may get another row's key, so the rows are compared.
        found[(take_rows(self._rows, found) != rows).any(axis=1)] = -1
        return found


def mixed(keys: Array, entry: Array | int) -> Array:
    """A multiply-and-shift hash, in wrapping 64-bit arithmetic. Golden files rest on it."""
    keys = keys + np.asarray(entry).astype(np.uint64) + np.uint64(1)
    for _ in range(3):
        keys *= np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys
