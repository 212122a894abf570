"""Families, claims and solvers for searches of ranges."""

import math
from functools import cache

import numpy as np

import papers
from mdpbuild import Model, whittle_indices


def machine(price=6, risk=0.3, weight=1):
    if price < 0:
        raise ValueError("a price cannot be negative")

    def outcomes(wear, action):
        if action == "mend":
            return [(1, 0, price)]
        cost = weight * wear
        return [(risk, min(wear + 1, 3), cost), (1 - risk, wear, cost)]

    return Model.from_functions(
        0, lambda wear: ["run", "mend"], outcomes, variables=["wear"], horizon=4
    )


def _recursion(price, risk, wear, horizon):
    if horizon == 0:
        return 0, None
    same, worse, new = (solved(price, risk, w, horizon - 1)[0] for w in (wear, min(wear + 1, 3), 0))
    return min((wear + risk * worse + (1 - risk) * same, "run"), (price + new, "mend"))


solved = cache(_recursion)


def right(p, wear, horizon):
    return solved(p.price, p.risk, wear, horizon)


def slips_at_one(p, wear, horizon):
    """It takes the fractional part of the risk, which is right for any risk below 1."""
    return solved(p.price, p.risk % 1, wear, horizon)


_answers = {}


def stale(p, wear, horizon):
    """Its cache ignores the parameters, so it is right at the first setting that it meets."""
    return _answers.setdefault((wear, horizon), right(p, wear, horizon))


def never_mend(p, wear, horizon):
    return "run"


def is_dear(price, risk):
    return price >= 20 * risk


def rises_slowly(at, wear, worse):
    return at.at_most(at.value(worse) - at.value(wear), 3)


def rent(amount=0.1):
    return Model.from_functions(0, lambda n: ["pay"], lambda n, a: [(1, 0, amount)], horizon=10)


def queue(arrival=0.3, bend=0):
    """Its states have no end. With a `bend`, the cost is not convex at 3."""

    def outcomes(n, action):
        cost = n + bend * (n == 3)
        return [(arrival, n + 1, cost), (1 - arrival, max(n - 1, 0), cost)]

    return Model.from_functions(0, lambda n: ["go"], outcomes, variables=["n"], horizon=math.inf)


ROW = (0.5, 0.25, 0.25)


def arm(p0=ROW, p1=ROW, p2=ROW, q0=ROW, q1=ROW, q2=ROW, r0=0, r1=0, r2=0, s0=1, s1=2, s2=3):
    """The rows `p` and the rewards `r` are the passive action's."""
    return papers.arm([[p0, p1, p2], [q0, q1, q2]], [[r0, r1, r2], [s0, s1, s2]], 0.9)


ARM_RANGES = {f"{row}{state}": "probabilities" for row in "pq" for state in range(3)}
ARM_RANGES |= {f"{reward}{state}": (0, 1) for reward in "rs" for state in range(3)}


def indices(parameters, horizon):
    found = whittle_indices(arm(**vars(parameters)), 1)
    return {state: found.index(state) for state in found.states}


def is_indexable(p):
    """By all eight policies at many charges: no state may turn active as the charge rises."""
    matrices = np.array([[p.p0, p.p1, p.p2], [p.q0, p.q1, p.q2]], float)
    rewards = np.array([[p.r0, p.r1, p.r2], [p.s0, p.s1, p.s2]], float)
    charges = np.linspace(-12, 12, 24001)[:, None]
    states = np.arange(3)
    values = np.full((len(charges), 3), -np.inf)
    for policy in map(np.array, np.ndindex(2, 2, 2)):
        inverse = np.linalg.inv(np.eye(3) - 0.9 * matrices[policy, states])
        values = np.maximum(values, (rewards[policy, states] - charges * policy) @ inverse.T)
    passive, active = (rewards[a] - a * charges + 0.9 * values @ matrices[a].T for a in (0, 1))
    was_passive = np.maximum.accumulate(passive >= active - 1e-12)
    return not (was_passive & (active > passive + 1e-9)).any()
