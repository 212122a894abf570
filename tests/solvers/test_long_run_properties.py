"""Infinite horizons on small random models, against every policy in fractions."""

import math
import os
import random
from fractions import Fraction

import pytest

import enumeration as truth
from mdpbuild import InputError, Model, build, solve

SEEDS = range(int(os.environ.get("MDPBUILD_SEEDS", 120)))
SOLVERS = ("toolbox", "native", "exact")


def built(table, **options):
    model = Model.from_functions(0, lambda s: table[s], lambda s, a: table[s][a], **options)
    return build(model, list(table))


def size_of(table):
    return max(
        abs(amount) for row in table.values() for each in row.values() for *_, amount in each
    )


def assert_certified(solution, state, got, right, scale):
    low, high = solution.bounds(state)
    assert low <= right <= high
    assert (
        got == right
        if solution.solver == "exact"
        else abs(got - right) <= 1e-9 * abs(right) + 1e-14 * scale
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_discounted(seed):
    table = truth.random_table(seed)
    discount = 1 - Fraction(1, random.Random(seed).choice([1, 2, 10, 10**4, 10**8]))
    earned = {policy: truth.discounted(table, policy, discount) for policy in truth.policies(table)}
    best, scale = (
        [min(each) for each in zip(*earned.values(), strict=True)],
        size_of(table) / (1 - discount),
    )
    for solver in SOLVERS:
        solution = solve(built(table), math.inf, solver, discount=discount)
        for state, own in enumerate(earned[tuple(solution.policy())]):
            assert_certified(solution, state, solution.value(state), best[state], scale)
            assert own - best[state] <= 1e-9 * abs(best[state]) + 1e-14 * scale
            assert min(solution.q(state).values()) == pytest.approx(
                best[state], rel=1e-9, abs=1e-14 * scale
            )


@pytest.mark.parametrize("seed", SEEDS)
def test_averages_and_totals(seed):
    table, scale = truth.random_table(seed), size_of(truth.random_table(seed))
    earned = {policy: truth.gain_and_bias(table, policy) for policy in truth.policies(table)}
    gain = [min(g[state] for g, _ in earned.values()) for state in table]
    bias = [min(h[state] for g, h in earned.values() if g == gain) for state in table]
    for solver in SOLVERS:
        solution = solve(built(table), math.inf, solver)
        policy = tuple(solution.policy())
        for state in table:
            own_gain, own_bias = (each[state] for each in earned[policy])
            assert own_gain - gain[state] <= 1e-12 * scale
            assert solution.action(state) == policy[state]
            if gain[state] == 0 and not truth.oscillates(table, policy, state):
                assert_certified(solution, state, solution.value(state), bias[state], scale)
                assert own_bias - bias[state] <= 1e-12 * scale
                continue
            assert_certified(solution, state, solution.average(state), gain[state], scale)
            with pytest.raises(
                InputError, match="up and down" if gain[state] == 0 else "unbounded"
            ):
                solution.value(state)
            best = min(solution.q(state).values())
            assert best == pytest.approx(
                solution.relative_value(state), rel=1e-9, abs=1e-12 * scale
            )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("best", [min, max])
@pytest.mark.slow
def test_goals(seed, best):
    table, goal = truth.random_table(seed, signs=[1]), {1}
    mdp = built(table, maximize=best is max, labels={"done": lambda state: state in goal})
    prize = {
        s: {a: [(p, t, t in goal) for p, t, _ in row[a]] for a in row} for s, row in table.items()
    }
    prize |= {s: {a: [(1, s, 0)] for a in table[s]} for s in goal}
    costs = {policy: truth.to_goal(table, policy, goal) for policy in truth.policies(table)}
    chances = {policy: truth.gain_and_bias(prize, policy)[1] for policy in truth.policies(table)}
    for solver in SOLVERS:
        for earned, probability in ((costs, False), (chances, True)):
            solution = solve(mdp, math.inf, solver, goal="done", probability=probability)
            policy = tuple("a" if action == "stay" else action for action in solution.policy())
            for state in set(table) - goal:
                right = best(each[state] for each in earned.values())
                assert earned[policy][state] == pytest.approx(right, rel=1e-12, abs=0)
                assert best(solution.q(state).values()) == pytest.approx(
                    right, rel=1e-9, abs=1e-14 * size_of(table) + 1e-15
                )
                if right == math.inf:
                    assert solution.value(state) == math.inf
                else:
                    assert_certified(
                        solution, state, solution.value(state), right, size_of(table) + probability
                    )
                    assert math.isfinite(solution.error_bound)
