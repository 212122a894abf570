"""Running the lean recursion to a horizon, stage by stage or with a certified early stop."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpbuild._support.progress import track
from mdpbuild.errors import InputError, LimitError
from mdpbuild.limits import count, current_limits, require_stages
from mdpvalidate.offloading.lean.layers import Layers, Values

_ROUNDING = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Run:
    """The recursion after `stage` steps. The values are `values + offset`.

    The last step added `gain` to the empty state's value, and from `low` to `high` to any state's.
    Once the run has `converged`, every later step is taken to add `gain` too.
    """

    values: Values
    offset: Any
    stage: int
    gain: float = 0
    low: float = 0
    high: float = 0
    converged: bool = False
    at_floor_since: float = math.inf
    """The stage from which only rounding kept the bounds apart."""


def run_to(layers: Layers, horizon: float, early_stop: bool, earlier: Run | None = None) -> Run:
    """Run the recursion to `horizon`, from its beginning or on from an `earlier` run."""
    if not early_stop:
        if horizon == math.inf:
            raise InputError("an infinite horizon needs the early stop")
        require_stages(horizon, f"without the early stop, all {count(horizon)} time steps are run")
    run = earlier if earlier and earlier.stage <= horizon else Run(layers.first, 0, layers.width)
    limit = current_limits().max_stages
    with track("Solving on lean states", horizon if horizon <= limit else None) as advance:
        while run.stage < horizon and not run.converged:
            if run.stage >= limit:
                raise LimitError(
                    f"no convergence within the limit of {count(limit)} time steps. "
                    "Use a shorter horizon, or raise the limit with --max-stages."
                )
            run = _advanced(layers, run, early_stop)
            advance(1)
    return run


def _advanced(layers: Layers, run: Run, early_stop: bool) -> Run:
    """One step more. The run converges once `J_t - J_{t-1}` is the same in all states.

    Later increments then lie within its range. That holds only past N, where the recursion no
    longer changes with the horizon.
    """
    previous = run.values.total - run.values.total[0]  # Small values round less.
    values = layers.advance(previous)
    stage = run.stage + 1
    offset = run.offset + run.values.total.item(0)
    if not early_stop:
        return Run(values, offset, stage)
    change = values.total - previous
    floor = run.at_floor_since
    gain = float(change[0])
    low = float(change.min())
    high = float(change.max())
    noise = _ROUNDING * float(values.total.max())
    if high - low <= 4 * noise:
        floor = min(floor, stage)
    # At the floor of rounding, as many steps again let the small values converge too.
    converged = high - low <= 1e-12 * gain or stage >= 2 * floor
    return Run(values, offset, stage, gain, low - noise, high + noise, converged, floor)


def error_bound(run: Run, horizon: float) -> float:
    """What stopping early may have added to a total or, at an infinite horizon, to the average."""
    if horizon == math.inf:
        return run.high - run.low
    if run.stage == horizon:
        return 0
    # Each step that was skipped may be off by the span, and the sum of all has its rounding.
    size = (run.offset + float(run.values.total.max())) * run.stage + horizon * run.gain
    return (horizon - run.stage) * (run.high - run.low) + _ROUNDING * size
