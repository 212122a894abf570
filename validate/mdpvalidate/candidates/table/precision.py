"""Telling from a column of numbers how precisely it was written.

Trailing zeros are often dropped, so the longest cells set the precision of all. A column has either
so many significant digits (`%.5g`) or so many decimal places (`%.4f`). The most of each that any
cell shows bounds the rounding in both cases, so there is no need to know which.
"""

import numpy as np

from mdpbuild._support.numerals import written_digits
from mdpbuild._support.text import plural
from mdpbuild.matrices.arrays import Array

_FEWEST_DIGITS = 3  # A column of 0, 1 and 3.5 is exact, and is not allowed to be off by a third.
_FULL_DIGITS = 13  # With this many, rounding is far below the default tolerance.


class Precision:
    """The digits with which a table's column was written."""

    def __init__(self) -> None:
        self._seen: set[tuple[int, int, bool]] = set()
        """The significant digits and decimal places of each cell, and whether it is below 1."""

    def observe(self, text: str, value: float) -> None:
        """`text` is a finite decimal number."""
        if value or "e" not in text.lower():  # The places of 0.00e+00 say nothing.
            self._seen.add((*written_digits(text), abs(value) < 1))

    @property
    def digits(self) -> int:
        return max((digits for digits, _, _ in self._seen), default=0)

    @property
    def places(self) -> int:
        return max((places for _, places, _ in self._seen), default=0)

    @property
    def is_rounded(self) -> bool:
        return _FEWEST_DIGITS <= self.digits < _FULL_DIGITS

    def rounding(self, values: Array) -> Array:
        """Half a unit of the last digit of each of `values`."""
        if not self.is_rounded:
            return np.zeros(len(values))
        size = np.abs(np.where(np.isfinite(values), values, 0))
        # The powers of ten of each value's first and last digit. 1e-14 keeps an exact power of ten
        # from being rounded down.
        leading = np.floor(np.log10(size, out=np.full(len(size), -np.inf), where=size > 0) + 1e-14)
        last = np.maximum(leading - self.digits + 1, -self.places)
        small = max((digits for digits, _, below_one in self._seen if below_one), default=0)
        large = max((places for _, places, below_one in self._seen if not below_one), default=0)
        if _FEWEST_DIGITS <= small == large + 1 < self.digits:
            # MATLAB's num2str: five digits below 1, and four decimal places from there on.
            last = np.where(size < 1, np.maximum(leading - small + 1, -self.places), -large)
        return 0.5 * 10.0**last

    def __str__(self) -> str:
        if self.digits < _FEWEST_DIGITS:
            return "too few digits to show any rounding, so they are judged at full precision"
        if not self.is_rounded:
            return "full precision, and are judged at it"
        written = f"{self.digits} significant digits"
        same_places = len({places for _, places, _ in self._seen}) == 1
        if self.places >= 0 and (same_places or self.places < self.digits):
            written += f" and {plural(self.places, 'decimal place')}"
        return f"up to {written}, and are judged at that precision"
