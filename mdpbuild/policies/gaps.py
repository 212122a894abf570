"""How much worse than optimal a policy is, in the model's units and as a share of the optimum."""

import math
from typing import NamedTuple

from mdpbuild._support.text import number
from mdpbuild.errors import LimitError
from mdpbuild.policies.expectation import ExpectedReturn
from mdpbuild.policies.instance import Instance
from mdpbuild.truncation.readings import cancelling_floor, digits_of, rounded

SAME = 1e-11  # Relative. Two routes to one figure differ by less.
_CLEARLY = 1e-6  # Relative. A policy that beats the optimum by more shows a fault.
_SMALL = 1e-4
_NOISE = 1e-9  # Of the floor for amounts that cancel, which is a thousandth of the smallest.


class Gaps(NamedTuple):
    """A `gap`, and the same `relative` to the size of the optimum. An undefined one is None."""

    gap: float | None = None
    relative: float | None = None


def gaps_between(
    optimum: ExpectedReturn, expected: ExpectedReturn, sign: int, slack: float = 0, doubt: float = 0
) -> Gaps:
    """How much worse `expected` is: in total if the optimum has one, and else on average.

    If it is better by more than rounding and `slack`, one of the two is wrong, and that is refused.
    `doubt` is the share by which truncation may have left the two off.
    """
    if optimum.total is None:
        best = optimum.average
        own = expected.average
    else:
        best = optimum.total
        own = expected.total
    if own is None and optimum.total is not None and expected.average:
        own = math.copysign(math.inf, expected.average)  # A non-zero average adds up for ever.
    if best is None or own is None or (optimum.total is None and best == own == 0):
        return Gaps()
    gap = 0.0 if own == best else sign * (own - best)  # Both may be infinite.
    size = min(abs(own), abs(best))
    if gap < -(_CLEARLY + doubt) * (size + 1e-3) - 2 * slack:
        raise LimitError(
            f"its result of {number(own)} beats the optimum of {number(best)}, so floats cannot "
            "resolve one of them. Try mdpbuild solve with --solver exact."
        )
    if not gap > (SAME + doubt) * size:
        return Gaps(0.0, share_of(0.0, best))
    digits = None
    if doubt and gap < math.inf:  # A difference has fewer sure digits than its terms.
        digits = max(digits_of(doubt * max(abs(own), abs(best)) / gap), 1)
    return Gaps(rounded(gap, digits), rounded(share_of(gap, best), digits))


def share_of(gap: float, optimum: float) -> float | None:
    """Nothing is a share of 0, and only 0 is a share of infinity."""
    if not optimum or (gap and math.isinf(optimum)):
        return None
    return gap / abs(optimum)


def is_zero(figure: float, instance: Instance) -> bool:
    """Whether a figure is 0, or only the rounding that is left where amounts cancel."""
    if not 0 < abs(figure) < _SMALL:
        return not figure
    return abs(figure) < _NOISE * cancelling_floor(instance.mdp)
