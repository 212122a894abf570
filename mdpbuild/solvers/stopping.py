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
_ROUNDING = 4 * float(np.finfo(float).eps)
_LEAST_PATIENCE = 10_000
_HIDDEN = 1e-9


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
        self._horizon, self._discount = horizon, discount
        self._at_floor_since: int | None = None
        self._agreed_since: int | None = None

    def tail(self, stage: int, previous: Array, values: Array, offset: Number) -> Tail | None:
        """`previous + offset` and `values + discount * offset` are consecutive stages."""
        discount, change = self._discount, values - previous
        if values.dtype == object:
            if discount == 1 and change.min() == change.max():
                return Tail(stage, values, change[0], change[0], change[0], discount)
            change, values, discount = change.astype(float), values.astype(float), float(discount)

        size, drift = np.abs(values), (discount - 1) * offset
        low, high = change.min() + drift, change.max() + drift
        increment = change[size.argmin()] + drift  # The smallest value has the least rounding.
        absolute = values + discount * offset
        is_tight = Tail(stage, absolute, increment, low, high, discount).is_tight(self._horizon)
        if not (is_tight or self._has_settled(stage, change, size)):
            return None
        noise = _ROUNDING * size.max()
        return Tail(stage, absolute, increment, low - noise, high + noise, discount, _ROUNDING)

    def _has_settled(self, stage: int, change: Array, size: Array) -> bool:
        """Whether rounding keeps the bounds apart, so that more stages would gain nothing."""
        if change.max() - change.min() > 8 * _ROUNDING * size.max():
            self._at_floor_since = self._agreed_since = None
            return False
        self._at_floor_since = self._at_floor_since or stage
        if _one_increment_fits(change, size):
            self._agreed_since = self._agreed_since or stage
            return stage >= 2 * self._agreed_since  # As many stages again settle tiny values too.
        self._agreed_since = None
        patience = max(_LEAST_PATIENCE, 25 * self._at_floor_since)
        if self._horizon <= current_limits().max_stages or stage < patience:
            return False
        if np.ptp(change) <= _HIDDEN * np.abs(change).min():
            return True  # Whichever increment is the right one, every value is that accurate.
        raise LimitError(
            f"after {stage:,} stages, rounding in the largest values still hides whether the "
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
        self._period, self._cost, self._spread, self._error, self._found_at = 0, 0.0, 0.0, 0.0, 0

    def watch(self, stage: int, values: Array, offset: Number) -> None:
        if self._period or not self._is_worth_it:
            return
        if self._mark and stage > self._mark[0] + 1 and values.dtype == object:
            since, marked, earlier = self._mark
            if (change := values - marked).min() == change.max():
                self._period, self._cost = stage - since, change[0] + offset - earlier
                self._found_at = stage
        elif self._mark and stage > self._mark[0] + 1:
            since, marked, earlier = self._mark
            ends = values[0] - marked[0], values[-1] - marked[-1]
            noise = _ROUNDING * (
                abs(values[0]) + abs(values[-1]) + abs(marked[0]) + abs(marked[-1])
            )
            # This look at two states saves most of the work.
            if abs(ends[0] - ends[1]) <= 8 * noise:
                change, size = values - marked, np.abs(values) + np.abs(marked)
                cost = float(change[size.argmin()] + offset - earlier)
                spread = float(np.ptp(change))
                if spread <= min(
                    8 * _ROUNDING * size.max(), RELATIVE_WIDTH * abs(cost) or math.inf
                ):
                    self._period, self._cost, self._found_at = stage - since, cost, stage
                    rounding = (size.max() + abs(cost) + abs(float(offset))) * (self._period + 2)
                    self._spread = spread + _ROUNDING * float(rounding)
        if not self._mark or stage >= 2 * self._mark[0]:
            self._mark = stage, values, offset

    def skip(self, most: int) -> tuple[int, float]:
        """The whole periods within `most` stages, as a number of stages, and what they cost."""
        periods = most // self._period if self._period else 0
        self._error += periods * self._spread
        return periods * self._period, periods * self._cost if periods else 0

    def stop(self, values: Array) -> tuple[int, float]:
        """The stage at which the period was found, and the error of `values` since."""
        if values.dtype == object:
            return self._found_at, 0
        return self._found_at, self._error + 4 * _ROUNDING * float(np.abs(values).max())
