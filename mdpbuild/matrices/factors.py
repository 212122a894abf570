"""Sparse factors, in floats or fractions. A factor is the decision or one event of a time step."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from mdpbuild._support.numerals import Number
from mdpbuild.errors import InputError, InvalidWeights, warn
from mdpbuild.matrices.arrays import Array, offsets, spans
from mdpbuild.matrices.labels import AMOUNT

ROW_TOLERANCE = 1e-9
"""How far a row of probabilities may miss 1. It is then scaled to sum to 1."""

_DROPPED_TAIL = " If a tail was dropped, add its probability to the last outcome."
_ROWS_AT_ONCE = 10_000
_ROUNDING = 4 * float(np.finfo(float).eps)

Weights = Mapping[str, Number]


@dataclass(frozen=True, eq=False)
class RationalMatrix:
    """The little of `csr_array` that is needed, for fractions. No row is empty."""

    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]

    @property
    def nnz(self) -> int:
        return len(self.data)

    def __matmul__(self, vector: Array) -> Array:
        return np.add.reduceat(self.data * vector[self.indices], self.indptr[:-1])

    def __getitem__(self, rows: Array) -> "RationalMatrix":
        counts = np.diff(self.indptr)[rows]
        entries = spans(self.indptr[rows], counts)
        shape = (len(rows), self.shape[1])
        return RationalMatrix(self.data[entries], self.indices[entries], offsets(counts), shape)


def make_matrix(data: Array, indices: Array, indptr: Array, columns: int) -> Any:
    """A `csr_array` with the smallest index type, or a `RationalMatrix` if `data` is fractions."""
    shape = (len(indptr) - 1, columns)
    if data.dtype == object:
        return RationalMatrix(data, indices, indptr, shape)
    index = np.int32 if max(len(data), columns) < 2**31 else np.int64
    parts = (data, indices.astype(index, copy=False), indptr.astype(index, copy=False))
    return sparse.csr_array(parts, shape=shape)


@dataclass(frozen=True, eq=False)
class Factor:
    """A stochastic matrix, and the expected value of each counter in each of its rows."""

    matrix: Any
    counters: Mapping[str, Array]
    cancelled: Mapping[str, Array] = field(default_factory=dict)
    """How much of a counter cancelled in each row's mean, which holds the rounding of that too."""

    def cost(self, weights: Weights) -> Array:
        return weighted_sum(self.counters, weights, self.matrix.shape[0], self.matrix.data.dtype)

    def take(self, rows: Array) -> "Factor":
        counters = {name: counts[rows] for name, counts in self.counters.items()}
        cancelled = {name: amounts[rows] for name, amounts in self.cancelled.items()}
        return Factor(self.matrix[rows], counters, cancelled)

    def sizes(self, weights: Weights) -> Array:
        """The cost of each row, in floats, if all its terms were made positive."""
        sizes = {
            name: np.abs(each) + self.cancelled.get(name, 0) for name, each in self.counters.items()
        }
        prices = {name: abs(float(weight)) for name, weight in weights.items()}
        return weighted_sum(sizes, prices, self.matrix.shape[0], float)


def cancelled_in(means: Array, sizes: Array) -> Array:
    """What cancelled in `means`, of terms whose absolute values add up to `sizes`.

    A mean that is within their rounding is set to 0.
    """
    means[np.abs(means) < _ROUNDING * sizes] = 0
    return np.maximum(sizes - np.abs(means), 0)


def weighted_sum(counters: Mapping[str, Array], weights: Weights, length: int, dtype: Any) -> Array:
    total = np.zeros(length, dtype)
    for name, counts in counters.items():
        if weights.get(name):
            total += weights[name] * counts
    return total


def row_sums(data: Array, indptr: Array) -> Array:
    lengths = np.diff(indptr)
    if len(lengths) and lengths.all():
        return np.add.reduceat(data[: indptr[-1]], indptr[:-1])
    # `reduceat` gives an entry of the next row for an empty one, so empty rows are left out.
    sums = np.zeros(len(lengths), data.dtype)
    filled = np.flatnonzero(lengths)
    sums[filled] = np.add.reduceat(data[: indptr[-1]], indptr[filled])
    return sums


