"""Finding a spurious part that is still small on a walk, by differences of the values.

The difference of two solutions of the equation is carried along without any cost. So it must grow
along some path: under a discount, by at least 1 / discount in each time step. A solver that
truncates far out has such a part, which may be a large share of every value and yet hardly grow
within a walk. Repeated differences of evenly spaced values remove a polynomial, and keep a
geometric sequence. They are taken on the far half of the walk, where the start has faded.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpvalidate.checks.sampled import ROUNDING, Step
from mdpvalidate.reference.one_stage import size_of

_HIGHEST_ORDER = 5
_OUTWARD = 1.3
"""A walk leads outward if its second half gets further from its start than its first, by this."""
_STEADY = 1e-3
"""Figures that vary by less than this share count as constant."""


def hidden_part_doubt(
    walk: Sequence[Label], stride: int, probes: Sequence[Step], start: Step, sample: Sequence[Step]
) -> str | None:
    """Judge the `probes`, which lie `stride` time steps apart and end where the `walk` does."""
    if not _leads_outward(walk):
        return None  # It wanders in a bounded region, where nothing can grow for ever.
    far = probes[len(probes) // 2 :]
    values = np.array([step.value for step in far])
    costs = np.array([step.cost for step in far])
    place = f"state {label_text(walk[-1])}"

    effective_horizon = max(step.stages for step in far)
    if effective_horizon < math.inf:
        depths = len(walk) - stride * np.arange(len(far))[::-1]
        if _reach_to_start(values, costs, depths, effective_horizon) <= start.allowed:
            return None
        return (
            f"The discount is so near 1 that the values beyond {place}, where a random walk ended, "
            "still affect the start. A solver that truncates the model out there would also "
            "satisfy the Bellman equation on this sample. A larger --sample makes the walks "
            "longer."
        )

    # Without a discount no least rate of growth is known, so only the look of the values can tell.
    if _has_geometric_part(values) and not _has_geometric_part(costs):
        return (
            f"Towards {place}, the candidate's values have a part that grows geometrically, "
            "although the costs or rewards have none. That suggests a spurious solution of the "
            "Bellman equation."
        )
    is_total = not any(step.average for step in far)
    if is_total and (bend := _steady_bend(values)):
        paid = (step.value if step.is_end else step.cost for step in [*probes, *sample])
        if not any(bend * each > 0 for each in paid):
            return (
                f"Towards {place}, the candidate's totals curve "
                f"{'upwards' if bend > 0 else 'downwards'}, which no cost or reward explains. That "
                "happens if a solver truncates the model further out."
            )
    return None


def _leads_outward(walk: Sequence[Label]) -> bool:
    sizes = np.array([size_of(state) for state in walk])
    distances = np.abs(sizes - sizes[0])
    middle = len(walk) // 2
    return bool(distances[middle:].max() > _OUTWARD * distances[:middle].max())


def _reach_to_start(values: Array, costs: Array, depths: Array, effective_horizon: float) -> float:
    """How large a spurious part of discounted values can be at the start.

    A part c / discount^depth has differences of order k of (c / discount^depth) (1 / q - 1)^k,
    where q is the discount over one stride. So each order bounds c, and the least bound counts.
    """
    discount = 1 - 1 / effective_horizon
    weights = discount**depths
    q = discount ** int(depths[1] - depths[0])
    # At order 0 the spurious part may cancel the true value, as at the edge of a truncation.
    sizes = np.abs(values) + np.abs(costs).max() * effective_horizon
    bounds = [(weights * sizes).max()]
    hidden = np.spacing(np.abs(values).max()) / 2  # So much may be lost in storing a value.
    for order in range(1, _HIGHEST_ORDER + 1):
        differences = np.abs(np.diff(values, order)) + 2**order * hidden
        bounds.append((weights[:-order] * differences).max() * (q / (1 - q)) ** order)
    return float(min(bounds))


def _clear_differences(figures: Array) -> Iterator[tuple[Array, float]]:
    """The differences of order 1, 2, ... with their rounding, while all stand out from that."""
    for order in range(1, _HIGHEST_ORDER + 1):
        differences = np.diff(figures, order)
        # The binomial weights of a difference add up to 2**order in size.
        rounding = 2**order * ROUNDING * float(np.abs(figures).max())
        if not np.abs(differences).min() > rounding:
            return
        yield differences, rounding


def _has_geometric_part(figures: Array) -> bool:
    """Whether the differences of some order grow at a steady rate. A polynomial's rate falls."""
    for differences, rounding in _clear_differences(figures):
        rates = differences[1:] / differences[:-1] - 1
        noise = 2 * rounding / np.abs(differences).min()
        is_clear = rates.min() > 10 * noise
        if is_clear and np.ptp(rates) <= _STEADY * rates.min() + 2 * noise * (1 + rates.max()):
            return True
    return False


def _steady_bend(values: Array) -> float:
    """The sign that the values of a parabola take far out, or 0 if they lie on none."""
    for order, (differences, _) in enumerate(_clear_differences(values), 1):
        if order == 2 and np.ptp(differences) <= _STEADY * np.abs(differences).min():
            return float(np.sign(differences[0]))
    return 0
