"""One slot of the offloading model, as events. This knows none of the paper's theorems.

A state `(n_1, ..., n_N)` has `n_i` tasks that expire in `i` slots.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.size import Size
from mdpbuild.model import Event, Model, Outcome, RepeatedStep
from mdpbuild.offloading.scenario import Scenario, to_state
from mdpbuild.offloading.state_space import size_bound


@dataclass(frozen=True, kw_only=True)
class OffloadingModel(Model):
    """A scenario as a model of events, perhaps with a `cap` on its tasks."""

    parameters: Scenario
    cap: int | None = None

    def check_starts(self, starts: Array) -> None:
        if starts.min() < 0:
            to_state(self.parameters, starts[starts.min(axis=1).argmin()].tolist())
        if self.cap is not None and (tasks := starts.sum(axis=1)).max() > self.cap:
            state = ",".join(map(str, starts[tasks.argmax()]))
            raise InputError(
                f"state ({state}) has {tasks.max()} tasks, above the cap of {self.cap}"
            )

    def size(self, starts: Array) -> Size:
        return size_bound(self.parameters, starts, self.cap)

    def scenario(self) -> Mapping[str, Any] | None:
        return self.parameters.to_dict() if self.cap is None else None


def offloading_model(scenario: Scenario, cap: int | None = None) -> OffloadingModel:
    """With a `cap`, tasks beyond it are dropped at the end of the slot, at the penalty cost."""
    numbers = scenario.exact
    events: list[Event] = [
        expire,
        *[partial(arrive, scenario)] * scenario.batch,
        partial(serve, scenario),
    ]
    weights = {
        "offloaded": numbers.offload_cost,
        "expired": numbers.penalty_cost,
        "served": numbers.local_cost,
        "arrived": 0,
    }
    if cap is not None:
        events.append(partial(overflow, cap))
        weights["dropped"] = numbers.penalty_cost
    return OffloadingModel(
        start=(0,) * scenario.max_deadline,
        decision=RepeatedStep(offload_one, numbers.agent_probability),
        events=events,
        weights=weights,  # type: ignore[arg-type]
        variables=[f"n{deadline + 1}" for deadline in range(scenario.max_deadline)],
        horizon=scenario.horizon,
        parameters=scenario,
        cap=cap,
    )


def _without_most_imminent(states: Array) -> tuple[Array, Array]:
    """The states with one task less, and which of them had one."""
    waiting = states > 0
    first = waiting.argmax(axis=1)
    rows = np.arange(len(states))
    busy = waiting[rows, first]
    fewer = states.copy(order="F")
    fewer[rows, first] -= busy
    return fewer, busy


def offload_one(states: Array) -> Outcome:
    fewer, busy = _without_most_imminent(states)
    return Outcome(fewer, where=busy, counters={"offloaded": 1})


def expire(states: Array) -> Iterator[Outcome]:
    shifted = np.zeros_like(states)
    shifted[:, :-1] = states[:, 1:]
    yield Outcome(shifted, counters={"expired": states[:, 0]})


def arrive(scenario: Scenario, states: Array) -> Iterator[Outcome]:
    nothing, *by_deadline = scenario.exact.arrivals
    yield Outcome(states, nothing)
    for column, chance in enumerate(by_deadline):
        if chance:
            more = states.copy(order="F")
            more[:, column] += 1
            yield Outcome(more, chance, counters={"arrived": 1})


def serve(scenario: Scenario, states: Array) -> Iterator[Outcome]:
    chance = scenario.exact.service_probability
    fewer, busy = _without_most_imminent(states)
    yield Outcome(fewer, chance, counters={"served": busy})
    yield Outcome(states, 1 - chance)


def overflow(cap: int, states: Array) -> Iterator[Outcome]:
    """Drop the tasks with the latest deadlines, down to `cap`."""
    kept = np.empty_like(states)
    room = np.full(len(states), cap)
    for column in range(states.shape[1]):
        kept[:, column] = np.minimum(states[:, column], room)
        room -= kept[:, column]
    yield Outcome(kept, counters={"dropped": states.sum(axis=1) - (cap - room)})
