"""Classic models, as families. The tests hold their answers, which come from other programs."""

import math
from fractions import Fraction

import numpy as np

from mdpbuild import Model, Outcome, build


def poisson(n, mean):
    return math.exp(-mean) * mean**n / math.factorial(n)


def stock(demand, fixed, holding, backlog, low, high, most=math.inf, each=0, **fields):
    def outcomes(x, order):
        for wanted, chance in demand.items():
            left = x + order - wanted
            cost = fixed * (order > 0) + each * order + max(holding * left, -backlog * left)
            yield chance, max(left, low), cost

    def actions(x):
        return range(min(high - x, most) + 1)

    return Model.from_functions(0, actions, outcomes, variables=["x"], **fields)


def poisson_stock(K=64):
    """Demand past 60 has a chance below 1e-27."""
    demand = {n: poisson(n, 10) for n in range(61)}

    def order(x):
        for amount in range(141):
            yield Outcome(
                x + amount, 1, K * (amount > 0), action=amount, where=x[:, 0] + amount <= 100
            )

    def sell(x):
        for wanted, chance in demand.items():
            left = x - wanted
            yield Outcome(np.maximum(left, -40), chance, np.maximum(left, -9 * left)[:, 0])

    return Model(start=0, decision=order, events=[sell], variables=["x"], horizon=math.inf)


def small_stock():
    demand = {0: Fraction(1, 4), 1: Fraction(1, 2), 2: Fraction(1, 4)}
    return stock(demand, 4, 1, 3, -8, 10, horizon=3)


def capped_orders():
    return stock({6: 0.95, 7: 0.05}, 22, 1, 10, -150, 60, 9, 1, discount=0.9, horizon=20)


def naor(service=Fraction(5, 4), reward=20, room=30):
    def rates(n, action):
        yield (1, n + 1, reward) if action == "admit" else (1, n, 0)
        yield service, max(n - 1, 0), 0

    def actions(n):
        return ["admit", "reject"][n >= room :]

    return Model.from_rates(0, actions, rates, lambda n, a: -n, maximize=True, variables=["n"])


def speeds(cut=None, arrival=2):
    def rates(n, speed):
        return [(arrival, n + (n != cut), 0), (speed, max(n - 1, 0), 0)]

    def running(n, speed):
        return n + {1: 0, 3: 4, 5: 12}[speed]

    return Model.from_rates(0, lambda n: [1, 3, 5], rates, running, variables=["n"])


def mm1(load=0.9):
    def rates(n, action):
        return [(load, n + 1, 0), (1, max(n - 1, 0), 0)]

    return Model.from_rates(0, lambda n: ["serve"], rates, lambda n, a: n, variables=["n"])


def age(price=12, success=Fraction(4, 5), oldest=60):
    def outcomes(age, action):
        older = min(age + 1, oldest)
        if action == "wait":
            return [(1, older, age)]
        return [(success, 1, age + price), (1 - success, older, age + price)]

    actions = ["wait", "send"]
    return Model.from_functions(1, lambda s: actions, outcomes, variables=["age"], horizon=math.inf)


def replacement():
    kept = {0: "0 7/8 1/16 1/16", 1: "0 3/4 1/8 1/8", 2: "0 0 1/2 1/2"}
    actions = [["keep"], ["keep", "replace"], ["keep", "overhaul", "replace"], ["replace"]]

    def outcomes(wear, action):
        if action == "keep":
            return [
                (Fraction(p), s, [0, 1000, 3000][wear]) for s, p in enumerate(kept[wear].split())
            ]
        return [(1, 1, 4000)] if action == "overhaul" else [(1, 0, 6000)]

    return Model.from_functions(
        0, actions.__getitem__, outcomes, variables=["wear"], horizon=math.inf
    )


def car_rental():
    def lumped(mean):
        chances = [poisson(n, mean) for n in range(80)]
        return enumerate([*chances[:20], sum(chances[20:])])

    def move(cars):
        for n in range(-5, 6):
            after = cars + np.array([-n, n])
            yield Outcome(after.clip(0, 20), 1, -2 * abs(n), action=n, where=after.min(axis=1) >= 0)

    def requests(lot, mean):
        def event(cars):
            for n, chance in lumped(mean):
                rented = np.minimum(cars[:, lot], n)
                yield Outcome(cars - np.outer(rented, np.arange(2) == lot), chance, 10 * rented)

        return event

    def returns(lot, mean):
        return lambda cars: (
            Outcome(np.minimum(cars + n * (np.arange(2) == lot), 20), p) for n, p in lumped(mean)
        )

    events = [requests(0, 3), requests(1, 4), returns(0, 3), returns(1, 2)]
    return Model(
        start=(0, 0),
        decision=move,
        events=events,
        maximize=True,
        discount=0.9,
        variables=["a", "b"],
        horizon=math.inf,
    )


def walk(drift=0.5, fee=1):
    """It has no bounds. Paying the fee takes the place of a step, and moves towards 0."""

    def outcomes(x, action):
        if action == "pull":
            return [(1, x - (x > 0) + (x < 0), abs(x) + fee)]
        return [(drift, x + 1, abs(x)), (1 - drift, x - 1, abs(x))]

    return Model.from_functions(0, lambda x: ["free", "pull"], outcomes, variables=["x"])


def from_table(table, **fields):
    """A model of `{state: {action: [(probability, next state, amount)]}}`, from its first state."""
    return Model.from_functions(
        next(iter(table)), lambda s: list(table[s]), lambda s, a: table[s][a], **fields
    )


def built(table, **fields):
    """The same as an MDP that has all of the table's states."""
    return build(from_table(table, **fields), list(table))


def ruin(up=0.6):
    """From 1, ruin has the chance (1 - up) / up, but within any box it is certain."""
    return Model.from_functions(
        1,
        lambda n: ["bet"],
        lambda n, a: [(up, n + 1, 0), (1 - up, n - 1, int(n == 1))],
        absorbing=lambda n: n == 0,
        variables=["n"],
        horizon=math.inf,
    )
