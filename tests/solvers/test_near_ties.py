"""Ordinary models in which many actions all but tie: like queues, frozen lakes and long lines."""

import math
import random
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx
from scipy.sparse import csgraph

import mdpbuild
from mdpbuild import Model, Outcome, build, solve


def two_servers(room, arrival, second_cost=1):
    """An arrival joins one of two queues, and costs 50 if that is full. Each serves at rate 1."""
    rate, units = arrival + 2, np.eye(2, dtype=int)

    def step(lengths):
        holding = lengths @ np.array([1, second_cost]) / rate
        for queue in (0, 1):
            lost = 50 * (lengths[:, queue] == room)
            joined = np.minimum(lengths + units[queue], room)
            yield Outcome(joined, arrival / rate, holding + lost, action=queue)
            for unit in units:
                yield Outcome(np.maximum(lengths - unit, 0), 1 / rate, holding, action=queue)

    return build(Model(start=(0, 0), decision=step))


def one_step_of_two_servers(values, arrival, second_cost=1):
    """The value of joining each queue, on a square of relative `values`."""
    first, second = np.indices(values.shape)
    room, around = len(values) - 1, np.pad(values, 1, mode="edge")
    common = first + second_cost * second + around[:-2, 1:-1] + around[1:-1, :-2]
    joined = [around[2:, 1:-1] + 50 * (first == room), around[1:-1, 2:] + 50 * (second == room)]
    return (common + arrival * np.array(joined)) / (arrival + 2)


@pytest.mark.parametrize(
    ("room", "arrival", "second_cost"),
    [(68, 4, 1), (100, 2.6, 1), (140, 2.6, 1), (80, 1.9, 1), (75, 2.6, 1.001)],
)
def test_like_queues_have_an_average_a_policy_and_relative_values(room, arrival, second_cost):
    """In overload one queue stays full, and it takes ages until the two change places."""
    mdp = two_servers(room, arrival, second_cost)
    with mdpbuild.use_limits(max_exact_work=1):
        solution = solve(mdp, math.inf, "native")
    places = tuple(np.array(list(mdp.states)).T)
    values = np.zeros((room + 1, room + 1))
    values[places] = solution.relative_values()
    q = one_step_of_two_servers(values, arrival, second_cost)
    # The optimal average lies between the least and the greatest gain of one step.
    assert q.min(axis=0) - values == approx(solution.average(), rel=1e-8)
    assert q[(solution.policy(), *places)] == approx(q.min(axis=0)[places], abs=1e-7)
    is_symmetric = np.abs(values - values.T).max() <= 1e-9 * np.ptp(values)
    assert is_symmetric == (second_cost == 1)


def lake(side, holes, slip, seed):
    """Crossing to the far corner earns 1. A step may slip to either side, and a hole ends it."""
    draw, corner = random.Random(seed), (side - 1, side - 1)
    ends = {cell for cell in np.ndindex(side, side) if draw.random() < holes} - {(0, 0)} | {corner}
    moves = [(0, -1), (1, 0), (0, 1), (-1, 0)]

    def outcomes(cell, heading):
        for turn, chance in ((-1, slip), (0, 1 - 2 * slip), (1, slip)):
            move = moves[(heading + turn) % 4]
            after = tuple(min(max(cell[k] + move[k], 0), side - 1) for k in (0, 1))
            yield chance, after, int(after == corner)

    options = {"absorbing": ends.__contains__, "maximize": True}
    return build(Model.from_functions((0, 0), lambda cell: range(4), outcomes, **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [(70, 0.1, 0.2, 1), (70, 0.15, 0.05, 2), (70, 0.09, 1 / 3, 6), (30, 0.1, 0.1, 7)]
)
def test_a_lake_whose_chances_are_nearly_all_the_same(shape):
    mdp = lake(*shape)
    with mdpbuild.use_limits(max_exact_work=1):
        solution = solve(mdp, math.inf, "native")
    low, high = np.array([solution.bounds(state) for state in mdp.states]).T
    assert (high - low).max() <= 1e-6

    # Value iteration rises to the optimum from below.
    flat = mdp.flatten()
    first = np.flatnonzero(np.diff(flat.pair_state, prepend=-1))
    reward, rising = np.abs(flat.cost), np.zeros(len(first))
    for _ in range(2000):
        rising = np.maximum.reduceat(reward + flat.matrix @ rising, first)
    assert (rising <= high + 1e-13).all()
    best = np.maximum.reduceat(reward + flat.matrix @ solution.values(), first)
    assert best == approx(solution.values(), abs=1e-9)

    # The policy earns the values: it keeps to them in each step, and it can always still arrive.
    chosen = first + [0 if action == "stay" else action for action in solution.policy()]
    rows, values = flat.matrix[chosen], solution.values()
    assert reward[chosen] + rows @ values == approx(values, abs=1e-12)
    steps = csgraph.dijkstra(rows.T, indices=np.flatnonzero(reward[chosen]), min_only=True)
    assert np.isfinite(steps[values > 0]).all()


@pytest.mark.parametrize("solver", ["native", "exact"])
def test_a_long_line_with_waiting(solver):
    """A careful step takes 2 tries at 1 each, and a bold one 1.25 at 1 or at 2, by turns."""

    def outcomes(place, manner):
        chance = Fraction(1, 2) if manner == "careful" else Fraction(4, 5)
        cost = 1 if manner == "careful" else 1 + place % 2
        return [(chance, place + 1, cost), (1 - chance, place, cost)]

    model = Model.from_functions(
        0, lambda place: ["careful", "bold"], outcomes, absorbing=lambda place: place == 2000
    )
    solution = solve(build(model), math.inf, solver)
    low, high = solution.bounds()
    assert low <= 3250 <= high <= low + 1e-7
    assert [solution.action(place) for place in (0, 1)] == ["bold", "careful"]
