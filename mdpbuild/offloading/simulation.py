"""Monte Carlo runs that follow individual tasks. This uses no matrix and none of the events.

A queue is a row of seats, each holding the slot in which its task expires. A task stays for at
most N slots, so the seats for a slot's arrivals are free again N slots later.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from mdpbuild._support.progress import track
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.states import States
from mdpbuild.offloading.scenario import Scenario, State
from mdpbuild.policies.results import Simulation
from mdpbuild.policies.rules import Plan, Rule
from mdpbuild.policies.simulation import estimate, run_length

_FREE = np.iinfo(np.int32).max
_SEATS_AT_ONCE = 500_000


def simulate(scenario: Scenario, start: State, plan: Plan, runs: int, seed: int) -> Simulation:
    """Under one seed, every plan meets the same agents, arrivals and service."""
    slots = run_length(scenario.horizon, float(plan.mdp.discount), runs)
    luck, whim = np.random.default_rng(seed).spawn(2)
    initial = np.repeat(np.arange(scenario.max_deadline, dtype=np.int32), start)
    seats = np.r_[np.full(scenario.max_deadline * scenario.batch, _FREE, np.int32), initial]
    block = max(_SEATS_AT_ONCE // len(seats), 1)
    parts = []
    with track("Simulating", slots * math.ceil(runs / block)) as report:
        for first in range(0, runs, block):
            queues = np.tile(seats, (min(block, runs - first), 1))
            parts.append(_play(scenario, plan, queues, slots, luck, whim, report))
    offloaded, expired, served = np.concatenate(parts, axis=1)
    costs = (
        scenario.offload_cost * offloaded
        + scenario.penalty_cost * expired
        + scenario.local_cost * served
    )
    result = estimate(costs, {"offloaded": offloaded, "expired": expired, "served": served}, seed)
    return replace(result, **result.counters)  # type: ignore[arg-type]


def _play(
    scenario: Scenario,
    plan: Plan,
    queues: Array,
    slots: int,
    luck: Generator,
    whim: Generator,
    report: Callable[[int], None],
) -> Array:
    """The tasks offloaded, expired and served in each run, discounted."""
    discount, runs = float(plan.mdp.discount), len(queues)
    offloaded, expired, served = totals = np.zeros((3, runs))
    for slot in range(slots):
        expected = discount**slot

        met = np.flatnonzero(luck.random(runs) < scenario.agent_probability)
        waiting = queues[met]
        if isinstance(rule := plan.rule(scenario.horizon - slot), Rule):
            leaving = _most_imminent(rule, plan.mdp.states, waiting, slot, whim)
        else:
            leaving = _any_tasks(waiting, whim)
        queues[met] = np.where(leaving, _FREE, waiting)
        offloaded[met] += expected * leaving.sum(axis=1)

        late = queues == slot
        queues[late] = _FREE
        expired += expected * late.sum(axis=1)

        seat = slot % scenario.max_deadline * scenario.batch
        deadlines = luck.choice(len(scenario.arrivals), (runs, scenario.batch), p=scenario.arrivals)
        queues[:, seat : seat + scenario.batch] = np.where(deadlines, slot + deadlines, _FREE)

        ready = np.flatnonzero(luck.random(runs) < scenario.service_probability)
        first = queues.argmin(axis=1)[ready]
        served[ready] += expected * (queues[ready, first] != _FREE)
        queues[ready, first] = _FREE
        report(1)
    return totals


def _most_imminent(rule: Rule, known: States, queues: Array, slot: int, whim: Generator) -> Array:
    """The seats that `rule` empties. It is only a table, in which the state is looked up."""
    states = np.zeros((len(queues), len(known.variables)), np.int64)
    runs, seats = np.nonzero(queues != _FREE)
    np.add.at(states, (runs, queues[runs, seats] - slot), 1)
    positions = known.find(states)
    assert (positions >= 0).all(), "the simulation reached a state that the builder did not"
    return _lowest(queues, rule.draw(positions, whim))


def _any_tasks(queues: Array, whim: Generator) -> Array:
    taken = queues != _FREE
    lots = np.where(taken, whim.random(queues.shape), np.inf)
    return _lowest(lots, whim.integers(taken.sum(axis=1), endpoint=True))


def _lowest(keys: Array, counts: Array) -> Array:
    """A mask of the `counts[i]` lowest keys in each row `i`."""
    mask = np.empty(keys.shape, bool)
    np.put_along_axis(mask, keys.argsort(axis=1), np.arange(keys.shape[1]) < counts[:, None], 1)
    return mask
