"""Uniformising a model in continuous time, or a semi-Markov model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError, InvalidWeights
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import ROW_TOLERANCE, row_sums
from mdpbuild.model import AMOUNT, DECISIONS, Functions, Rates


@dataclass(frozen=True)
class Rows:
    """The outcomes of each state-action pair, as CSR arrays of probabilities or of rates.

    `state` has each pair's own state, and `stopped` the pairs of end states. `amounts` has each
    counter by outcome, and `running` each counter by pair and per unit of time. `place(pair)` names
    a pair in an error.
    """

    indptr: Array
    successors: Array
    data: Array
    state: Array
    stopped: list[int]
    amounts: dict[str, Array]
    running: dict[str, Array]
    place: Callable[[int], str]

    def refusal(self, entry: int, cause: str) -> InputError:
        """The error for the probability or rate at position `entry`."""
        pair = int(np.searchsorted(self.indptr, entry, side="right")) - 1
        return InvalidWeights(f"{self.place(pair)}: {cause}")


def discount_rate_of(functions: Functions) -> Fraction:
    if not isinstance(functions, Rates):
        return Fraction(0)
    rate = to_fraction(functions.discount_rate, "discount_rate")
    if rate < 0:
        raise InputError(f"discount_rate is {functions.discount_rate}, but must not be negative")
    return rate


def in_rates(rows: Rows, per: str) -> Rows:
    """The rates that have the same averages `per` unit of time, and the same relative values.

    Each rate is a probability over the expected duration of its action (Schweitzer).
    """
    chances = rows.data
    sums = row_sums(chances, rows.indptr)
    is_right = np.abs(sums - 1) <= ROW_TOLERANCE
    if not is_right.all():
        pair = int(is_right.argmin())
        total = float(sums[pair])
        raise InvalidWeights(f"{rows.place(pair)}: the probabilities sum to {total:.12g}, not 1")
    if chances.min(initial=0) < 0:
        entry = int(chances.argmin())
        cause = f"a probability is {chances[entry]}, but must lie between 0 and 1"
        raise rows.refusal(entry, cause)
    durations = _sums_in_order(chances * rows.amounts.get(per, 0), rows.indptr)
    durations[rows.stopped] = 1  # An end state has no duration, and any positive one will do.
    is_right = (durations > 0) & (durations < math.inf)
    if not is_right.all():
        pair = int(is_right.argmin())
        raise InputError(
            f"{rows.place(pair)}: its expected duration is {float(durations[pair]):g}, but must be "
            "positive and finite. Give it with each outcome's cost or reward, as in "
            f"{{{AMOUNT!r}: 3, {per!r}: 0.5}}."
        )
    rates = chances / np.repeat(durations, np.diff(rows.indptr))
    return replace(rows, data=rates, amounts={**rows.amounts, DECISIONS: np.ones_like(rates)})


def checked_rates(rows: Rows) -> Rows:
    """The same rates, once they are seen to be valid, and with none out of an end state."""
    rates = rows.data.copy()
    is_right = (rates >= 0) & (rates < math.inf)
    if not is_right.all():
        entry = int(is_right.argmin())
        raise rows.refusal(entry, f"a rate is {rates[entry]}, but must be finite and not negative")
    rates[rows.indptr[rows.stopped]] *= 0
    return replace(rows, data=rates)


def stage_rate_of(rows: Rows) -> Fraction:
    """The uniformisation rate: a number of two digits that lies above every pair's total rate."""
    totals = _sums_in_order(rows.data, rows.indptr)
    fastest = float(totals.max(initial=0))
    if not fastest:
        return Fraction(1)
    if fastest > 1e300:
        place = rows.place(int(totals.argmax()))
        raise InputError(f"{place}: the rates add up to over 1e300. Use a shorter unit of time.")
    unit = Fraction(10) ** (math.floor(math.log10(fastest)) - 1)
    # Strictly above, so that every pair keeps a positive probability of staying.
    return math.ceil(fastest * (1 + 1e-9) / unit) * unit


def uniformised(rows: Rows, stage_rate: Fraction) -> Rows:
    """The probabilities of one stage, of which there are `stage_rate` in a unit of time.

    Each pair gains a first outcome, which is to stay. The rows have no amounts.
    """
    uniform = stage_rate if rows.data.dtype == object else float(stage_rate)
    idle = uniform - _sums_in_order(rows.data, rows.indptr)
    firsts = rows.indptr[:-1]
    return replace(
        rows,
        indptr=rows.indptr + np.arange(len(rows.indptr)),
        successors=np.insert(rows.successors, firsts, rows.state),
        data=np.insert(rows.data, firsts, idle) / uniform,
        amounts={},
        running={},
    )


def _sums_in_order(data: Array, indptr: Array) -> Array:
    """The sum of each row, added from left to right.

    Near a power of ten the last bit of a sum decides the stage rate, on which golden files depend.
    """
    if data.dtype == object:
        return row_sums(data, indptr)
    count = len(indptr) - 1
    sums = np.bincount(np.repeat(np.arange(count), np.diff(indptr)), data, count)
    return sums.astype(float, copy=False)  # Without any entry they are whole numbers.
