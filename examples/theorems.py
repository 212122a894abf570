"""Classical models of control, each with the theorem that `mdpvalidate prove` proves of it.

    python examples/theorems.py routing
    mdpvalidate prove examples/theorems.py:admission --range arrival=0: --range reward=0: \\
        --claim "policy threshold in n" --proof admission.tex
"""

import sys

import mdpvalidate
from mdpbuild import Model


def admission(arrival=1, mu=2, reward=5, holding=1, room=None):
    """Naor's queue: an admitted customer pays a reward, and costs `holding` while there."""

    def actions(n):
        if room is not None and n >= room:
            return ["reject"]
        return ["admit", "reject"]

    def rates(n, action):
        if action == "admit":
            yield arrival, n + 1, reward
        if n > 0:
            yield mu, n - 1, 0

    def running(n, action):
        return -holding * n

    return Model.from_rates(0, actions, rates, running, maximize=True, variables=["n"])


def three_servers(arrival=1, mu=1, fine=5, holding=1):
    """Admission to an M/M/3 queue, with a fine for each customer who is turned away."""

    def rates(n, action):
        if action == "admit":
            yield arrival, n + 1, 0
        else:
            yield arrival, n, fine
        yield mu * min(n, 3), max(n - 1, 0), 0

    def running(n, action):
        return holding * n

    return Model.from_rates(0, lambda n: ["admit", "reject"], rates, running, variables=["n"])


def two_speeds(price=6):
    """A server that works twice as fast at a price."""

    def rates(n, speed):
        yield 1, n + 1, 0
        if n > 0:
            yield speed, n - 1, 0

    def running(n, speed):
        return n + price * (speed - 1)

    return Model.from_rates(0, lambda n: [1, 2], rates, running, variables=["n"])


def service_rates(arrival=1, mu0=1, mu1=2, mu2=3, c1=1, c2=4, holding=1):
    """Three rates of service, each with its price, and a holding cost that is quadratic."""

    def rates(n, level):
        yield arrival, n + 1, 0
        yield (mu0, mu1, mu2)[level], max(n - 1, 0), 0

    def running(n, level):
        return holding * n**2 + (0, c1, c2)[level]

    return Model.from_rates(0, lambda n: [0, 1, 2], rates, running, variables=["n"])


def slotted(p=0.3, q=0.6, price=2):
    """In each slot a packet arrives with probability p. One that is sent gets through with q."""

    def outcomes(n, send):
        cost = n + price * send
        for left, chance in [(max(n - send, 0), q), (n, 1 - q)]:
            yield chance * p, left + 1, cost
            yield chance * (1 - p), left, cost

    return Model.from_functions(0, lambda n: [0, 1], outcomes, variables=["n"])


def make_to_stock(demand=1, mu=2, holding=1, backlog=3):
    """A machine makes one item at a time. The stock x is negative when orders wait."""

    def rates(x, action):
        yield demand, x - 1, 0
        if action == "produce":
            yield mu, x + 1, 0

    def running(x, action):
        return holding * x if x >= 0 else -backlog * x

    return Model.from_rates(0, lambda x: ["produce", "idle"], rates, running, variables=["x"])


def pricing(p1=0.6, p2=0.4, p3=0.2, f1=1, f2=2, f3=3):
    """Seats are offered at one of three fares. A higher fare is less likely to sell."""
    offers = {1: (p1, f1), 2: (p2, f2), 3: (p3, f3)}

    def actions(seats):
        return [1, 2, 3] if seats > 0 else [3]

    def outcomes(seats, level):
        if seats == 0:
            return [(1, 0, 0)]
        chance, fare = offers[level]
        return [(chance, seats - 1, fare), (1 - chance, seats, 0)]

    return Model.from_functions(5, actions, outcomes, maximize=True, variables=["seats"])


def slow_server(arrival=1, fast=2, slow=1):
    """Lin and Kumar's queue: n customers are at a fast server, and one may go to a slow one."""

    def actions(state):
        n, busy = state
        return ["wait", "use"] if n > 0 and busy == 0 else ["wait"]

    def rates(state, action):
        n, busy = (state[0] - 1, 1) if action == "use" else state
        yield arrival, (n + 1, busy), 0
        yield fast, (max(n - 1, 0), busy), 0
        yield slow, (n, 0), 0

    def running(state, action):
        return state[0] + state[1]

    return Model.from_rates((0, 0), actions, rates, running, variables=["n", "busy"])


def tandem(arrival=1, mu1=2, mu2=2, h1=1, h2=2):
    """Two stations in a row. The first may rest, to keep customers from the second."""

    def actions(state):
        return ["rest", "work"] if state[0] > 0 else ["rest"]

    def rates(state, action):
        a, b = state
        yield arrival, (a + 1, b), 0
        if action == "work":
            yield mu1, (a - 1, b + 1), 0
        if b > 0:
            yield mu2, (a, b - 1), 0

    def running(state, action):
        return h1 * state[0] + h2 * state[1]

    return Model.from_rates((0, 0), actions, rates, running, variables=["a", "b"])


def routing(arrival=1, mu1=1, mu2=2, h1=1, h2=1):
    """Hajek's model: each customer is sent to one of two queues."""

    def rates(state, queue):
        a, b = state
        yield arrival, (a + 1, b) if queue == 1 else (a, b + 1), 0
        yield mu1, (max(a - 1, 0), b), 0
        yield mu2, (a, max(b - 1, 0)), 0

    def running(state, queue):
        return h1 * state[0] + h2 * state[1]

    return Model.from_rates((0, 0), lambda state: [1, 2], rates, running, variables=["a", "b"])


