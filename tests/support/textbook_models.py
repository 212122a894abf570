"""Models with well-known theorems, written in the many styles that people write Python in."""

import enum
import functools
import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import mdpbuild
from mdpbuild import Model

FROM_0 = (0, None)
CHANCE = (0, 1)


def machine(price=6, risk=0.3):
    def outcomes(wear, action):
        if action == "mend":
            return [(1, 0, price)]
        return [(risk, min(wear + 1, 9), wear), (1 - risk, wear, wear)]

    return Model.from_functions(0, lambda wear: ["run", "mend"], outcomes, variables=["wear"])


def shop(service=1.25, price=20):
    def rates(n, action):
        if action == "admit":
            yield 1, n + 1, price
        if n > 0:
            yield service, n - 1, 0

    return Model.from_rates(
        start=0,
        actions=lambda n: ["admit", "reject"],
        rates=rates,
        running=lambda n, action: -n,
        maximize=True,
        variables=["n"],
    )


class Order(enum.Enum):
    KEEP = 0
    REPLACE = 1


class Unit(NamedTuple):
    age: int


def replacement(price=10, upkeep=1, discount=0.9, salvage=0):
    """An enum of actions, a named tuple, named counts, a discount and terminal values."""

    def outcomes(unit, order):
        if order is Order.REPLACE:
            return [(1, Unit(age=0), {"bought": 1})]
        return [(1, unit._replace(age=unit.age + 1), {"worn": unit.age})]

    return Model.from_functions(
        Unit(0),
        lambda unit: list(Order),
        outcomes,
        weights={"bought": price, "worn": upkeep},
        discount=discount,
        terminal=lambda unit: salvage * unit.age,
    )


def uniformised_by_hand(arrival=1.0, slow=1.0, fast=2.0, price=3.0):
    total = arrival + slow + fast

    def outcomes(n, is_fast):
        service = fast if is_fast else slow
        cost = n + price * is_fast
        return [
            (arrival / total, n + 1, cost),
            (service / total, max(0, n - 1), cost),
            ((total - arrival - service) / total, n, cost),
        ]

    return Model.from_functions(0, lambda n: (False, True), outcomes, variables=["n"])


def mean_times(between=1.0, service=0.5, fare=4.0):
    if service <= 0 or between <= 0:
        raise ValueError("times are positive")

    def rates(n, refuse):
        moves = [] if refuse else [(1 / between, n + 1, -fare)]
        if n:
            moves.append((1 / service, n - 1, 0))
        return moves

    return Model.from_rates(0, lambda n: [0, 1], rates, lambda n, refuse: n, variables=["n"])


@dataclass(frozen=True)
class Rates:
    arrival: float
    service: float
    servers: int = 2

    def departures(self, n):
        return self.service * min(n, self.servers)


def many_servers(arrival=1, service=1, fine=5, servers=2, interest=0):
    given = Rates(arrival, service, servers=servers)

    def rates(n, action):
        match action:
            case "admit":
                yield given.arrival, n + 1, 0
            case _:
                yield given.arrival, n, fine
        yield given.departures(n), n - 1, 0

    return Model.from_rates(
        0, lambda n: ["admit", "refuse"], rates, lambda n, a: n, interest, variables=["n"]
    )


def batches(sizes=(0.5, 0.3, 0.2), success=0.7, price=2):
    """The outcomes are added up in a dict, by their next states."""

    def outcomes(n, serve):
        chances = defaultdict(float)
        for (size, chance), done in itertools.product(enumerate(sizes), (0, 1)):
            weight = success * serve if done else 1 - success * serve
            chances[max(n - done, 0) + size] += chance * weight
        return [(chance, state, n + price * serve) for state, chance in chances.items()]

    return Model.from_functions(0, lambda n: range(2), outcomes, variables=["n"])


