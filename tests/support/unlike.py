"""Three unlike models, and a plain recursion for each in which one mistake can be made."""

from collections import namedtuple
from functools import cache, partial

import numpy as np

from mdpbuild import Model, Outcome


def queues(first=0.3, second=0.45, holding=2, overflow=7):
    """Counts, as events: serve one of two queues, then arrivals come, then waiting is paid."""
    one = np.eye(2, dtype=int)

    def serve(states):
        for queue in (0, 1):
            yield Outcome(np.maximum(states - one[queue], 0), action=queue)

    def arrive(queue, chance, states):
        lost = overflow * (states[:, queue] == 3)
        yield Outcome(np.minimum(states + one[queue], 3), chance, lost)
        yield Outcome(states, 1 - chance)

    def join(states):
        return arrive(1, second, states)

    def wait(states):
        yield Outcome(states, amount=states @ [holding, 1])

    return Model(
        start=(3, 3),
        decision=serve,
        events=[partial(arrive, 0, first), join, wait],
        terminal=lambda states: states @ [4, 1],
        variables=["a", "b"],
        discount=0.9,
        horizon=5,
    )


def queue_outcomes(p, state, action, wait_first=False):
    left = tuple(max(n - (queue == action), 0) for queue, n in enumerate(state))
    for a, first in ((1, p["first"]), (0, 1 - p["first"])):
        for b, second in ((1, p["second"]), (0, 1 - p["second"])):
            following = (min(left[0] + a, 3), min(left[1] + b, 3))
            lost = a * (left[0] == 3) + b * (left[1] == 3)
            waiting = p["holding"] * following[0] + (left if wait_first else following)[1]
            yield first * second, following, p["overflow"] * lost + waiting


WEAR = ["new", "worn", "bad", "broken"]


def machine_outcomes(p, state, action):
    wear = WEAR.index(state)
    if action == "replace":
        return [(1, "new", p["price"])]
    if action == "mend":
        return [(1, WEAR[wear - 1], p["repair"])]
    return [(p["wear"], WEAR[wear + 1], 1 + 3 * wear), (1 - p["wear"], state, 1 + 3 * wear)]


def machine_actions(state):
    return {"new": ["run"], "broken": ["mend", "replace"]}.get(state, ["run", "mend", "replace"])


def machine(wear=0.3, repair=4, price=6.5):
    """Text labels."""
    p = {"wear": wear, "repair": repair, "price": price}
    return Model.from_functions(
        "new",
        machine_actions,
        partial(machine_outcomes, p),
        terminal=lambda state: 2 * WEAR.index(state),
        discount=0.95,
        horizon=6,
    )


def shop_outcomes(p, stock, order):
    for demand, chance in ((2, p["busy"]), (1, 1 - p["busy"])):
        sold = min(demand, stock + order)
        yield chance, stock + order - sold, p["price"] * sold - p["cost"] * order - stock**2 / 8


def shop(busy=0.35, price=5, cost=3):
    """One that maximises, with amounts of both signs."""
    return Model.from_functions(
        4,
        lambda stock: range(5 - stock),
        partial(shop_outcomes, {"busy": busy, "price": price, "cost": cost}),
        maximize=True,
        terminal=lambda stock: 1.5 * stock,
        variables=["stock"],
        discount=0.8,
        horizon=4,
    )


Plain = namedtuple("Plain", "family actions outcomes terminal discount best")
MODELS = {
    "queues": Plain(queues, lambda s: [0, 1], queue_outcomes, lambda s: 4 * s[0] + s[1], 0.9, min),
    "machine": Plain(
        machine, machine_actions, machine_outcomes, lambda s: 2 * WEAR.index(s), 0.95, min
    ),
    "shop": Plain(shop, lambda s: range(5 - s), shop_outcomes, lambda s: 1.5 * s, 0.8, max),
}


def recursion(plain, misread=lambda p: p, last_tie=False):
    """`f(parameters, state, horizon) -> (value, action)` for a `Plain`, which may be changed."""

    @cache
    def solve(parameters, state, horizon):
        if horizon == 0:
            return plain.terminal(state), None
        p = misread(dict(vars(parameters)))
        values = {
            action: sum(
                chance * (amount + plain.discount * solve(parameters, following, horizon - 1)[0])
                for chance, following, amount in plain.outcomes(p, state, action)
            )
            for action in plain.actions(state)
        }
        action = plain.best(reversed(values) if last_tie else values, key=values.get)
        return values[action], action

    return solve
