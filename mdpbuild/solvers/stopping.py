"""The certified early stop.

If `J_t - J_{t-1}` lies in `[low, high]` in every state of a closed set, then `J_T - J_t` lies in
`[low, high] * (g + g^2 + ... + g^(T-t))` for a discount `g`, because the Bellman operator is
monotone and commutes with adding a constant. Undiscounted, the same holds for
several stages taken as one, which lets a periodic model skip whole periods.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon, Number
from mdpbuild.errors import LimitError
from mdpbuild.limits import current_limits
from mdpbuild.matrices.arrays import Array

RELATIVE_WIDTH = 1e-12
"""A run may stop once the two bounds are within this share of the smallest value."""
_ROUNDING = 4 * float(np.finfo(float).eps)
_LEAST_PATIENCE = 10_000
"""Up to so many stages are cheap enough to be simply run."""
_HIDDEN = 1e-9
"""Increments that rounding keeps apart are accepted, in the end, if they agree to this share."""


@dataclass(frozen=True, eq=False)
class Tail:
    """All stages after `stage`, whose `values` are known. Each adds about `increment`."""

    stage: int
    values: Array
    increment: Number
    low: Number
    high: Number
    discount: Number
    rounding: float = 0
    """The relative error that `values` may have picked up."""

    def _reach(self, horizon: Horizon) -> Number:
        """g + g^2 + ... + g^(T-t). `expm1` keeps its digits for a discount near 1."""
        left = horizon - self.stage
        if self.discount == 1:
            return left
        discount = float(self.discount)
        faded = math.expm1(left * math.log(discount)) if discount else 0.0
        return -faded * discount / (1 - discount)

    def values_at(self, horizon: Horizon) -> Array:
        return self.values + self._reach(horizon) * self.increment

    def error_at(self, horizon: Horizon) -> float:
        """A bound on the error of `values_at(horizon)`, in every state."""
        spread = max(float(self.high - self.increment), float(self.increment - self.low))
        size = np.abs(self.values).max() * self.stage + np.abs(self.values_at(horizon)).max()
        if self.discount < 1:  # The discount was rounded, and that compounds.
            size += np.abs(self.values_at(horizon)).max() * self._reach(horizon)
        return float(self._reach(horizon)) * spread + self.rounding * float(size)

    def is_tight(self, horizon: Horizon) -> bool:
        width = float(self.high - self.low)
        smallest = np.abs(self.values_at(horizon)).min()
        return bool(float(self._reach(horizon)) * width <= RELATIVE_WIDTH * smallest)


class StoppingRule:
    """Watches the stages of one run, and says when the rest can be extrapolated."""

    def __init__(self, horizon: Horizon, discount: Number) -> None:
        self._horizon = horizon
        self._discount = discount
        self._at_floor_since: int | None = None
        """The stage since which the increments differ only by the largest value's rounding."""
        self._agreed_since: int | None = None
        """The stage since which they differ only by each state's own rounding."""

    def tail(self, stage: int, previous: Array, values: Array, offset: Number) -> Tail | None:
        """`previous + offset` and `values + discount * offset` are consecutive stages."""
        discount = self._discount
        change = values - previous
        if values.dtype == object:
            if discount == 1 and change.min() == change.max():
                return Tail(stage, values, change[0], change[0], change[0], discount)
            change = change.astype(float)
            values = values.astype(float)
            discount = float(discount)

        size = np.abs(values)
        drift = (discount - 1) * offset  # The part of each state's increment that is in the offset.
        low = change.min() + drift
        high = change.max() + drift
        increment = change[size.argmin()] + drift  # The smallest value has the least rounding.
        absolute = values + discount * offset
        is_tight = Tail(stage, absolute, increment, low, high, discount).is_tight(self._horizon)
        if not (is_tight or self._has_stalled(stage, change, size)):
            return None
        noise = _ROUNDING * size.max()
        return Tail(stage, absolute, increment, low - noise, high + noise, discount, _ROUNDING)

    def _has_stalled(self, stage: int, change: Array, size: Array) -> bool:
        """Whether rounding keeps the bounds apart, so that more stages would gain nothing."""
        if change.max() - change.min() > 8 * _ROUNDING * size.max():
            self._at_floor_since = self._agreed_since = None
            return False
        self._at_floor_since = self._at_floor_since or stage
        if _one_increment_fits(change, size):
            self._agreed_since = self._agreed_since or stage
            # As many stages again let tiny values converge too.
            return stage >= 2 * self._agreed_since
        self._agreed_since = None
        patience = max(_LEAST_PATIENCE, 25 * self._at_floor_since)
        if self._horizon <= current_limits().max_stages or stage < patience:
            return False
        if np.ptp(change) <= _HIDDEN * np.abs(change).min():
            return True  # Whichever increment is the right one, every value is that accurate.
        raise LimitError(
            f"after {stage:,} time steps, rounding in the largest values still hides whether the "
            f"small ones have converged, so horizon {self._horizon:,} is out of reach. Bring the "
            "costs closer in size, or use --horizon inf or a shorter one."
        )


