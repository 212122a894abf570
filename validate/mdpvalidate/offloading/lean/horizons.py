"""Running the lean recursion to a horizon, stage by stage or with a certified early stop."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mdpbuild._support.progress import track
from mdpbuild.errors import InputError, LimitError
from mdpbuild.limits import count, current_limits, require_stages
from mdpvalidate.offloading.lean.layers import Ladder, Values
from mdpvalidate.offloading.lean.maps import Array
from mdpvalidate.offloading.lean.slot import Slot

_ROUNDING = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Run:
    """`values + offset` are those of `stage`. Every later stage adds `gain`, within its bounds."""

    values: Values
    offset: float
    stage: int
    gain: float = 0
    low: float = 0
    high: float = 0


def run_to(ladder: Ladder, horizon: float, early_stop: bool) -> Run:
    """Stop once `J_t - J_{t-1}` is the same in all states: later increments lie within its range.

    That holds only past N, where the recursion no longer changes with the horizon.
    """
    if not early_stop:
        if horizon == math.inf:
            raise InputError("an infinite horizon needs the early stop")
        require_stages(horizon, f"without the early stop, all {count(horizon)} stages must be run")
    values, stage, offset, at_floor_since = ladder.first, ladder.width, 0.0, math.inf
    limit = current_limits().max_stages
    with track("Solving on lean states", horizon if horizon <= limit else None) as advance:
        while stage < horizon:
            if stage >= limit:
                raise LimitError(
                    f"no convergence within the limit of {count(limit)} stages. "
                    "Use a shorter horizon, or raise the limit with --max-stages."
                )
            previous = values.total - values.total[0]  # Small values round less.
            offset += float(values.total[0])
            values, stage = ladder.advance(previous), stage + 1
            advance(1)
            if early_stop and stage < horizon:
                change = values.total - previous
                gain, low, high = float(change[0]), float(change.min()), float(change.max())
                noise = _ROUNDING * float(values.total.max())
                if high - low <= 4 * noise:  # As many stages again settle the small values too.
                    at_floor_since = min(at_floor_since, stage)
                if high - low <= 1e-12 * gain or stage >= 2 * at_floor_since:
                    return Run(values, offset, stage, gain, low - noise, high + noise)
    return Run(values, offset, stage)


def error_bound(run: Run, horizon: float) -> float:
    """What stopping early may have added to a total or, at an infinite horizon, to the average."""
    if horizon == math.inf:
        return run.high - run.low
    if run.stage == horizon:
        return 0
    size = (run.offset + float(run.values.total.max())) * run.stage + horizon * run.gain
    return (horizon - run.stage) * (run.high - run.low) + _ROUNDING * size


def answers(slot: Slot, states: Array, horizons: Sequence[int]) -> Iterator[tuple[Array, Array]]:
    """The values and optimal decisions of `states`, at each of the ascending `horizons`."""
    size, ladder, stage = slot.scenario.max_deadline, None, 0
    for horizon in horizons:
        if ladder is None or stage <= size:
            lean, dropped = slot.to_lean(slot.fold(states, horizon), horizon)
            ladder = Ladder(slot, lean, horizon)
            values, stage, position = ladder.first, ladder.width, ladder.top.find(lean)
            correction, forced = slot.correction(dropped), dropped.sum(axis=1)
        for _ in range(stage, horizon):
            values = ladder.advance(values.total)
        stage = horizon
        yield values.total[position] + correction, values.decision[position] + forced
