"""Seeded random queues without a bound, and a plain solver for a far larger truncation of them.

The solver shares no code with the package: it is policy iteration on a sparse generator.
"""

import itertools
import random

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from mdpbuild import Model


def random_queue(seed, stations):
    """A family in which one server picks a station and a speed. Even the slowest one is stable."""
    rng = random.Random(seed)
    arrivals = [rng.uniform(0.05, 0.3 / stations) for _ in range(stations)]
    holding = [rng.uniform(0.5, 3) for _ in range(stations)]
    fast = rng.uniform(1.5, 3)
    batch = rng.choice([1, 2]) if stations == 1 else 1
    power = rng.choice([1, 2])
    discount_rate = rng.choice([0, 0.05])
    choices = list(itertools.product(range(stations), (1, fast)))

    def moved(state, station, step):
        return tuple(n + step * (at == station) for at, n in enumerate(state))

    def make(price=4.0, load=1.0):
        def rates(state, action):
            station, speed = choices[action]
            for at, arrival in enumerate(arrivals):
                yield load * arrival, moved(state, at, batch), 0
            if state[station]:
                yield speed, moved(state, station, -1), 0

        def running(state, action):
            waiting = sum(cost * n**power for cost, n in zip(holding, state, strict=True))
            return waiting + price * (choices[action][1] - 1)

        def actions(state):
            return [a for a, (at, _) in enumerate(choices) if state[at] or not any(state)]

        names = ["i", "j"][:stations]
        return Model.from_rates(
            (0,) * stations, actions, rates, running, discount_rate, variables=names
        )

    make.discount_rate = discount_rate
    return make


def solved_far_out(model, discount_rate, top):
    """The average, or None under a discount, and each state's value or relative value."""
    rules = model.decision
    states = list(itertools.product(range(top + 1), repeat=len(model.start)))
    number = {state: at for at, state in enumerate(states)}
    owners, costs, entries = [], [], []
    for state in states:
        for action in rules.actions(state):
            for rate, successor, _ in rules.outcomes(state, action):
                if successor in number:  # An arrival that does not fit is lost.
                    entries.append((len(costs), number[successor], rate))
                    entries.append((len(costs), number[state], -rate))
            owners.append(number[state])
            costs.append(rules.running(state, action))
    rows, columns, rates = zip(*entries, strict=True)
    generator = sparse.csr_array((rates, (rows, columns)), (len(costs), len(states)), dtype=float)
    owners = np.array(owners)
    costs = np.array(costs)
    first = np.searchsorted(owners, np.arange(len(states)))
    policy = first
    while True:
        average, values = _evaluated(generator[policy], costs[policy], discount_rate)
        q = costs + generator @ values
        best = np.lexsort((q, owners))[first]
        is_better = q[best] < q[policy] - 1e-11 * (1 + np.abs(values))
        if not is_better.any():
            return average, dict(zip(states, values, strict=True))
        policy = np.where(is_better, best, policy)


def _evaluated(generator, costs, discount_rate):
    size = len(costs)
    if discount_rate:
        return None, spsolve((discount_rate * sparse.eye_array(size) - generator).tocsc(), costs)
    system = sparse.hstack([np.ones((size, 1)), -generator[:, 1:]], format="csc")
    values = spsolve(system, costs)
    values += spsolve(system, costs - system @ values)
    return values[0], np.append(0, values[1:])
