"""How far the numbers in a text file may be off, because a tool wrote them with few digits."""

import numpy as np

from mdpbuild._support.numerals import written_digits
from mdpbuild.formats.listing import Listing
from mdpbuild.matrices.arrays import Array, offsets, spans
from mdpbuild.matrices.factors import ROW_TOLERANCE, row_sums
from mdpbuild.matrices.origin import Rounding

_MOST_PLACES = 17
_FULL_DIGITS = 13
_FEWEST_DIGITS = 6  # What C's %g gives. Shorter numbers, such as 0.0625, are meant as they stand.
_FEWEST_PLACES = 4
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


def written_rounding(listing: Listing) -> tuple[Rounding, Rounding]:
    """The rounding of a file's probabilities, and that of each pair's whole amount.

    The longest number sets the precision of all. Short ones are taken to be rounded only if a row
    of them misses 1. Amounts are at least as precise as probabilities, and whole ones are exact.
    """
    digits, places = _longest(listing.probabilities)
    miss = float(np.abs(row_sums(listing.probabilities, listing.indptr) - 1).max(initial=0))
    probabilities = Rounding()
    if digits < _FULL_DIGITS and (digits >= _FEWEST_DIGITS or miss > ROW_TOLERANCE):
        probabilities = Rounding(digits, places, relative=1.01 * miss)

    given = (listing.amounts, listing.state_amounts, listing.transition_amounts)
    parts = [part for part in given if part is not None and part.any()]
    own_digits, own_places = _longest(np.concatenate([np.zeros(0), *parts]))
    is_long = own_digits >= _FEWEST_DIGITS or bool(probabilities)
    own_digits = max(own_digits, digits)
    if not (is_long and own_places and own_digits < _FULL_DIGITS):
        own_digits = 0
    own_places = max(own_places, min(places, digits) if probabilities else _FEWEST_PLACES)
    return probabilities, Rounding(own_digits, own_places, len(parts))


def errors_of_means(listing: Listing, probabilities: Rounding, amounts: Rounding) -> Array | None:
    """For each pair, the most that rounding moves the mean of its transitions' amounts."""
    values, counts = listing.transition_amounts, np.diff(listing.indptr)
    if values is None or not (probabilities or amounts) or not counts.all():
        return None
    first, chances = listing.indptr[:-1], listing.probabilities
    spread = np.repeat(
        np.maximum.reduceat(values, first) - np.minimum.reduceat(values, first), counts
    )
    errors = spread * probabilities.last_digit(chances) + chances * amounts.last_digit(
        np.abs(values)
    )
    return np.add.reduceat(errors * (spread > 0), first)


def _longest(values: Array) -> tuple[int, int]:
    """The most significant digits that any of `values` needs, and the most decimal places."""
    digits = places = 0
    for first in range(0, len(values), 2**16):
        rest = np.abs(values[first : first + 2**16])
        rest = rest[(rest > 0) & (rest < np.inf)]
        while len(rest) and digits < _FULL_DIGITS:  # A few are spelled out, and the rest tested.
            for value in rest[:100].tolist():
                own = written_digits(repr(value).removesuffix(".0"))
                digits, places = max(digits, own[0]), max(places, own[1])
            rest = rest[100:]
            shifted = rest * 10.0 ** np.minimum(digits - 1 - np.floor(np.log10(rest)), places)
            rest = rest[np.abs(shifted - np.rint(shifted)) > 4e-15 * shifted]
    return digits, places