def selling(offers=(1, 2, 4), price=0.5):
    """Optimal stopping with recall. The state -1 is the end."""

    def outcomes(best, action):
        if action == "sell":
            return [(1, -1, best)]
        return [(Fraction(1, len(offers)), max(best, offer), -price) for offer in offers]

    return Model.from_functions(
        0,
        lambda best: ["wait", "sell"],
        outcomes,
        maximize=True,
        absorbing=lambda best: best < 0,
        terminal=lambda best: max(best, 0),
        variables=["best"],
    )


def two_fares(high=5, low=2, p=0.3, q=0.4, seats=10):
    def outcomes(left, sells_low):
        return [(p, left - 1, high), (q, left - sells_low, low * sells_low), (1 - p - q, left, 0)]

    return mdpbuild.Model.from_functions(
        seats,
        lambda left: [0, 1],
        outcomes,
        maximize=True,
        absorbing=lambda left: left == 0,
        variables=["left"],
    )


WEAR = np.array([[0.6, 0.3, 0.1], [0.0, 0.7, 0.3], [0.0, 0.0, 1.0]])
UPKEEP = {0: 0, 1: 2, 2: 7}


def tabulated(price=5):
    def outcomes(level, renew):
        row = WEAR[0 if renew else level]
        return [(p, to, price if renew else UPKEEP[level]) for to, p in enumerate(row)]

    return Model.from_functions(0, lambda level: [0, 1], outcomes, variables=["level"])


@functools.cache
def poisson(mean, most):
    chances = [math.exp(-mean) * mean**k / math.factorial(k) for k in range(most)]
    return [*chances, 1 - sum(chances)]


def clearing(price=5, holding=1):
    def outcomes(n, action):
        left = 0 if action == "clear" else n
        cost = price * (action == "clear") + holding * left
        return [(p, left + k, cost) for k, p in enumerate(poisson(0.8, 3))]

    return Model.from_functions(0, lambda n: ["wait", "clear"], outcomes, variables=["n"])


def repairmen(machines=4, failure=1, slow=1, fast=2, price=3):
    def rates(down, speed):
        return [(failure * (machines - down), down + 1, 0), (speed, max(down - 1, 0), 0)]

    def running(down, speed):
        return down + price * speed

    return Model.from_rates(0, lambda down: [slow, fast], rates, running, variables=["down"])


def three_classes(mu=(3, 2, 1), arrival=0.2, c0=1, c1=1, c2=1):
    def moved(state, k, step):
        entries = list(state)
        entries[k] += step
        return tuple(entries)

    def actions(state):
        return [k for k, n in enumerate(state) if n > 0] or [3]

    def rates(state, served):
        yield from ((arrival, moved(state, k, 1), 0) for k in range(3))
        if served < 3:
            yield mu[served], moved(state, served, -1), 0

    def running(state, served):
        return sum(c * n for c, n in zip([c0, c1, c2], state, strict=True))

    return Model.from_rates((0, 0, 0), actions, rates, running, variables=["a", "b", "c"])


def far_limit(price=6, risk=0.3):
    def outcomes(wear, mend):
        return (
            [(1, 0, price)] if mend else [(risk, min(wear + 1, 5000), wear), (1 - risk, wear, wear)]
        )

    return Model.from_functions(0, lambda wear: [0, 1], outcomes, variables=["wear"])


def centring(price=1, p=0.5):
    def outcomes(x, push):
        cost = abs(x) + price * abs(push)
        return [(p, x + push + 1, cost), (1 - p, x + push - 1, cost)]

    return Model.from_functions(0, lambda x: [-1, 0, 1], outcomes, variables=["x"])


def base_stock(holding=1, backlog=3, p=0.5):
    def outcomes(x, order):
        for demand, chance in ((0, 1 - p), (1, p)):
            left = x + order - demand
            yield chance, left, max(holding * left, -backlog * left)

    return Model.from_functions(0, lambda x: range(3), outcomes, variables=["x"])


