"""Sets of offloading states, and bounds on their size that need no enumeration.

At most `batch` tasks arrive in a slot, and one that arrived `j` slots ago has a deadline of at most
`N - j`. So the arrivals of `k` slots satisfy `n_i + ... + n_N <= batch * min(k, N - i + 1)`, and
any state is such a set of arrivals plus what is left of the start.
"""

import math
from dataclasses import replace
from itertools import accumulate

import numpy as np

from mdpbuild.limits import count, current_limits, require_memory
from mdpbuild.matrices.arrays import Array, spans, take_rows
from mdpbuild.matrices.size import Size
from mdpbuild.offloading.scenario import Scenario


def _suffix_limits(scenario: Scenario, reach: int, slots: int, cap: int | None = None) -> list[int]:
    """The most arrivals with a deadline of at least 1, 2, ..., N, if none comes beyond `reach`."""
    limits = [scenario.batch * max(0, min(slots, reach - i)) for i in range(scenario.max_deadline)]
    return limits if cap is None else [min(limit, cap) for limit in limits]


def _count(limits: list[int], envelope: list[int] | None = None) -> tuple[int, int]:
    """How many states are `envelope` or less, plus arrivals within `limits`; and their tasks."""
    ways = [1]  # By the number of arrivals so far, from the latest deadline down.
    for limit, given in zip(limits[::-1], (envelope or [0] * len(limits))[::-1], strict=True):
        ways += [0] * (limit + 1 - len(ways))
        ways = [total + given * here for total, here in zip(accumulate(ways), ways, strict=True)]
    arrived = sum(tasks * here for tasks, here in enumerate(ways))
    return sum(ways), arrived + sum(ways) * sum(envelope or ())


def _size(scenario: Scenario, states: int, tasks: int, most: int, advice: str) -> Size:
    draws = sum(chance > 0 for chance in scenario.arrivals)
    # A batch is a multiset of draws, and the order in which they came leaves no trace.
    fan_out = math.comb(draws + scenario.batch - 1, scenario.batch)
    if 0 < scenario.service_probability < 1:
        fan_out *= 2
    rows = states + tasks * (2 if scenario.agent_probability < 1 else 1)
    return Size(
        states=states,
        actions=most + 1,
        pairs=states + tasks,
        nonzeros=min(rows * fan_out, (states + tasks) * states),
        transitions=states * (15 + draws * scenario.batch) // 3,
        width=scenario.max_deadline,
        advice=advice,
    )


_SMALLER = "Try a smaller N, mdpvalidate lean, or mdpbuild solve --cap K"
_FEWER = "Try fewer tasks, or mdpvalidate lean, which takes a state of any size"

# Many small starts mostly reach the same states, which the bound counts again and again.
_MANY_STARTS = 10
_MANY_TASKS = 1000


def size_bound(
    scenario: Scenario, starts: Array | None = None, cap: int | None = None, box: int = 0
) -> Size:
    """Upper bounds for what is reachable from no tasks, from `starts` and from the `box`."""
    reach = max(deadline for deadline, chance in enumerate(scenario.arrivals) if chance)
    # Starts that arrivals with any deadline could make are better counted as such.
    bounds = [_bound(scenario, each, starts, cap, box) for each in {reach, scenario.max_deadline}]
    return min(bounds, key=lambda bound: bound.pairs)


def _bound(scenario: Scenario, reach: int, starts: Array | None, cap: int | None, box: int) -> Size:
    size = scenario.max_deadline
    limits = _suffix_limits(scenario, reach, size, cap)
    states, tasks = _count(limits)
    most = limits[0]
    advice = _SMALLER if cap is None else "Try a smaller cap"

    extra = np.zeros((0, size), int) if starts is None else starts
    extra = extra[(_suffix_sums(extra) > limits).any(axis=1)]
    envelope = [max(box, top) for top in extra.max(axis=0, initial=0).tolist()]
    if (np.array(list(accumulate(envelope[::-1])), object)[::-1] > limits).any():
        # After k slots a start has lost its first k deadlines and some most imminent tasks.
        left = _suffix_sums(extra).sum(axis=0).tolist()
        own = states
        most = most + sum(envelope)
        for slots in range(size):
            recent = _suffix_limits(scenario, reach, slots, cap)
            by_envelope = _count(recent, envelope[slots:] + [0] * slots)
            arrivals, arrived = _count(recent)
            by_start = (arrivals * left[slots], left[slots] * (arrived + arrivals * most // 2))
            more = by_envelope if box else min(by_envelope, by_start)
            states += more[0]
            tasks += more[1]
        if own < 10**6:  # The scenario alone is small, so its starts are to blame.
            advice = _FEWER
    if cap is not None:
        states = min(states, math.comb(size + cap, cap))
        tasks = min(tasks, states * cap)
        most = min(most, cap)
    bound = _size(scenario, states, tasks, most, advice)
    if cap is not None:  # Arrivals overshoot the cap before the overflow is dropped.
        layers = [math.comb(size + cap + draw, size) for draw in range(scenario.batch + 1)]
        entries = (size + 1) * sum(layers[:-1]) + 3 * layers[-1]
        bound = replace(bound, transitions=states * (entries // layers[0] + 3))
    degenerate = scenario.service_probability == 1 or 0 in scenario.arrivals[1:reach]
    overlapping = len(extra) > _MANY_STARTS and not box and max(envelope) <= _MANY_TASKS
    return replace(bound, loose=overlapping or (degenerate and advice != _FEWER))


def _suffix_sums(states: Array) -> Array:
    return np.cumsum(states[:, ::-1], axis=1, dtype=np.int64)[:, ::-1]


def reaches_few(scenario: Scenario) -> bool:
    """Whether the horizon ends before a queue can fill, and within the limit on states."""
    if scenario.horizon >= scenario.max_deadline:
        return False
    limits = _suffix_limits(scenario, scenario.max_deadline, int(scenario.horizon))
    return _count(limits)[0] <= current_limits().max_states


def whole_set_size(scenario: Scenario) -> Size:
    limits = _suffix_limits(scenario, scenario.max_deadline, scenario.max_deadline)
    return _size(scenario, *_count(limits), limits[0], _SMALLER)


def whole_set(scenario: Scenario) -> Array:
    """Every state that arrivals alone can make, whatever the probabilities: Catalan(N+1) of them.

    With a larger `batch` there are more.
    """
    whole_set_size(scenario).require("native")
    size = scenario.max_deadline
    rows = np.zeros((1, size), np.int16, order="F")
    tasks = np.zeros(1, int)
    for column, limit in reversed(list(enumerate(_suffix_limits(scenario, size, size)))):
        choices = limit - tasks + 1
        source = np.repeat(np.arange(len(tasks)), choices)
        rows = take_rows(rows, source)
        rows[:, column] = spans(np.zeros_like(choices), choices)
        tasks = tasks[source] + rows[:, column]
    return rows


def box_states(scenario: Scenario, box: int) -> Array:
    """Every state with at most `box` tasks at each deadline."""
    size = scenario.max_deadline
    total = (box + 1) ** scenario.max_deadline
    problem = f"a box of {count(total)} states"
    require_memory(total * (500 + 20 * size), problem, "Try a smaller box, or mdpvalidate lean")
    rows = np.empty((total, size), np.min_scalar_type(-box - 1), order="F")
    for column in range(size):
        rows[:, column] = np.arange(total) // (box + 1) ** (size - 1 - column) % (box + 1)
    return rows
