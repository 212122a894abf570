"""Monte Carlo runs that follow individual tasks. This uses no matrix and none of the events.

A queue is a row of seats, each holding the slot in which its task expires. A task stays for at
most N slots, so the seats for a slot's arrivals are free again N slots later.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import stdtrit

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.progress import track
from mdpbuild.errors import InputError, LimitError
from mdpbuild.limits import count, require_stages
from mdpbuild.matrices.arrays import Array
from mdpbuild.offloading.policies import Plan, Problem
from mdpbuild.offloading.schedules import Schedule

CONFIDENCE = 0.99
MAX_RUNS = 10**7
MAX_SLOTS = 10**10
"""The most slots in all runs together."""

_FREE = np.iinfo(np.int32).max
_SEATS_AT_ONCE = 500_000
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Simulation:
    """The mean total cost of `runs` runs, with its `confidence` interval, and the mean counts."""

    runs: int
    seed: int
    confidence: float
    mean: float
    low: float
    high: float
    offloaded: float
    expired: float
    served: float


def slots_to_simulate(problem: Problem, runs: int) -> int:
    """The length of a run. Under a discount it ends once what follows is negligible."""
    slots = problem.scenario.horizon
    if problem.discount < 1:
        slots = min(slots, math.ceil(math.log(_NEGLIGIBLE, max(problem.discount, _NEGLIGIBLE))))
    if slots == math.inf:
        raise InputError("a simulation needs an end: give a finite horizon, or a discount")
    require_stages(slots, f"a simulation must run all {count(slots)} slots")
    if runs > MAX_RUNS or runs * slots > MAX_SLOTS:
        raise LimitError(
            f"{count(runs)} runs of {count(slots)} slots are past the limit of {count(MAX_RUNS)} "
            f"runs and {count(MAX_SLOTS)} slots in all. Simulate fewer runs."
        )
    return int(slots)


def simulate(problem: Problem, plan: Plan, runs: int, seed: int) -> Simulation:
    """Under one seed, every plan meets the same agents, arrivals and service."""
    scenario, slots = problem.scenario, slots_to_simulate(problem, runs)
    luck, whim = np.random.default_rng(seed).spawn(2)
    initial = np.repeat(np.arange(scenario.max_deadline, dtype=np.int32), problem.start)
    seats = np.r_[np.full(scenario.max_deadline * scenario.batch, _FREE, np.int32), initial]
    block = max(_SEATS_AT_ONCE // len(seats), 1)
    parts = []
    with track("Simulating", slots * math.ceil(runs / block)) as report:
        for first in range(0, runs, block):
            queues = np.tile(seats, (min(block, runs - first), 1))
            parts.append(_play(problem, plan, queues, slots, luck, whim, report))
    offloaded, expired, served = np.concatenate(parts, axis=1)
    costs = (
        scenario.offload_cost * offloaded
        + scenario.penalty_cost * expired
        + scenario.local_cost * served
    )
    mean = float(costs.mean())
    margin = float(stdtrit(runs - 1, (1 + CONFIDENCE) / 2) * costs.std(ddof=1) / math.sqrt(runs))
    means = (float(each.mean()) for each in (offloaded, expired, served))
    return Simulation(runs, seed, CONFIDENCE, mean, mean - margin, mean + margin, *means)


def _play(
    problem: Problem,
    plan: Plan,
    queues: Array,
    slots: int,
    luck: Generator,
    whim: Generator,
    report: Callable[[int], None],
) -> Array:
    """The tasks offloaded, expired and served in each run, discounted."""
    scenario, runs = problem.scenario, len(queues)
    offloaded, expired, served = totals = np.zeros((3, runs))
    for slot in range(slots):
        worth = problem.discount**slot

        met = np.flatnonzero(luck.random(runs) < scenario.agent_probability)
        waiting = queues[met]
        if isinstance(plan, Schedule):
            leaving = _most_imminent(plan, waiting, slot, scenario.horizon - slot)
        else:
            leaving = _any_tasks(waiting, whim)
        queues[met] = np.where(leaving, _FREE, waiting)
        offloaded[met] += worth * leaving.sum(axis=1)

        late = queues == slot
        queues[late] = _FREE
        expired += worth * late.sum(axis=1)

        seat = slot % scenario.max_deadline * scenario.batch
        deadlines = luck.choice(len(scenario.arrivals), (runs, scenario.batch), p=scenario.arrivals)
        queues[:, seat : seat + scenario.batch] = np.where(deadlines, slot + deadlines, _FREE)

        ready = np.flatnonzero(luck.random(runs) < scenario.service_probability)
        first = queues.argmin(axis=1)[ready]
        served[ready] += worth * (queues[ready, first] != _FREE)
        queues[ready, first] = _FREE
        report(1)
    return totals


def _most_imminent(schedule: Schedule, queues: Array, slot: int, horizon: Horizon) -> Array:
    """The seats that `schedule` empties. It is only a table, in which the state is looked up."""
    known = schedule.mdp.states
    states = np.zeros((len(queues), len(known.variables)), np.int64)
    runs, seats = np.nonzero(queues != _FREE)
    np.add.at(states, (runs, queues[runs, seats] - slot), 1)
    positions = known.find(states)
    assert (positions >= 0).all(), "the simulation reached a state that the builder did not"
    return _lowest(queues, schedule.counts[schedule.row(horizon)][positions])


def _any_tasks(queues: Array, whim: Generator) -> Array:
    taken = queues != _FREE
    lots = np.where(taken, whim.random(queues.shape), np.inf)
    return _lowest(lots, whim.integers(taken.sum(axis=1), endpoint=True))


def _lowest(keys: Array, counts: Array) -> Array:
    """A mask of the `counts[i]` lowest keys in each row `i`."""
    mask = np.empty(keys.shape, bool)
    np.put_along_axis(mask, keys.argsort(axis=1), np.arange(keys.shape[1]) < counts[:, None], 1)
    return mask