def priority(lambda1=1, lambda2=1, mu1=3, mu2=3, c1=2, c2=1):
    """One server chooses between two classes of customers. The action 0 is to idle."""

    def actions(state):
        waiting = [kind for kind in (1, 2) if state[kind - 1] > 0]
        return waiting or [0]

    def rates(state, kind):
        a, b = state
        yield lambda1, (a + 1, b), 0
        yield lambda2, (a, b + 1), 0
        if kind == 1:
            yield mu1, (a - 1, b), 0
        if kind == 2:
            yield mu2, (a, b - 1), 0

    def running(state, kind):
        return c1 * state[0] + c2 * state[1]

    return Model.from_rates((0, 0), actions, rates, running, variables=["a", "b"])


def two_sensors(p1=0.8, p2=0.6, weight=1):
    """One of two sensors may send an update. Each stage costs the ages of their last ones."""

    def outcomes(state, sensor):
        a, b = state
        cost = a + weight * b
        chance, fresh = (p1, (1, b + 1)) if sensor == 1 else (p2, (a + 1, 1))
        return [(chance, fresh, cost), (1 - chance, (a + 1, b + 1), cost)]

    return Model.from_functions((1, 1), lambda state: [1, 2], outcomes, variables=["a", "b"])


def harvesting(sun=0.4, success=0.8, capacity=3):
    """A sensor spends a unit of its battery on each update, and the sun may bring one."""

    def actions(state):
        return [0, 1] if state[1] > 0 else [0]

    def outcomes(state, send):
        age, battery = state
        for gain, chance in [(1, sun), (0, 1 - sun)]:
            charge = min(battery - send + gain, capacity)
            yield chance * success * send, (1, charge), age
            yield chance * (1 - success * send), (age + 1, charge), age

    return Model.from_functions((1, 0), actions, outcomes, variables=["age", "battery"])


def at_least_0(names):
    return dict.fromkeys(names.split(), (0, None))


def chances(names):
    return dict.fromkeys(names.split(), (0, 1))


CONVEX_AND_MONOTONE = ["value convex in n", "policy increasing in n"]
THEOREMS = {
    "admission": {
        "source": admission,
        "claims": ["value concave in n", "policy threshold in n"],
        "ranges": at_least_0("arrival mu reward holding"),
    },
    "admission_with_room": {
        "source": admission,
        "claims": ["value concave in n", "policy threshold in n"],
        "ranges": {**at_least_0("arrival mu reward holding"), "room": (1, None, 1)},
        "domain": {"n": (0, "room")},
    },
    "three_servers": {
        "source": three_servers,
        "claims": ["value convex in n", "policy threshold in n"],
        "ranges": at_least_0("arrival mu fine holding"),
    },
    "two_speeds": {
        "source": two_speeds,
        "claims": CONVEX_AND_MONOTONE,
        "ranges": at_least_0("price"),
    },
    "service_rates": {
        "source": service_rates,
        "claims": CONVEX_AND_MONOTONE,
        "ranges": at_least_0("arrival mu0 mu1 mu2 c1 c2 holding"),
        "assume": ["mu1 >= mu0", "mu2 >= mu1"],
    },
    "slotted": {
        "source": slotted,
        "claims": CONVEX_AND_MONOTONE,
        "ranges": chances("p q") | at_least_0("price"),
    },
    "make_to_stock": {
        "source": make_to_stock,
        "claims": ["value convex in x", "policy threshold in x"],
        "ranges": at_least_0("demand mu holding backlog"),
    },
    "pricing": {
        "source": pricing,
        "claims": ["value concave in seats", "policy decreasing in seats"],
        "ranges": chances("p1 p2 p3") | at_least_0("f1 f2 f3"),
        "assume": ["p1 >= p2", "p2 >= p3", "f2 >= f1", "f3 >= f2"],
        "domain": {"seats": (0, None)},
    },
    "slow_server": {
        "source": slow_server,
        "claims": ["policy threshold in n"],
        "ranges": at_least_0("arrival fast slow"),
        "assume": ["fast >= slow"],
    },
    "tandem": {
        "source": tandem,
        "claims": ["policy increasing in a", "policy decreasing in b"],
        "ranges": at_least_0("arrival mu1 mu2 h1 h2"),
    },
    "routing": {
        "source": routing,
        "claims": ["policy increasing in a", "policy decreasing in b"],
        "ranges": at_least_0("arrival mu1 mu2 h1 h2"),
    },
    "priority": {
        "source": priority,
        "claims": ["action 1 optimal"],
        "ranges": at_least_0("lambda1 lambda2 mu1 mu2 c1 c2"),
        "assume": ["c1 * mu1 >= c2 * mu2"],
        "lemmas": ["mu1 * (V(a+1,b+1) - V(a,b+1)) >= mu2 * (V(a+1,b+1) - V(a+1,b))"],
    },
    "two_sensors": {
        "source": two_sensors,
        "claims": ["value increasing in a,b"],
        "ranges": chances("p1 p2") | at_least_0("weight"),
    },
    "harvesting": {
        "source": harvesting,
        "claims": [
            "value increasing in age",
            "value decreasing in battery",
            "policy threshold in age",
        ],
        "ranges": {**chances("sun success"), "capacity": (1, None, 1)},
        "domain": {"battery": (0, "capacity")},
    },
}

if __name__ == "__main__":
    for name in sys.argv[1:] or THEOREMS:
        print(mdpvalidate.prove(**THEOREMS[name]))