def _one_increment_fits(change: Array, size: Array) -> bool:
    """Whether one increment explains every state's change, each within its own rounding.

    A value near 0 may be a sum of terms of the usual size that cancel. But where most values are
    huge penalties, that size would pass real differences off as rounding, so it is capped.
    """
    usual = min(np.median(size), 1e4 * abs(change[size.argmin()]))
    noise = 2 * _ROUNDING * (size + usual)
    return bool((change - noise).max() <= (change + noise).min())


class Cycles:
    """Finds a number of stages that adds the same to every value, by Brent's doubling search."""

    def __init__(self, horizon: Horizon) -> None:
        self._is_worth_it = horizon > _LEAST_PATIENCE
        self._mark: tuple[int, Array, Any] | None = None
        """An earlier stage, with its values and offset. It moves on when the stage has doubled."""
        self._period = 0
        """The number of stages in a period, or 0 until one is found."""
        self._found_at = 0
        self._cost = 0.0
        """What one period adds to every value."""
        self._spread = 0.0
        """A bound on the error of that cost."""
        self._error = 0.0
        """A bound on the error of all the periods that were skipped."""

    def watch(self, stage: int, values: Array, offset: Number) -> None:
        if self._period or not self._is_worth_it:
            return
        # A period of one stage is left to the stopping rule.
        if self._mark and stage > self._mark[0] + 1:
            if values.dtype == object:
                self._compare_fractions(stage, values, offset)
            else:
                self._compare_floats(stage, values, offset)
        if not self._mark or stage >= 2 * self._mark[0]:
            self._mark = stage, values, offset

    def _compare_fractions(self, stage: int, values: Array, offset: Number) -> None:
        assert self._mark
        since, marked, marked_offset = self._mark
        change = values - marked
        if change.min() == change.max():
            self._period = stage - since
            self._cost = change[0] + offset - marked_offset
            self._found_at = stage

    def _compare_floats(self, stage: int, values: Array, offset: Number) -> None:
        assert self._mark
        since, marked, marked_offset = self._mark
        # A look at the first and the last state saves most of the work.
        difference = (values[0] - marked[0]) - (values[-1] - marked[-1])
        noise = _ROUNDING * (abs(values[0]) + abs(values[-1]) + abs(marked[0]) + abs(marked[-1]))
        if not abs(difference) <= 8 * noise:
            return
        change = values - marked
        size = np.abs(values) + np.abs(marked)
        cost = float(change[size.argmin()] + offset - marked_offset)
        spread = float(np.ptp(change))
        # The states must agree within their rounding, and within a tiny share of any cost.
        if spread <= min(8 * _ROUNDING * size.max(), RELATIVE_WIDTH * abs(cost) or math.inf):
            self._period = stage - since
            self._cost = cost
            self._found_at = stage
            rounding = (size.max() + abs(cost) + abs(float(offset))) * (self._period + 2)
            self._spread = spread + _ROUNDING * float(rounding)

    def skip(self, most: int) -> tuple[int, float]:
        """The whole periods within `most` stages, as a number of stages, and what they cost."""
        periods = most // self._period if self._period else 0
        if not periods:
            return 0, 0  # A float would spoil values that are fractions.
        self._error += periods * self._spread
        return periods * self._period, periods * self._cost

    def stop(self, values: Array) -> tuple[int, float]:
        """The stage at which the period was found, and the error of `values` since."""
        if values.dtype == object:
            return self._found_at, 0
        return self._found_at, self._error + 4 * _ROUNDING * float(np.abs(values).max())