def _divide_rows(data: Array, indptr: Array, divisors: Array) -> None:
    """Divide in place, some rows at a time, so that no second array of all entries is needed."""
    for first in range(0, len(divisors), _ROWS_AT_ONCE):
        bounds = indptr[first : first + _ROWS_AT_ONCE + 1]
        some = divisors[first : first + _ROWS_AT_ONCE]
        data[bounds[0] : bounds[-1]] /= np.repeat(some, np.diff(bounds))


def stochastic_factor(
    data: Array,
    indices: Array,
    indptr: Array,
    columns: int,
    counters: Mapping[str, Array],
    place: Callable[[int], str],
    tolerance: float | Array = ROW_TOLERANCE,
    cancelled: Mapping[str, Array] | None = None,
    sum_hint: str = "",
    are_means: bool = False,
) -> Factor:
    """Check CSR arrays, which it takes over, and make a factor of them.

    Entries with the same successor add up. `place(row)` names a row in an error. A row that misses
    1 within the `tolerance` is scaled. So are its counters, if they `are_means` by its entries.
    """

    def refusal(entry: int, cause: str, kind: type[InputError] = InputError) -> InputError:
        return kind(f"{place(int(np.searchsorted(indptr, entry, side='right')) - 1)}: {cause}")

    exact = data.dtype == object
    smallest = data.min(initial=1)
    # NaN fails this test too. An entry a little over 1 is left to the test of the row's sum.
    if not 0 <= smallest <= data.max(initial=1) < 2:
        entry = int(np.argmin((data >= 0) & (data < 2)))
        hint = f".{sum_hint}" if sum_hint and data[entry] > 1 else ""
        cause = f"a probability is {data[entry]}, but must lie between 0 and 1{hint}"
        raise refusal(entry, cause, InvalidWeights)
    if len(indices) and (indices.min() < 0 or indices.max() >= columns):
        entry = int(np.argmax((indices < 0) | (indices >= columns)))
        raise refusal(entry, f"successor {indices[entry]} is not one of the {columns:,} states")
    sums = row_sums(data, indptr)
    miss = np.abs(sums - 1)
    wrong = miss > tolerance
    if wrong.any():
        row = int(wrong.argmax())
        hint = ""
        if sum_hint:
            hint = "." + (_DROPPED_TAIL if 0.9 < sums[row] < 1 else sum_hint)
        raise InvalidWeights(
            f"{place(row)}: the probabilities sum to {float(sums[row]):.12g}, not 1{hint}"
        )
    for name, counts in counters.items():
        if not exact and not (finite := np.isfinite(counts)).all():
            row = int(finite.argmin())
            what = "cost or reward" if name == AMOUNT else f"count {name}"
            raise InputError(f"{place(row)}: the {what} is {counts[row]}, but must be finite")

    rounded = miss > (0 if exact else 1e-15)
    if rounded.any():
        if exact or miss.max() > ROW_TOLERANCE:
            row = int(miss.argmax())
            warn(
                f"{place(row)}: the probabilities miss 1 by {float(miss[row]):.1e}; "
                f"{rounded.sum():,} such rows were scaled to sum to 1"
            )
        divisors = np.where(rounded, sums, 1)
        _divide_rows(data, indptr, divisors)
        if are_means:
            counters = {name: counts / divisors for name, counts in counters.items()}
    if exact:
        data, indices, indptr = _merged(data, indices, indptr, columns)
    matrix = make_matrix(data, indices, indptr, columns)
    if not exact:
        matrix.sum_duplicates()
        if not smallest:
            matrix.eliminate_zeros()
    return Factor(matrix, counters, cancelled or {})


def _merged(data: Array, indices: Array, indptr: Array, columns: int) -> tuple[Array, Array, Array]:
    """CSR arrays of fractions as SciPy keeps floats: each successor once, in order, no zeros."""
    count = len(indptr) - 1
    keys = np.repeat(np.arange(count, dtype=np.int64) * columns, np.diff(indptr)) + indices
    order = np.flatnonzero(data)
    order = order[np.argsort(keys[order], kind="stable")]
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    rows, successors = np.divmod(keys[order[firsts]], columns)
    lengths = np.bincount(rows, minlength=count)
    return np.add.reduceat(data[order], firsts), successors, offsets(lengths)
