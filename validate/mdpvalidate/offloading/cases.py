"""The standard cases: few and small, yet every known mistake shows on them."""

import itertools
import math
import random
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon, to_integer
from mdpbuild.errors import LimitError
from mdpbuild.matrices.states import States
from mdpbuild.offloading.scenario import Scenario
from mdpbuild.offloading.settings import load_scenario
from mdpbuild.offloading.state_space import whole_set, whole_set_size
from mdpbuild.offloading.truncation import state_rows
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.registry import Solver
from mdpbuild.sources import to_problem
from mdpvalidate.questions import AllStates, Questions
from mdpvalidate.reference.built import require_checkable

MAX_RANDOM = 10_000
SIZE = 4
"""At N = 3 every successor's lean state is its reduced state, which would hide a mistake."""

_SPREAD = 16  # A golden file holds so many states, evenly spaced by their number of tasks.
_SMALL = 6

# Horizon 4 is left out, so that a solver has to compute and store it on its own.
_HORIZONS = (1, 2, 3, 5)
_BINARY = list(itertools.product(range(2), repeat=SIZE))
_FEW = [
    *(state for state in _BINARY if sum(state) != 3),
    *[(0, 0, 0, 2), (0, 2, 0, 0), (0, 0, 1, 3), (0, 1, 2, 2), (2, 3, 1, 0)],
]
_MANY = [
    *_FEW,
    *((0, *state) for state in itertools.product(range(3), repeat=SIZE - 1)),
    *[(0, 0, 0, 4), (0, 0, 3, 2), (1, 2, 0, 4), (3, 1, 2, 3), (12, 0, 0, 0), (0, 0, 12, 0)],
]

# Every number has at most three digits, so a program that prints five gives it back unchanged.
_BASE = {"p_a": 0.6, "mu": 0.45, "C_o": 1, "C_p": 3.5, "p": (0.15, 0.1, 0.25, 0.3, 0.2)}
_STANDARD: dict[str, tuple[dict[str, Any], list[Any]]] = {
    "uneven-arrivals": ({}, _MANY),
    "quick-server": ({"mu": 0.9, "C_o": 2, "C_p": 5, "p": (0.5, 0.3, 0.1, 0.05, 0.05)}, _FEW),
    "rare-agent": ({"p_a": 0.05, "mu": 0.7, "C_o": 0.5, "C_p": 12}, _FEW),
    "agent-always": ({"p_a": 1}, _FEW),
    "agent-never": ({"p_a": 0}, _FEW),
    "server-never": ({"mu": 0}, _FEW),
    "server-always": ({"mu": 1}, _FEW),
    "one-deadline": ({"C_p": 1.25, "p": (0, 0, 1, 0, 0)}, _FEW),
}


def grid(problem: Problem, states: Iterable[Any], horizons: Sequence[Horizon]) -> Questions:
    """Each of `states`, those of fewest tasks first, at each of `horizons`."""
    ordered = sorted(set(states), key=lambda state: (sum(state), state))
    return Questions.grid(problem, States(state_rows(problem.parameters, ordered)), horizons)


def standard_cases() -> dict[str, Questions]:
    return {
        name: grid(to_problem(load_scenario(_BASE, N=SIZE, T=5, **changes)), states, _HORIZONS)
        for name, (changes, states) in _STANDARD.items()
    }


def random_cases(
    count: object, seed: int, sizes: Sequence[int] = (1, 2, 3, 4, 5)
) -> dict[str, Questions]:
    count = to_integer(count, "the number of random scenarios", 0)
    if count > MAX_RANDOM:
        raise LimitError(f"{count:,} random scenarios are past the limit of {MAX_RANDOM:,}")
    rng = random.Random(to_integer(seed, "the seed", 0))
    return {f"random-{n + 1}": _random_case(rng, rng.choice(sizes)) for n in range(count)}


def _random_case(rng: random.Random, size: int) -> Questions:
    def chance() -> Fraction:
        return Fraction(rng.choice([0, 100]) if rng.random() < 0.2 else rng.randint(1, 99), 100)

    # The gaps between sorted points from 0 to 20 are the arrival probabilities, in twentieths.
    cuts = [0, *sorted(rng.randint(0, 20) for _ in range(size)), 20]
    price = Fraction(rng.randint(1, 40), 10)
    horizons = sorted(rng.sample(range(1, 8), 3))
    scenario = load_scenario(
        N=size,
        T=horizons[-1],
        p_a=chance(),
        mu=chance(),
        C_o=price,
        C_p=price + Fraction(rng.randint(1, 59), 10),
        p=[Fraction(high - low, 20) for low, high in itertools.pairwise(cuts)],
    )
    states = [tuple(rng.choice([0, 0, 1, 1, 2, 4]) for _ in range(size)) for _ in range(8)]
    return grid(to_problem(scenario), [(0,) * size, *states], horizons)


def recorded_questions(case: AllStates, solver: Solver) -> Questions:
    """What a golden file holds: states of every size that arrivals make, and some with excess."""
    scenario: Scenario = case.problem.parameters
    last = require_checkable(scenario.horizon)
    size = scenario.max_deadline
    whole_set_size(scenario).require(solver.name)
    states = whole_set(scenario)
    by_size = states[np.argsort(states.sum(axis=1), kind="stable")]
    chosen = np.r_[0 : min(size + 1, 6), np.linspace(0, len(states) - 1, _SPREAD).astype(int)]
    excess = [(3,), (0, 3), (2, 1, 4)]
    if size <= _SMALL:  # Extra tasks with late deadlines multiply the states.
        excess += [(2,) * size, (0,) * (size - 1) + (2,)]
    padded = [(state + (0,) * size)[:size] for state in excess]
    horizons = sorted({min(each, last) for each in (1, 2, 3, size, size + 1, 4 * size, last)})
    if last == math.inf:
        horizons = [last]
    return grid(
        case.problem, [*map(tuple, by_size[chosen].tolist()), *padded, *case.named], horizons
    )
