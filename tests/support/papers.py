"""Small models of the kinds that papers have: with budgets, indices, clocks and durations."""

import math
import random
from fractions import Fraction
from functools import cache

import numpy as np

from classics import poisson
from mdpbuild import Model

FOR_EVER = {"horizon": math.inf}


def two_sends():
    ways = {"wait": (0, 0), "weak": (0.5, 1), "strong": (0.9, 4)}

    def outcomes(age, action):
        success, energy = ways[action]
        amount = {"amount": age, "tx": int(energy > 0), "energy": energy}
        return [(success, 1, amount), (1 - success, age + 1, amount)]

    weights = {"tx": 0, "energy": 0}
    return Model.from_functions(
        1, lambda age: [*ways], outcomes, weights=weights, variables=["age"], **FOR_EVER
    )


def two_classes(room=12):
    def outcomes(state, served):
        (a, b), amount = state, {"first": state[0], "second": state[1]}
        after, rate = ((max(a - 1, 0), b), 0.4) if served == 1 else ((a, max(b - 1, 0)), 0.5)
        moves = [(0.21, (min(a + 1, room), b)), (0.21, (a, min(b + 1, room))), (rate, after)]
        return [(p / 0.92, each, amount) for p, each in [*moves, (0.5 - rate, state)]]

    weights = {"first": 1, "second": 0}
    return Model.from_functions(
        (0, 0), lambda s: [1, 2], outcomes, weights=weights, discount=0.999, **FOR_EVER
    )


def arm(matrices, rewards, discount=1):
    """The passive action 0 comes first."""

    def outcomes(state, action):
        return [(p, at, rewards[action][state]) for at, p in enumerate(matrices[action][state])]

    return Model.from_functions(
        0, lambda s: [0, 1], outcomes, maximize=True, discount=discount, **FOR_EVER
    )


def no_index():
    active = [[0.7796, 0.0903, 0.1301], [0.1903, 0.1863, 0.6234], [0.2901, 0.3901, 0.3198]]
    passive = [[0.1902, 0.4156, 0.3942], [0.5676, 0.4191, 0.0133], [0.0191, 0.1097, 0.8712]]
    return arm([passive, active], [[0.458, 0.5308, 0.6873], [0.9631, 0.7963, 0.1057]], 0.9)


def update_or_wait(short=0):
    """The state is the last service time, and the action the wait in tenths."""

    def outcomes(last, tenths):
        wait = Fraction(tenths, 10)
        return [
            (0.5, y, {"amount": ((last + wait + y) ** 2 - y**2) / 2, "time": wait + y})
            for y in (short, 2)
        ]

    return Model.from_functions(
        short, lambda y: range(21), outcomes, weights={"time": 0}, per="time", variables=["y"]
    )


def lost_sales(penalty=4):
    """The state is the stock and the order that comes next. The lead time is 2."""
    chances = [poisson(n, 5) for n in range(60)]

    @cache
    def demand(stock):
        lost = sum(p * (n - stock) for n, p in enumerate(chances) if n > stock)
        cost = sum(p * (stock - n) for n, p in enumerate(chances[:stock])) + penalty * lost
        return [*enumerate(chances[:stock]), (stock, 1 - sum(chances[:stock]))], cost

    def outcomes(state, order):
        sales, cost = demand(state[0])
        return [(p, (state[0] - n + state[1], order), cost) for n, p in sales]

    return Model.from_functions((0, 0), lambda s: range(24 - sum(s)), outcomes, **FOR_EVER)


def base_stock(parameters, state, horizon):
    return max({4: 16, 9: 19, 19: 21}[parameters.penalty] - sum(state), 0)


def random_counts(seed):
    """Chances by state, action and successor, and three counts by state and action."""
    draw, size = np.random.default_rng(seed), random.Random(seed).randint(2, 7)
    chances = draw.random((size, 3, size)) * (draw.random((size, 3, size)) < 0.5)
    chances[:, :, 0] += 0.1
    chances[np.arange(size), 0, (np.arange(size) + 1) % size] += 0.1
    return chances / chances.sum(2, keepdims=True), draw.integers(0, 6, (3, size, 3))


def with_counts(chances, counts, **fields):
    def outcomes(state, action):
        amount = dict(zip(["amount", "x", "y"], counts[:, state, action].tolist(), strict=True))
        return [(p, at, amount) for at, p in enumerate(chances[state, action].tolist())]

    weights = {"x": 0, "y": 0}
    return Model.from_functions(0, lambda s: range(3), outcomes, weights=weights, **fields)


def priced_out(penalty=1e3):
    switch = [[0.9, 0.9, 0.5], [0.2, 0.6, 0.5]]
    cost = [[1, 10, penalty], [12, 9, penalty]]
    load = [[8, 9, 1], [2, 4, 1]]

    def outcomes(state, action):
        amount = {"amount": cost[state][action], "load": load[state][action]}
        chance = switch[state][action]
        return [(chance, 1 - state, amount), (1 - chance, state, amount)]

    return Model.from_functions(0, lambda s: range(3), outcomes, weights={"load": 0}, horizon=3)
