"""The loop over stages that all solvers share. Its memory does not grow with the horizon."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from mdpbuild._support.numerals import Horizon, Number
from mdpbuild._support.progress import track
from mdpbuild.errors import InputError, LimitError
from mdpbuild.limits import count, current_limits, require_stages
from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.stopping import Cycles, StoppingRule, Tail

_CHUNK = 8
"""So many stages are run between two looks at the stopping rule."""
_MANY_STATES = 30_000
_LARGEST = 1e307


class Backup(NamedTuple):
    """One stage's costs to go and, if the solver picks them, each state's action by position."""

    values: Array
    policy: Array | None = None


Advance = Callable[[Array, int, int], list[Backup]]
"""`advance(values, done, stages)` gives the next `stages` stages after stage `done`."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """The costs to go at one horizon. It was computed, or else extrapolated from `stopped_at`.

    Decisions are judged on `previous`: the stage before this one, or before the one at which the
    run stopped.
    """

    horizon: Horizon
    values: Array
    previous: Array
    policy: Array | None = None
    stopped_at: int | None = None
    error_bound: float = 0


def induct(
    advance: Advance,
    terminal: Array,
    discount: Number,
    horizons: Sequence[Horizon],
    *,
    early_stop: bool,
    stationary_from: int = 0,
) -> Iterator[Iterate]:
    """Run `advance` from `terminal`, and yield each of the ascending, finite `horizons`.

    An `advance` that changes with the stage must give the stage from which it no longer does.
    """
    last = horizons[-1]
    wanted = iter(horizons)
    require_reachable(last, early_stop)
    horizon = next(wanted)
    if horizon == 0:
        yield Iterate(0, terminal, terminal)
        if last == 0:
            return
        horizon = next(wanted)

    rule = StoppingRule(last, discount)
    limit = current_limits().max_stages
    not_before = stationary_from
    if early_stop and 0 < discount < 1 and terminal.any():
        not_before += min(
            _stages_to_forget(advance, terminal, discount), int(min(limit, 1e18) // 2)
        )
    cycles = Cycles(last) if early_stop and discount == 1 else None
    values = terminal
    done = 0
    skipped = 0  # Stages that were passed over in whole periods. The limit does not count them.
    tail = None
    offset: Number = 0  # The costs to go are `values + offset`. Small values round less.
    with track("Solving", last if last <= limit else None) as report:
        while tail is None:
            if done - skipped >= limit:
                raise _not_converged(last, done - skipped)
            stages = math.ceil(min(_CHUNK, last - done, limit - done + skipped))
            for backup in _backups(advance, values, done, stages, horizon):
                previous = values
                previous_offset = offset
                values = backup.values
                offset = discount * offset
                done += 1
                if cycles and done > not_before:
                    cycles.watch(done, values, offset)
                if done == horizon:
                    stop = cycles.stop(values + offset) if cycles and skipped else (None, 0)
                    before = _plus(previous, previous_offset)
                    yield Iterate(done, _plus(values, offset), before, backup.policy, *stop)
                    if done == last:
                        return
                    horizon = next(wanted)
            report(stages)
            if not early_stop:
                continue
            if done > not_before and not skipped:
                with np.errstate(over="ignore", invalid="ignore"):
                    tail = rule.tail(done, previous, values, previous_offset)
            if values.dtype != object:  # Fractions do not round.
                # The Bellman operator commutes with adding a constant, so one may be set aside.
                centre = float(values[np.abs(values).argmin()])
                values = values - centre
                offset = offset + centre
            if cycles and tail is None:
                # The last stage before a wanted horizon is run, since it gives the decisions.
                stages, cost = cycles.skip(int(horizon) - done - 1)
                done += stages
                skipped += stages
                offset = offset + cost

    before = previous + previous_offset
    for each in chain([horizon], wanted):
        values = _extrapolated(tail, each)
        yield Iterate(each, values, before, stopped_at=tail.stage, error_bound=tail.error_at(each))


def _backups(
    advance: Advance, values: Array, done: int, stages: int, horizon: Horizon
) -> Iterator[Backup]:
    """The next `stages`. Large ones are made one by one, so that they stay in the cache."""
    last = done + stages
    at_once = stages if len(values) < _MANY_STATES else 1
    while done < last:
        with np.errstate(over="ignore", invalid="ignore"):
            backups = advance(values, done, at_once)
        values = backups[-1].values
        done += at_once
        if done >= min(last, horizon) and values.dtype != object and not np.isfinite(values).all():
            raise InputError(f"the values overflow within {done} time steps")
        yield from backups


def _plus(values: Array, offset: Number) -> Array:
    return values + offset if offset else values


def _stages_to_forget(advance: Advance, terminal: Array, discount: Number) -> int:
    """The stages until discounting has made the terminal values smaller than any stage's cost.

    To extrapolate before that would cancel them, and with them the digits of the costs.
    """
    costs = np.abs(advance(0 * terminal, 0, 1)[0].values)
    smallest = min(costs[costs > 0], default=1e-300)
    # Solve discount^t * largest terminal value = smallest cost, for t.
    ratio = math.log(smallest) - math.log(np.abs(terminal).max())
    return max(math.ceil(ratio / min(math.log(discount), -1e-18)), 0)


def _extrapolated(tail: Tail, horizon: Horizon) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        values = tail.values_at(horizon)
    if not np.abs(values).max() <= _LARGEST:
        raise InputError(f"the values overflow at horizon {horizon:.6g}. Use smaller costs.")
    return values


def require_reachable(horizon: Horizon, early_stop: bool) -> None:
    """Refuse at once a horizon that only an early stop could reach."""
    if early_stop:
        return
    if horizon == math.inf:
        raise InputError("an infinite horizon needs the early stop")
    require_stages(horizon, f"without the early stop, all {count(horizon)} time steps are needed")


def _not_converged(horizon: Horizon, done: int) -> LimitError:
    return LimitError(
        f"no convergence within the limit of {count(done)} time steps, "
        f"so horizon {count(horizon)} is out of reach. "
        "The model may mix slowly, or have parts with different long-run averages. "
        "Use --horizon inf or a shorter one, or raise the limit with --max-stages."
    )
