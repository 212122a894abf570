"""Rates are uniformised, and successors are moved into a box, in one walk through the model."""

import itertools
import math
import random
from collections import Counter, namedtuple
from types import MappingProxyType

import numpy as np
import pytest
from pytest import approx

from mdpbuild import InputError, LimitError, Model, build, evaluate, solve, use_limits

Pair = namedtuple("Pair", "left right")


@pytest.mark.parametrize("seed", range(8))
def test_discounted_rates_solve_the_generators_equation(seed):
    """The values v of a chain with the generator Q satisfy (r I - Q) v = the flow of cost."""
    chance = random.Random(seed)
    size = 6
    mapping = MappingProxyType if seed % 2 else dict

    def amount():
        named = mapping({"late": chance.random(), "amount": chance.random()})
        return chance.choice([chance.uniform(-5, 5), named])

    def price(given):
        return given if isinstance(given, float) else 3 * given["late"] + given["amount"]

    def move():
        return chance.choice([0, chance.uniform(0, 30)]), chance.randrange(size), amount()

    moves = [[move() for _ in range(chance.randrange(4))] for _ in range(size)]
    running = [amount() for _ in range(size)]
    generator = np.zeros((size, size))
    flow = np.zeros(size)
    for state in range(size - 1):  # The last state is an end.
        flow[state] = price(running[state])
        for rate, successor, lump in moves[state]:
            generator[state, successor] += rate
            generator[state, state] -= rate
            flow[state] += rate * price(lump)
    model = Model.from_rates(
        0,
        lambda state: ["go"],
        lambda state, action: moves[state],
        lambda state, action: running[state],
        discount_rate=0.3,
        absorbing=lambda state: state == size - 1,
        weights={"late": 3},
    )
    expected = np.linalg.solve(0.3 * np.eye(size) - generator, flow)
    mdp = build(model, range(size))
    assert solve(mdp).values() == approx(expected, rel=1e-9, abs=1e-12)
    assert solve(mdp, solver="exact").values().astype(float) == approx(expected, abs=1e-11)


@pytest.mark.parametrize("solver", ["native", "exact"])
def test_a_model_without_any_move(solver):
    model = Model.from_rates(0, lambda state: ["idle"], lambda *_: [], lambda *_: 7)
    assert solve(build(model), solver=solver).average() == 7


def test_endless_actions_without_a_move_meet_the_limit():
    model = Model.from_rates(0, lambda state: itertools.count(), lambda *_: [])
    with use_limits(max_states=100), pytest.raises(LimitError, match="2,000 transitions"):
        build(model)


def test_lumps_that_pay_for_the_running_cost_leave_no_average():
    def rates(state, action):
        return [(1.1, 0, -10)]  # In floats this is not quite -11.

    model = Model.from_rates(0, lambda state: ["go"], rates, lambda state, action: 11)
    assert evaluate(model, "optimal").average == 0


@pytest.mark.parametrize(
    ("moves", "running", "message"),
    [
        ([(-1, 0, 0)], 0, "a rate is -1.0, but must be finite and not negative"),
        ([(math.nan, 0, 0)], 0, "a rate is nan"),
        ([(math.inf, 0, 0)], 0, "a rate is inf"),
        ([(1e308, 0, 0), (1e308, 1, 0)], 0, "the rates add up to over 1e300"),
        ([(1, 0)], 0, r"each of rates\(\) must be \(rate, next_state, cost or reward\)"),
        ([(1, 0, {"lost": 1})], 0, "the counter 'lost' is missing"),
        ([], {"lost": 1}, "the counter 'lost' is missing"),
        ([], None, r"running\(\) must give a number or named counts, not None"),
        ([], math.nan, "the cost or reward is nan"),
    ],
)
def test_a_bad_rate_is_refused_with_its_state(moves, running, message):
    model = Model.from_rates(
        3,
        lambda state: ["go"],
        lambda state, action: moves if state == 1 else [(1, 1, 0)],
        lambda state, action: running if state == 1 else 0,
    )
    with pytest.raises(InputError, match=f"state 1, action go: {message}"):
        build(model)


@pytest.mark.parametrize("form", [tuple, list, np.array, Pair._make])
@pytest.mark.parametrize("start", [(0, 0), Pair(0, 0)])
def test_a_box_is_the_model_that_clips_its_own_successors(form, start):
    def outcomes(state, step, clip=lambda value, low, high: value):
        if state == "done":
            return [(1, "done", 0)]
        left, right = state
        across = clip(left + step, -2, 3), clip(right - step, -1, 1)
        up = clip(left - 1, -2, 3), clip(right + 2, -1, 1)
        return [(0.5, form(across), left), (0.25, form(up), right), (0.25, "done", 1)]

    def clipping(state, step):
        return outcomes(state, step, lambda value, low, high: min(max(value, low), high))

    def model(function):
        return Model.from_functions(start, lambda _: [1, 4], function, variables=Pair._fields)

    found = build(model(outcomes), within={"left": (-2, 3), "right": (-1, 1)})
    expected = build(model(clipping))
    assert found.states == expected.states
    assert list(map(type, found.states)) == list(map(type, expected.states))
    assert (found.flatten().matrix != expected.flatten().matrix).nnz == 0
    assert found.flatten().cost.tolist() == expected.flatten().cost.tolist()


def test_only_a_sample_of_states_is_asked_again():
    asked = Counter()

    def rates(n, action):
        asked[n] += 1
        return [(1, n + 1, 0), (2, n - 1, 0)]

    build(Model.from_rates(0, lambda n: ["go"], rates, variables=["n"]), within={"n": (0, 2999)})
    assert sorted(asked) == list(range(3000))
    assert asked.total() <= 3200
