"""How far the numbers in a text file may be off, because a tool wrote them with few digits."""

import numpy as np

from mdpbuild._support.numerals import written_digits
from mdpbuild.formats.listing import Listing
from mdpbuild.matrices.arrays import Array, offsets, spans
from mdpbuild.matrices.factors import ROW_TOLERANCE, row_sums
from mdpbuild.matrices.origin import Rounding

_MOST_PLACES = 17
_FULL_DIGITS = 13  # Numbers with this many significant digits count as not rounded.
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
    values = data[spans(indptr[rows], counts)]
    first = offsets(counts)[:-1]
    # The decimal places of each entry are the fewest to which it can be rounded without a change.
    places = np.full(len(values), _MOST_PLACES)
    for digits in reversed(range(_MOST_PLACES)):
        places[np.round(values, digits) == values] = digits
    leading = np.floor(np.log10(np.where(values > 0, values, 1)))  # The first digit's exponent.
    most_places = np.repeat(np.maximum.reduceat(places, first), counts)
    most_digits = np.repeat(np.maximum.reduceat(places + leading + 1, first), counts)
    # The writer may have fixed the places or the significant digits, so the coarser one counts.
    half_unit = 0.5 * 10.0 ** np.maximum(-most_places, leading - most_digits + 1)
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
    values = listing.transition_amounts
    counts = np.diff(listing.indptr)
    if values is None or not (probabilities or amounts) or not counts.all():
        return None
    first = listing.indptr[:-1]
    chances = listing.probabilities
    highest = np.maximum.reduceat(values, first)
    lowest = np.minimum.reduceat(values, first)
    spread = np.repeat(highest - lowest, counts)
    # A row sums to 1, so an error in a probability only moves weight between the row's amounts.
    from_chances = spread * probabilities.last_digit(chances)
    from_amounts = chances * amounts.last_digit(np.abs(values))
    # If all amounts are equal, the mean is that number as written, and `amounts` covers it.
    return np.add.reduceat(np.where(spread > 0, from_chances + from_amounts, 0), first)


def _longest(values: Array) -> tuple[int, int]:
    """The most significant digits that any of `values` needs, and the most decimal places."""
    digits = places = 0
    for first in range(0, len(values), 2**16):
        rest = np.abs(values[first : first + 2**16])
        rest = rest[(rest > 0) & (rest < np.inf)]
        while len(rest) and digits < _FULL_DIGITS:  # A few are spelled out, and the rest tested.
            for value in rest[:100].tolist():
                own_digits, own_places = written_digits(repr(value).removesuffix(".0"))
                digits = max(digits, own_digits)
                places = max(places, own_places)
            rest = rest[100:]
            # A number that needs no more digits is whole after this shift, up to float rounding.
            shifted = rest * 10.0 ** np.minimum(digits - 1 - np.floor(np.log10(rest)), places)
            rest = rest[np.abs(shifted - np.rint(shifted)) > 4e-15 * shifted]
    return digits, places
