"""How far rows of probabilities may miss 1 because a tool wrote them with few digits."""

import numpy as np

from mdpbuild.matrices.arrays import Array, offsets, spans
from mdpbuild.matrices.factors import ROW_TOLERANCE, row_sums

_MOST_PLACES = 17
_LARGEST_SLACK = 2e-3  # Rows of three digits pass. A shorter row that misses 1 is a mistake.


def row_tolerances(probabilities: Array, indptr: Array) -> Array:
    """The rule of `numerals.rounding_slack`, for many rows at once.

    Each entry may be off by half a unit of its last digit. Trailing zeros are often dropped, so
    all entries of a row are taken to be as precise as the longest.
    """
    data = probabilities.astype(float, copy=False)
    miss = np.abs(row_sums(data, indptr) - 1)
    tolerances = np.full(len(miss), ROW_TOLERANCE)
    rows = np.flatnonzero((miss > ROW_TOLERANCE) & (miss <= _LARGEST_SLACK))
    if not len(rows):
        return tolerances
    counts = np.diff(indptr)[rows]
    values, first = data[spans(indptr[rows], counts)], offsets(counts)[:-1]
    places = np.full(len(values), _MOST_PLACES)
    for digits in reversed(range(_MOST_PLACES)):
        places[np.round(values, digits) == values] = digits
    leading = np.floor(np.log10(np.where(values > 0, values, 1)))
    longest, significant = (
        np.repeat(np.maximum.reduceat(each, first), counts)
        for each in (places, places + leading + 1)
    )
    half_unit = 0.5 * 10.0 ** np.maximum(-longest, leading - significant + 1)
    slack = np.add.reduceat(np.where(values > 0, half_unit, 0), first)
    tolerances[rows] = np.maximum(slack * (1 - 1e-6), ROW_TOLERANCE)
    return tolerances
