"""The methods that only large models get: value iteration, Krylov methods and their factorisations.

The truth comes from policy iteration on dense matrices, or from closed forms.
"""

import math
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import mdpbuild
from mdpbuild import Model, Outcome, build, solve
from mdpbuild.solvers.long_run import linear, solving, value_iteration

SIDE = 8


def random_model(seed, kind):
    """Transitions by action, and costs. Every policy has one closed class."""
    chance, size = np.random.default_rng(seed), SIDE**2
    states, transitions = np.arange(size), np.zeros((3, size, size))
    for matrix in transitions:
        if kind == "mixing":
            targets = [states + 1, *chance.integers(size, size=(10, size))]
        elif kind == "periodic":
            targets = [states + 1, *(states + 1 + 2 * chance.integers(size, size=(3, size)))]
        else:
            targets = [states + step for step in (1, -1, SIDE, -SIDE)]
        for each in targets:
            matrix[states, each % size] += chance.random(size) + 0.1
        matrix[:, 0] += 0.05 * (kind == "hub")
    transitions /= transitions.sum(axis=2, keepdims=True)
    return transitions, chance.random((size, 3)) + chance.choice([0.1, -0.1])


def by_dense_policy_iteration(transitions, costs, discount, criterion):
    """The optimal values, or the average for each state, and a function for those of a policy."""
    states = np.arange(len(costs))

    def evaluate(policy):
        system = np.eye(len(states)) - discount * transitions[policy, states]
        if criterion != "discounted":
            system[:, 0] = 1 if criterion == "average" else states == 0
        values = np.linalg.solve(system, costs[states, policy])
        if criterion == "average":
            return np.full(len(states), values[0]), np.append(0, values[1:])
        return values, values

    policy = np.zeros(len(states), int)
    while True:
        answers, values = evaluate(policy)
        q = costs + discount * (transitions @ values).T
        if not (improves := q.min(axis=1) < q[states, policy] - 1e-11).any():
            return answers, lambda policy: evaluate(policy)[0]
        policy = np.where(improves, q.argmin(axis=1), policy)


def assert_solved(seed, kind, criterion):
    transitions, costs = random_model(seed, kind)
    discount = Fraction(99, 100) if criterion == "discounted" else 1
    if criterion == "total":
        transitions[:, 0], costs[0] = np.arange(len(costs)) == 0, 0
    truth, earned = by_dense_policy_iteration(transitions, costs, float(discount), criterion)
    mdp = mdpbuild.from_toolbox(transitions, -costs)
    solution = solve(mdp, math.inf, "native", discount=discount)
    low, high = np.array([solution.bounds(state) for state in mdp.states]).T
    scale = np.abs(truth).max()
    assert (low - 1e-12 * scale <= -truth).all() and (-truth <= high + 1e-12 * scale).all()
    assert (high - low).max() <= 2e-9 * scale
    assert earned(np.array(solution.policy())) == approx(truth, abs=1e-9 * scale)


@pytest.mark.parametrize("criterion", ["discounted", "average", "total"])
@pytest.mark.parametrize("kind", ["mixing", "periodic", "grid", "hub"])
@pytest.mark.parametrize("method", ["plain", "incomplete", "thorough", "direct"])
def test_each_way_to_solve_a_policys_equations(method, kind, criterion, monkeypatch):
    monkeypatch.setattr(linear._JumpSystem, "_worth_trying", lambda self: [method])
    for seed in range(2):
        assert_solved(seed, kind, criterion)


def refuse(*arguments, **options):
    raise AssertionError("this method must not be needed")


@pytest.mark.parametrize("criterion", ["discounted", "average"])
@pytest.mark.parametrize("kind", ["mixing", "grid", "hub"])
@pytest.mark.parametrize("seed", range(3))
def test_value_iteration_settles_a_chain_that_mixes(seed, kind, criterion, monkeypatch):
    monkeypatch.setattr(solving, "_FEW_STATES", 0)
    monkeypatch.setattr(solving, "_STEPS_PER_EVALUATION", 10_000)
    monkeypatch.setattr(solving, "process_of", refuse)
    assert_solved(seed, kind, criterion)


@pytest.mark.parametrize("criterion", ["discounted", "average"])
@pytest.mark.parametrize("seed", range(3))
def test_value_iteration_hands_a_periodic_chain_over(seed, criterion, monkeypatch):
    monkeypatch.setattr(solving, "_FEW_STATES", 0)
    assert_solved(seed, "periodic", criterion)


def test_value_iteration_gives_up_soon_on_a_slow_chain():
    ring = sparse.csr_array(np.roll(np.eye(600), 1, axis=1))
    mdp = mdpbuild.from_toolbox([ring], np.arange(600.0))
    result = value_iteration.iterate(mdp, Fraction(1), 300)
    assert not result.has_converged and result.steps < 50
    assert solve(mdp, math.inf, "native").average() == approx(299.5, rel=1e-12)


def walk(side, dimensions):
    """A fair walk on a torus, which costs its first coordinate. By symmetry that is uniform."""

    def step(cells):
        for move in (*np.eye(dimensions, dtype=int), *-np.eye(dimensions, dtype=int)):
            yield Outcome((cells + move) % side, 0.5 / dimensions, cells[:, 0], action=0)

    return build(Model(start=(0,) * dimensions, decision=step))


@pytest.mark.parametrize(
    ("side", "dimensions", "gigabytes"), [(60, 2, 0.01), (16, 3, 0.02), (16, 3, 0.002)]
)
def test_no_factorisation_starts_that_may_pass_the_limit(side, dimensions, gigabytes, monkeypatch):
    mdp, incomplete = walk(side, dimensions), sparse.linalg.spilu

    def within_limit(matrix, drop, fill, **options):
        assert 12 * fill * matrix.nnz <= gigabytes * 1e9
        return incomplete(matrix, drop, fill, **options)

    monkeypatch.setattr(sparse.linalg, "splu", refuse)
    monkeypatch.setattr(sparse.linalg, "spilu", within_limit)
    with mdpbuild.use_limits(max_memory=gigabytes):
        low, high = solve(mdp, math.inf, "native").bounds()
    assert low <= (side - 1) / 2 <= high <= low + 1e-8


def test_a_slow_random_graph_is_not_factorised(monkeypatch):
    """Two random halves cost 0 and 1, and are left at chances of 1e-3 and 3e-3."""
    chance, half = np.random.default_rng(0), 5000
    is_second = np.arange(2 * half) >= half
    leaving = np.where(is_second, 3e-3, 1e-3)[:, None]
    targets = chance.integers(half, size=(2 * half, 5))
    targets += half * (is_second[:, None] ^ (np.arange(5) == 0))
    chances = np.hstack([leaving, np.tile((1 - leaving) / 4, 4)])
    matrix = sparse.csr_array((chances.ravel(), targets.ravel(), np.arange(2 * half + 1) * 5))
    matrix.resize(2 * half, 2 * half)
    monkeypatch.setattr(sparse.linalg, "splu", refuse)
    mdp = mdpbuild.from_toolbox([matrix], is_second * 1.0)
    low, high = solve(mdp, math.inf, "native").bounds()
    assert low <= 1 / 4 <= high <= low + 1e-9
