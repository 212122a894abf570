"""Mistakes in Whittle indices, which are known by the look of the numbers."""

from collections.abc import Sequence

import numpy as np

from mdpbuild._support.text import number
from mdpbuild.matrices.arrays import Array
from mdpvalidate.checks.evidence import Diagnosis

NARROW_SEARCH = "search range too narrow"

_PRECISION = 1e-4
"""Relative to the largest index given. A bisection may stop this far from where it is heading."""


def diagnose_indices(points: Sequence[tuple[Array, Array, Array]]) -> Diagnosis | None:
    """For each parameter setting: the indices given, the right ones, and a mask of wrong ones."""
    failing = [
        (np.asarray(given, float), right.astype(float), wrong)
        for given, right, wrong in points
        if wrong.any()
    ]
    if not failing or not all(np.isfinite(given).all() for given, _, _ in failing):
        return None
    if all(np.allclose(-given, right, rtol=_PRECISION, atol=0) for given, right, _ in failing):
        return Diagnosis.of(["negated values"], sum(len(given) for given, _, _ in failing))
    ends = [_ends_of_search(given, right) for given, right, _ in failing]
    if not all(ends):
        return None
    shown = " or ".join(list(dict.fromkeys(number(end, 4) for each in ends for end in each))[:4])
    return Diagnosis(
        [NARROW_SEARCH],
        f'"{NARROW_SEARCH}": every wrong index is {shown}, the end of its search, and the right '
        "one lies beyond. Widen the range of charges that it tries.",
    )


def _ends_of_search(given: Array, right: Array) -> list[float]:
    """The ends of a range to which the right indices are clipped, if that gives those given."""
    margin = _PRECISION * np.abs(given).max()
    clipped = np.clip(right, given.min(), given.max())
    if (np.abs(clipped - given) > margin).any():
        return []
    ends = []
    for end, is_beyond in (
        (given.min(), right < given.min() - margin),
        (given.max(), right > given.max() + margin),
    ):
        if not is_beyond.any():
            continue
        end = 0 if abs(end) <= margin else float(end)
        # Any one extreme index that falls short would fit. But people search up to round numbers.
        if is_beyond.sum() == 1 and abs(float(f"{end:.2g}") - end) > margin:
            return []
        ends.append(end)
    # One number for all, with right ones on both sides of it, is no search.
    return [] if len(ends) == 2 and np.ptp(given) <= margin else ends
