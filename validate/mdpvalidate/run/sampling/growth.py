"""Whether values grow faster, far out, than the costs can explain.

On infinitely many states the optimality equation has spurious solutions. The right one is that
whose discounted expectation vanishes along the run. It grows like the costs times a low power of
the distance, and in the direction of the costs. A spurious one grows exponentially, as the wrong
root of a queue's recursion does, or against the costs, as a queue's formula does under overload.
"""

from collections.abc import Sequence

import numpy as np

from mdpbuild.matrices.labels import Label, label_text
from mdpvalidate.checks.sampled import ROUNDING, Step

_PROBES = 16  # `growth_doubt` splits them into quarters, so this is a multiple of 4.
_GROWING = 1.3
"""Values that gain less than this factor over the second half of a path count as bounded."""
_FASTEST = 6
"""The factor by which they may outgrow the costs over that half. The time to come back grows with
the square of the distance at most, which gives 4."""

_SPURIOUS = "On infinitely many states, the Bellman equation has spurious solutions of that kind."


def probe_spacing(path: Sequence[Label]) -> int:
    """The time steps between probes. An odd number meets both phases of an alternation."""
    return (len(path) // _PROBES - 1) | 1


def probe_states(path: Sequence[Label]) -> list[Label]:
    """Evenly spaced states, up to the last."""
    return list(path[:: -probe_spacing(path)][:_PROBES][::-1])


def growth_doubt(
    far: Label, path: Sequence[Step], origin: float, sample: Sequence[Step], is_confirmed: bool
) -> str | None:
    """Judge the steps at the probes of a `path` that leads out to the state `far`.

    `origin` is the value at the start, from which relative values are counted. If the values near
    the start are confirmed in another way, so is the average, and only the speed of growth matters.
    """
    is_relative = any(step.average for step in path)
    values = np.array([step.value for step in path]) - (origin if is_relative else 0)
    heights = np.abs(values).reshape(4, -1).max(axis=1)  # The highest in each quarter of the path.
    is_rising = (np.diff(heights) > ROUNDING * abs(origin)).all()
    if not (is_rising and heights[3] > _GROWING * heights[1]):
        return None
    place = f"Towards state {label_text(far)}, the candidate's"
    costs = np.array([abs(step.cost) + abs(step.average) for step in path]).reshape(2, -1)
    near_cost, far_cost = costs.max(axis=1)
    cost_growth = max(far_cost / near_cost, 1) if near_cost else 1
    if heights[3] / heights[1] > _FASTEST * cost_growth:
        return f"{place} values grow far faster than the costs or rewards. {_SPURIOUS}"
    if is_confirmed:
        return None
    direction = np.sign(values[-1])
    if is_relative:
        # Foster's criterion: the run comes back if each far stage brings the values nearer to 0.
        far_half = path[len(path) // 2 :]
        is_explained = all(direction * (step.cost - step.average) > 0 for step in far_half)
    else:
        is_explained = any(
            direction * (step.value if step.is_end else step.cost) > 0 for step in [*path, *sample]
        )
    if is_explained:
        return None
    return (
        f"{place} values keep growing in a direction that the costs or rewards do not explain, "
        f"as if the process were unstable. {_SPURIOUS}"
    )
