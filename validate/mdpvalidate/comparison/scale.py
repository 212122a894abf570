"""The scale of a model's amounts, which neither a huge penalty nor a common constant sets."""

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
    gains, losses = -amounts[amounts < 0], amounts[amounts > 0]
    typical = min(np.median(gains), np.median(losses)) if len(gains) and len(losses) else 0
    sizes = np.abs(amounts)
    if not len(sizes := sizes[sizes > NOISE * typical]):
        return AmountScale()
    smallest = float(sizes.min())
    near = sizes[sizes <= smallest * (1 + _NEAR)]
    is_common, spread = 4 * len(near) >= len(sizes), float(np.ptp(near))
    step = spread if is_common and spread > NOISE * smallest else np.quantile(sizes, 0.25)
    return AmountScale(smallest, NOISE * min(typical, 1e3 * smallest), is_common, float(step))
