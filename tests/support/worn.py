"""A machine that wears out, and plain solvers of it: a right one, and some that go wrong."""

from types import SimpleNamespace

import numpy as np

from mdpbuild import Model

DEFAULTS = SimpleNamespace(price=6, risk=0.3, fee=0, fading=0.9)


def make(price=6, risk=0.3, fee=0, fading=0.9):
    """Action 0 runs it, at the cost of its wear. Action 1 mends it."""

    def outcomes(wear, mend):
        if mend:
            return [(1, 0, price + fee)]
        return [(risk, min(wear + 1, 9), wear), (1 - risk, wear, wear)]

    return Model.from_functions(0, lambda wear: [0, 1], outcomes, discount=fading, variables=["w"])


def q_table(p, horizon, fee=None, kept=1.0):
    """The value of each state and action. Running keeps a share `kept` of its probability."""
    wear, values = np.arange(10), np.zeros(10)
    mending = p.price + (p.fee if fee is None else fee)
    for _ in range(int(min(horizon, 600))):
        later = p.risk * values[np.minimum(wear + 1, 9)] + (1 - p.risk) * values
        table = np.c_[kept * (wear + p.fading * later), np.full(10, mending + p.fading * values[0])]
        values = table.min(axis=1)
    return table


def solve(p, horizon, **changes):
    table = q_table(p, horizon, **changes)
    return table.min(axis=1), table.argmin(axis=1)


def right(p, horizon):
    return solve(p, horizon)


def by_state(p, wear, horizon):
    values, actions = solve(p, horizon)
    return values[wear], actions[wear]
