"""Infinite horizons on models that floats find hard, against fractions."""

import math
import os
import random
from fractions import Fraction

import numpy as np
import pytest

import enumeration
import hard
import mdpbuild
from mdpbuild import InputError, Model, build, solve

SEEDS = range(int(os.environ.get("MDPBUILD_SEEDS", 6)))
every_model = pytest.mark.parametrize(("seed", "kind"), [(s, k) for s in SEEDS for k in hard.KINDS])


@pytest.fixture(autouse=True)
def plain_longdouble(monkeypatch):
    """As on Windows and Apple silicon."""
    monkeypatch.setattr(np, "longdouble", np.float64)


def built(table, **options):
    model = Model.from_functions(0, lambda s: table[s], lambda s, a: table[s][a], **options)
    return build(model, list(table))


def is_near(got, right, size):
    return abs(Fraction(got) - right) <= Fraction(size) / 10**6 + Fraction(1, 10**280)


def policy_of(solution):
    return ["a" if action == "stay" else action for action in solution.policy()]


def assert_totals(solution, table, stops, discount=1, sign=1):
    """With a `sign` of -1, the table holds the solution's rewards as costs."""

    def values_of(policy):
        return hard.until(table, policy, stops, discount)

    policy = policy_of(solution)
    best, earned = values_of(hard.improved(table, policy, values_of, discount)), values_of(policy)
    sizes = hard.until(
        hard.positive(table), policy, {s: abs(v) for s, v in stops.items()}, discount
    )
    for state in table:
        low, high = solution.bounds(state)
        assert low <= sign * best[state] <= high
        assert is_near(low, Fraction(high), 2 * sizes[state])
        assert is_near(solution.value(state), sign * best[state], sizes[state])
        assert is_near(earned[state], best[state], sizes[state])


@every_model
def test_totals(seed, kind):
    table = hard.hard_table(seed, kind, ends=True)
    stops = {0: 0, len(table) - 1: 0}
    try:
        assert_totals(solve(built(table), math.inf), table, stops)
    except InputError as error:
        best = hard.improved(table, ["a"] * len(table), lambda each: hard.until(table, each, stops))
        assert "overflow" in str(error) and max(map(abs, hard.until(table, best, stops))) > 1e300


@every_model
def test_probabilities(seed, kind):
    table, sign = hard.hard_table(seed, kind, ends=True), (-1) ** seed
    mdp = built(table, maximize=sign < 0, labels={"first": lambda state: state == 0})
    free = {s: {a: [(p, t, 0) for p, t, _ in row[a]] for a in row} for s, row in table.items()}
    solution = solve(mdp, solver="native", goal="first", probability=True)
    assert_totals(solution, free, {0: sign, len(table) - 1: 0}, sign=sign)


def test_probabilities_that_are_too_small_for_floats():
    test_probabilities(38, "leaks")


@every_model
def test_discounts(seed, kind):
    table = hard.hard_table(seed, kind)
    discount = 1 - Fraction(1, random.Random(seed).choice([2, 10**4, 10**12, 10**18]))
    assert_totals(solve(built(table), math.inf, discount=discount), table, {}, discount)


@every_model
def test_averages_and_relative_values(seed, kind):
    table = hard.hard_table(seed, kind)
    solution = solve(built(table), math.inf, "native")
    policy = policy_of(solution)
    best = hard.improved(table, policy, lambda policy: hard.average(table, policy)[1])
    (gain, relative), (size, _) = (
        hard.average(table, best),
        hard.average(hard.positive(table), policy),
    )
    assert is_near(hard.average(table, policy)[0], gain, size)
    for state in table:
        assert is_near(solution.average(state), gain, size)
        assert is_near(
            solution.relative_value(state), relative[state], max(relative) - min(relative)
        )
        low, high = solution.bounds(state)
        assert low <= gain <= high


@every_model
def test_a_policys_average_and_shares(seed, kind):
    table = hard.hard_table(seed, kind)
    policy = [random.Random(f"{seed} {state}").choice(list(table[state])) for state in table]
    result = mdpbuild.evaluate(built(table), policy, horizon=math.inf)
    size, _ = hard.average(hard.positive(table), policy)
    assert is_near(result.average, hard.average(table, policy)[0], size)
    for got, right in zip(result.stationary().values(), hard.shares(table, policy), strict=True):
        assert is_near(got, right, right)


@pytest.mark.parametrize("seed", range(10 * len(SEEDS)))
def test_small_models_of_any_shape_with_leaks(seed):
    table = hard.leaky_table(seed)
    earned = {each: enumeration.gain_and_bias(table, each) for each in enumeration.policies(table)}
    gain = [min(g[state] for g, _ in earned.values()) for state in table]
    bias = [min(h[state] for g, h in earned.values() if g == gain) for state in table]
    solution = solve(built(table), math.inf, "native")
    policy = tuple(solution.policy())
    gain_sizes, sizes = enumeration.gain_and_bias(hard.positive(table), policy)
    for state in table:
        low, high = solution.bounds(state)
        assert is_near(solution.average(state), gain[state], gain_sizes[state])
        assert is_near(earned[policy][0][state], gain[state], gain_sizes[state])
        try:
            total = solution.value(state)
        except InputError as error:
            assert low <= gain[state] <= high
            assert ("up and down" in str(error)) == (gain[state] == 0)
            continue
        size = max(map(abs, bias)) + max(gain_sizes) if gain_sizes[state] else sizes[state]
        assert gain[state] == 0 and low <= bias[state] <= high
        assert is_near(total, bias[state], size)
        assert is_near(earned[policy][1][state], bias[state], size)