def squared_age(price=4, success=0.5):
    def outcomes(age, send):
        cost = age**2 + price * send
        return [(success * send, 1, cost), (1 - success * send, age + 1, cost)]

    return Model.from_functions(1, lambda age: [0, 1], outcomes, variables=["age"])


def trunks(first=1, second=1, mu=1, high=5, low=2, lines=4):
    def actions(n):
        return [0, 1] if n < lines else [0]

    def rates(n, admit):
        return [
            (first * (n < lines), n + 1, high),
            (second * admit, n + 1, low),
            (mu * n, n - 1, 0),
        ]

    return Model.from_rates(0, actions, rates, maximize=True, variables=["n"])


def ripening(p=0.5, price=1):
    """Stopping sets a flag, and then nothing more happens."""

    def outcomes(state, stop):
        x, _ = state
        if stop:
            return [(1, (x, True), x)]
        return [(p, (x + 1, False), -price), (1 - p, (x, False), -price)]

    return Model.from_functions(
        (0, False),
        lambda state: [0, 1],
        outcomes,
        maximize=True,
        absorbing=lambda state: state[1],
        discount=0.9,
        horizon=10,
        variables=["x", "stopped"],
    )


def theorem(source, claims, ranges, assume=(), **keywords):
    claims = claims.split("; ")
    return {"source": source, "claims": claims, "ranges": ranges, "assume": assume, **keywords}


def from_0(names):
    return dict.fromkeys(names.split(), FROM_0)


THEOREMS = [
    theorem(
        machine,
        "value increasing in wear; value concave in wear; policy threshold in wear",
        {"price": FROM_0, "risk": CHANCE},
    ),
    theorem(shop, "value concave in n; policy threshold in n", from_0("service price")),
    theorem(
        replacement,
        "value increasing in age; policy increasing in age",
        {**from_0("price upkeep salvage"), "discount": CHANCE},
    ),
    theorem(
        uniformised_by_hand,
        "value convex in n; policy increasing in n",
        from_0("arrival slow fast price"),
        "fast >= slow",
    ),
    theorem(mean_times, "policy threshold in n", from_0("between service fare")),
    theorem(
        many_servers,
        "value convex in n; policy threshold in n",
        {**from_0("arrival service fine interest"), "servers": (1, None, 1)},
    ),
    theorem(
        batches,
        "value convex in n; policy increasing in n",
        {"sizes": "probabilities", "success": CHANCE, "price": FROM_0},
    ),
    theorem(selling, "policy threshold in best", from_0("price")),
    theorem(
        two_fares,
        "value concave in left; policy increasing in left",
        {**from_0("high low"), "p": CHANCE, "q": CHANCE, "seats": (1, None, 1)},
        ["high >= low", "p + q <= 1"],
    ),
    theorem(tabulated, "value increasing in level; policy increasing in level", from_0("price")),
    theorem(clearing, "value increasing in n; policy threshold in n", from_0("price holding")),
    theorem(
        repairmen,
        "value increasing in down",
        {**from_0("failure slow fast price"), "machines": (1, None, 1)},
        "fast > slow",
    ),
    theorem(
        three_classes,
        "action 0 optimal",
        from_0("arrival c0 c1 c2"),
        ["3*c0 >= 2*c1", "3*c0 >= c2"],
    ),
    theorem(ripening, "policy threshold in x", {"p": CHANCE, "price": FROM_0}),
    theorem(far_limit, "value concave in wear", {"price": FROM_0, "risk": CHANCE}),
    theorem(centring, "value convex in x; policy decreasing in x", {"price": FROM_0, "p": CHANCE}),
    theorem(
        base_stock,
        "value convex in x; policy decreasing in x",
        {**from_0("holding backlog"), "p": CHANCE},
    ),
    theorem(squared_age, "policy threshold in age", {"price": FROM_0, "success": CHANCE}),
    theorem(
        trunks,
        "value concave in n; policy decreasing in n",
        {**from_0("first second mu high low"), "lines": (1, None, 1)},
        "high >= low",
    ),
]
"""The keywords of `prove` for each."""
