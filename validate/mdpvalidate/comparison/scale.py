"""The scale of a model's costs, which neither a huge penalty nor a common constant sets."""

from dataclasses import dataclass

import numpy as np

from mdpbuild.matrices.arrays import Array

NOISE = 1e-13
"""The share of some terms that their rounding may leave in a sum."""
_NEAR = 2**-9.5  # About a thousandth, and no ratio that round numbers have.


@dataclass(frozen=True)
class AmountScale:
    """The sizes by which some amounts are compared.

    `noise` is what may be left where gains and losses have cancelled in the user's own arithmetic,
    and `smallest` is the least size above that. It `is_common` if a quarter of the sizes lie just
    above it. `step` is a small difference that matters: their spread, or else the lower quartile.
    """

    smallest: float = 1
    noise: float = 0
    is_common: bool = False
    step: float = 1

    @property
    def constant(self) -> float:
        """The part that the amounts share, if it dwarfs their differences."""
        return self.smallest if self.step < self.smallest else 0


def scale_of(amounts: Array) -> AmountScale:
    gains = -amounts[amounts < 0]
    losses = amounts[amounts > 0]
    # Only where both signs occur can terms have cancelled, and left noise in place of a zero.
    typical = min(np.median(gains), np.median(losses)) if len(gains) and len(losses) else 0
    sizes = np.abs(amounts)
    sizes = sizes[sizes > NOISE * typical]
    if not len(sizes):
        return AmountScale()

    smallest = float(sizes.min())
    near = sizes[sizes <= smallest * (1 + _NEAR)]
    is_common = 4 * len(near) >= len(sizes)
    spread = float(np.ptp(near))
    step = spread if is_common and spread > NOISE * smallest else np.quantile(sizes, 0.25)
    # The cap keeps huge penalties from raising the noise above the small amounts.
    noise = NOISE * min(typical, 1e3 * smallest)
    return AmountScale(smallest, noise, is_common, float(step))
