"""A model that is built again in fractions is the model that was built in floats."""

import math
import random
from fractions import Fraction

import pytest
from pytest import approx

from mdpbuild import InputError, InputWarning, Model, Outcome, build, solve
from mdpbuild.mdp.rational import in_fractions


def one_action(outcomes, start=0, **options):
    return Model.from_functions(start, lambda state: ["go"], outcomes, **options)


@pytest.mark.parametrize("duration", ["0.001", "0.1", "1", "10"])
def test_durations_whose_rate_is_a_power_of_ten(duration):
    """Rounding puts the total rate on either side of it, where the stage rate jumps."""
    step = {"amount": 1, "time": float(duration)}
    for percent in range(1, 50, 2):
        moves = [(percent / 100, 0, step), ((100 - percent) / 100, 1, step)]
        mdp = build(one_action(lambda state, action, moves=moves: moves, per="time"))
        assert solve(mdp, solver="exact").average() == 1 / Fraction(duration)


@pytest.mark.parametrize("discount_rate", [0, 0.5])
def test_rates_that_add_up_to_just_under_one(discount_rate):
    def rates(state, action):
        return [(0.7, 0, 0), (0.2, 1, 5), (0.1, 2, 0)]

    model = Model.from_rates(0, lambda state: ["go"], rates, lambda state, action: 2, discount_rate)
    solution = solve(build(model), solver="exact")
    if discount_rate:
        assert solution.value() == 6
    else:
        assert solution.average() == 3


@pytest.mark.parametrize("seed", range(5))
def test_the_matrices_have_the_same_entries(seed):
    chance = random.Random(seed)
    table = [[(Fraction(1, 6), chance.randrange(9), 1) for _ in range(6)] for _ in range(9)]
    mdp = build(one_action(lambda state, action: table[state]), within={"state": (0, 5)})
    floats = mdp.decision.factor.matrix
    exact = in_fractions(mdp).decision.factor.matrix
    assert exact.indptr.tolist() == floats.indptr.tolist()
    assert exact.indices.tolist() == floats.indices.tolist()
    assert exact.data.astype(float) == approx(floats.data, rel=1e-15)


def test_an_end_that_stays_in_two_ways_stops_a_clock():
    def outcomes(state, action):
        if state == "done":
            return [(0.5, "done", 0), (0.5, "done", 0)]
        return [(0.5, "done", 1), (0.5, (0, state[1] + 1), 1)]

    model = one_action(outcomes, (0, 0), variables=["x", "t"], clock="t", horizon=3)
    assert solve(build(model), solver="exact").value() == Fraction(7, 4)


def test_an_impossible_outcome_may_have_any_amount():
    mdp = build(one_action(lambda state, action: [(1, 0, 2), (0, 1, math.inf)]))
    assert solve(mdp, 3, "exact").value() == 6


def test_a_probability_that_floats_lose_is_refused():
    tiny = Fraction(1, 10**400)
    mdp = build(one_action(lambda state, action: [(1 - tiny, 1, 1), (tiny, 0, 5)], start=1))
    with pytest.raises(InputError, match="in fractions the model reaches other states"):
        solve(mdp, 3, "exact")


def as_functions(chances):
    return one_action(lambda state, action: [(p, 0, 10**12) for p in chances])


def as_events(chances):
    def decide(states):
        return [Outcome(states, p, 10**12, action="go") for p in chances]

    return Model(start=0, decision=decide)


@pytest.mark.parametrize("form", [as_functions, as_events])
def test_a_row_that_is_scaled_keeps_a_certain_cost(form):
    assert solve(build(form([0.5, 0.4999999995])), 1).value() == approx(10**12, rel=1e-15)
    with pytest.warns(InputWarning, match="scaled to sum to 1"):
        assert solve(build(form([0.7, 1 - 0.7])), 1, "exact").value() == 10**12
