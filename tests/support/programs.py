"""Sparse random models that end, and the whole linear program of their constraints."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from mdpbuild import Model

SIZE = 6
END = SIZE
NAMES = ("amount", "x", "y")

TRIP = """
import math
from mdpbuild import Model

def trip(most=0.5):
    def outcomes(left, action):
        return [(1, left - 1, {"amount": 4} if action == "slow" else {"amount": 1, "risk": 1})]

    return Model.from_functions(
        {1: 0.5, 2: 0.5}, lambda left: ["slow", "fast"], outcomes, weights={"risk": 0},
        absorbing=lambda left: left == 0, horizon=math.inf,
    )
"""
"""A trip of 1.5 legs on average costs 6, less 3 for each unit of risk."""


@dataclass
class Case:
    """`moves[state, action]` has the probability of each successor, and `counts` the `NAMES`."""

    moves: dict
    counts: dict
    start: dict
    limits: list
    maximize: bool

    @property
    def texts(self):
        return [f"{NAMES[at]} {'<=' if sign > 0 else '>='} {b}" for at, sign, b in self.limits]

    def totals_of(self, probabilities):
        """The expected `NAMES` under a policy, which must end from the start."""
        chances = {state: probabilities(state) for state in self.reachable}
        pairs = reached_pairs(self, [(s, a) for s in chances for a in chances[s]])
        chain = np.zeros((SIZE + 1, SIZE + 1))
        counts = np.zeros((SIZE + 1, len(NAMES)))
        for state, action in pairs:
            counts[state] += chances[state][action] * np.array(self.counts[state, action])
            for to, probability in self.moves[state, action].items():
                chain[state, to] += chances[state][action] * probability
        assert np.abs(np.linalg.eigvals(chain)).max() < 1 - 1e-6, "the policy may never end"
        totals = np.linalg.solve(np.eye(SIZE + 1) - chain, counts)
        return sum(probability * totals[state] for state, probability in self.start.items())

    @property
    def reachable(self):
        return {state for state, _ in reached_pairs(self, list(self.moves))}

    def model(self, **options):
        def outcomes(state, action):
            if state == END:
                return [(1, END, {})]
            amounts = dict(zip(NAMES, self.counts[state, action], strict=True))
            return [(p, to, amounts) for to, p in self.moves[state, action].items()]

        return Model.from_functions(
            self.start,
            lambda state: [a for s, a in self.moves if s == state] or [0],
            outcomes,
            weights={"x": 0, "y": 0},
            maximize=self.maximize,
            labels={"done": lambda state: state == END},
            **{"horizon": math.inf, **options},
        )


def random_case(seed):
    """Many pairs cost nothing, so free loops are common. Every third case has gains too."""
    random = np.random.default_rng(seed)
    least = -2 if seed % 3 == 2 else 0
    maximize = seed % 4 == 3
    moves = {}
    counts = {}
    for state in range(SIZE):
        for action in range(random.integers(2, 4)):
            # The first action leads onwards, so that no state is an end by accident.
            choices = range(state + 1, SIZE + 1) if action == 0 else range(SIZE + 1)
            targets = random.choice(choices, min(random.integers(1, 3), len(choices)), False)
            shares = [1.0] if len(targets) == 1 else [0.25, 0.75]
            moves[state, action] = dict(zip(targets.tolist(), shares, strict=True))
            cost = int(random.integers(least, 9)) * int(random.random() < 0.6)
            x, y = (random.integers(0, 5, 2) * (random.random(2) < 0.6)).tolist()
            counts[state, action] = (-cost if maximize else cost, x, y)
    start = {0: 1} if seed % 2 else {0: 0.5, 2: 0.3, 3: 0.2}
    limits = [(1, 1, round(random.uniform(0.5, 6), 2))]
    if seed % 5 < 2:
        limits.append((2, -1 if seed % 5 else 1, round(random.uniform(2, 9), 2)))
    return Case(moves, counts, start, limits, maximize)


def reached_pairs(case, pairs):
    """Those of `pairs` that can be taken on a run that takes no others."""
    states = set(case.start)
    for _ in range(SIZE):
        states |= {to for pair in pairs if pair[0] in states for to in case.moves[pair]}
    return [pair for pair in pairs if pair[0] in states]


def program(case, pairs, discount=1):
    """The arguments of `linprog`. Its unknowns are the expected uses of each of `pairs`."""
    flows = np.zeros((SIZE + 1, len(pairs)))
    for column, pair in enumerate(pairs):
        flows[pair[0], column] += 1
        for to, probability in case.moves[pair].items():
            flows[to, column] -= discount * probability
    counts = np.array([case.counts[pair] for pair in pairs], float).T
    return {
        "c": -counts[0] if case.maximize else counts[0],
        "A_ub": np.array([sign * counts[at] for at, sign, _ in case.limits]),
        "b_ub": [sign * bound for _, sign, bound in case.limits],
        "A_eq": flows[:SIZE],
        "b_eq": [case.start.get(state, 0) for state in range(SIZE)],
    }


def optimum(case, discount=1):
    """The best total, or else "infeasible", "unbounded" or "unattained".

    A flow may circulate in a loop that it never enters, which no policy does. So the pairs that no
    optimal flow enters are dropped, until none is left or the optimum has become worse.
    """
    pairs = reached_pairs(case, list(case.moves))
    first = linprog(**program(case, pairs, discount), options={"presolve": False})
    if not first.success:
        return {2: "infeasible", 3: "unbounded"}[first.status]
    while discount == 1:
        whole = program(case, pairs)
        whole["A_ub"] = np.vstack([whole["A_ub"], whole.pop("c")])
        whole["b_ub"].append(first.fun + 1e-9)
        most = [linprog(-row, **whole, bounds=(0, 1e4)) for row in np.eye(len(pairs))]
        if not most[0].success:
            return "unattained"
        used = [pair for pair, each in zip(pairs, most, strict=True) if each.fun < -1e-6]
        pairs = reached_pairs(case, used)
        if pairs == used:
            break
    return -first.fun if case.maximize else first.fun
