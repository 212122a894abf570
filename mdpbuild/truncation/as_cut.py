"""The one wider box that `--as-cut` sets beside the truncated model's own figures."""

from typing import NamedTuple

from mdpbuild.errors import LimitError
from mdpbuild.truncation.builds import Builds, Built

_SHARES = (1, 0.5, 0.25, 0.05, 0)


class Wider(NamedTuple):
    """The wider truncation, if one can be built, and whether the limits have kept it smaller."""

    built: Built | None
    is_limited: bool


def one_wider_box(builds: Builds) -> Wider:
    """Move each end out by the box's width, or by the largest share of it that the limits allow."""
    box = builds.problem.within
    assert box
    for number, wider in enumerate(dict.fromkeys(box.widened(share) for share in _SHARES)):
        try:
            return Wider(builds.within(wider), is_limited=number > 0)
        except LimitError:
            continue
    return Wider(None, is_limited=True)
