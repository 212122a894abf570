"""One set of tests for every solver, on models that know nothing of offloading."""

import contextlib
import io
import math
import tracemalloc
from fractions import Fraction

import mdptoolbox.mdp
import numpy as np
import pytest
from quantecon.markov import DiscreteDP, backward_induction

from mdpbuild import (
    InputError,
    InputWarning,
    LimitError,
    Model,
    build,
    from_toolbox,
    load_scenario,
    solve,
    use_limits,
)

every_solver = pytest.mark.parametrize("solver", ["toolbox", "native", "exact"])
float_solvers = pytest.mark.parametrize("solver", ["toolbox", "native"])
extrapolates = pytest.mark.filterwarnings("ignore:this result is not exact")


def from_table(table, **options):
    """`table[state][action]` lists (probability, next state, amount)."""
    model = Model.from_functions(0, lambda s: list(table[s]), lambda s, a: table[s][a], **options)
    return build(model, starts=table)


def random_problem(seed, states=6, actions=3):
    """Dense P and R, in short decimals, which are exact as written."""
    rng = np.random.default_rng(seed)
    counts = 1 + rng.multinomial(20 - states, np.ones(states) / states, (actions, states))
    return counts / 20, rng.integers(-50, 50, (states, actions)) / 10


def as_mdp(transitions, rewards):
    states, actions = map(range, rewards.shape)
    table = {
        s: {a: [(transitions[a, s, to], to, rewards[s, a]) for to in states] for a in actions}
        for s in states
    }
    return from_table(table, maximize=True)


@every_solver
@pytest.mark.filterwarnings("ignore:infinite horizon")
@pytest.mark.parametrize("seed", range(8))
def test_agrees_with_quantecon(solver, seed):
    (transitions, rewards), discount = random_problem(seed), [1, 0.9, 0.5, 0][seed % 4]
    terminal = np.arange(6) * (seed % 3)
    problem = DiscreteDP(rewards, transitions.transpose(1, 0, 2), discount)
    values, policies = backward_induction(problem, 40, terminal)
    solution = solve(
        as_mdp(transitions, rewards), 40, solver, discount=discount, terminal_values=terminal
    )
    for horizon in (40, 9, 1):
        expected = values[40 - horizon]
        assert solution.values(horizon).astype(float) == pytest.approx(
            expected, rel=1e-11, abs=1e-11
        )
        for state in range(6):
            assert policies[40 - horizon][state] in solution.optimal_actions(state, horizon)


@every_solver
@pytest.mark.parametrize("seed", range(4))
@extrapolates
def test_infinite_horizons_against_linear_algebra(solver, seed):
    transitions, rewards = random_problem(seed)
    mdp, states = as_mdp(transitions, rewards), np.arange(6)

    discounted = solve(mdp, math.inf, solver, discount=0.9)
    expected = DiscreteDP(rewards, transitions.transpose(1, 0, 2), 0.9).solve("policy_iteration")
    assert discounted.policy() == expected.sigma.tolist() and discounted.average() is None
    for state in states:
        low, high = discounted.bounds(state)
        assert low - 1e-13 <= expected.v[state] <= high + 1e-13 and high - low < 1e-9

    average = solve(mdp, math.inf, solver)
    chain, earned = transitions[average.policy(), states], rewards[states, average.policy()]
    gain = np.linalg.matrix_power(chain, 256)[0] @ earned
    low, high = average.bounds()
    assert low - 1e-12 <= gain <= high + 1e-12 and high - low < 1e-10
    with pytest.raises(InputError, match="no total"):
        average.value()


@float_solvers
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("discount", [1, 0.99])
@pytest.mark.slow
def test_the_early_stop_is_within_its_bound(solver, seed, discount):
    mdp = as_mdp(*random_problem(seed))
    early, truth = (
        solve(mdp, 300, solver, discount=discount),
        solve(mdp, 300, "exact", discount=discount),
    )
    assert early.stopped_at < 300 and truth.stopped_at is None
    assert np.abs(early.values() - truth.values()).max() <= early.error_bound < 1e-8
    assert early.policy() == truth.policy()


@every_solver
@extrapolates
def test_a_periodic_model(solver):
    mdp = from_table({0: {"go": [(1, 1, 1)]}, 1: {"go": [(1, 2, 0)]}, 2: {"go": [(1, 0, 5)]}})
    solution = solve(mdp, 1000, solver)
    assert solution.values().tolist() == [1999, 1998, 2003] and solution.stopped_at is None
    assert solve(mdp, math.inf, solver).average() == pytest.approx(2, rel=1e-11)
    with use_limits(max_stages=500):
        assert solve(mdp, 10**9, solver).value() == 2 * 10**9 - 1


@float_solvers
def test_two_long_run_averages_put_a_huge_finite_horizon_out_of_reach(solver):
    mdp = from_table({0: {"stay": [(1, 0, 1)]}, 1: {"stay": [(1, 1, 2)]}})
    with use_limits(max_stages=500), pytest.raises(LimitError, match="no convergence"):
        solve(mdp, 10**9, solver)


@float_solvers
def test_a_late_change_is_not_extrapolated_away(solver):
    """The start costs nothing for 100 stages, and 1 in each stage after."""
    table = {s: {"go": [(1, min(s + 1, 100), int(s == 100))]} for s in range(101)}
    assert solve(from_table(table), 10**9, solver).value() == 10**9 - 100


@every_solver
def test_ties_are_all_reported_and_exact_numbers_stay_exact(solver):
    direct, split = [(1, 0, "0.3")], [(0.5, 0, "0.2"), (0.5, 0, "0.4")]
    mdp = from_table({0: {"a": direct, "b": split, "c": [(1, 0, 0.31)]}})
    solution = solve(mdp, 3, solver)
    assert solution.optimal_actions() == ["a", "b"]
    assert solution.value() == (Fraction(9, 10) if solver == "exact" else pytest.approx(0.9))


def test_the_exact_solver_refuses_binary_numbers_and_large_jobs():
    with pytest.raises(InputError, match="binary"):
        solve(from_toolbox(*random_problem(0)), 3, "exact")
    with pytest.raises(LimitError, match="small cases"):
        solve(build(load_scenario("fig8").model()), solver="exact")


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_the_toolbox_solver_is_stock_pymdptoolbox_without_its_noise(capfd):
    mdp = build(load_scenario("fig5").model())
    with contextlib.redirect_stdout(io.StringIO()):
        stock = mdptoolbox.mdp.FiniteHorizon(*mdp.to_toolbox(), 1, 50)
        stock.run()
    assert (solve(mdp, 50, early_stop=False).values() == -stock.V[:, 0]).all()
    assert capfd.readouterr() == ("", "")


@float_solvers
def test_memory_does_not_grow_with_the_horizon(solver):
    mdp, peaks = build(load_scenario("fig8", N=6).model()), []
    for horizon in (20, 20, 800):
        tracemalloc.start()
        solve(mdp, horizon, solver, early_stop=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_overflow_and_bad_arguments():
    mdp = from_table({0: {"go": [(1, 0, 1e308)]}})
    for arguments, words in [
        ({"horizon": 5}, "overflow"),
        ({}, "no horizon of its own"),
        ({"horizon": -1}, "at least 0"),
        ({"horizon": 1, "solver": "nativ"}, "Did you mean native"),
        ({"horizon": 1, "discount": 2}, "from 0 to 1"),
        ({"horizon": 1, "terminal_values": [1, 2]}, "shape"),
        ({"horizon": math.inf, "early_stop": False}, "needs the early stop"),
    ]:
        with pytest.raises(InputError, match=words):
            solve(mdp, **arguments)


@float_solvers
@pytest.mark.parametrize("horizon", [1000, 10**9, math.inf])
@pytest.mark.parametrize("terminal", [1e9, 1e18, -1e18])
def test_huge_terminal_values_fade_without_taking_digits_along(solver, horizon, terminal):
    mdp = from_table({0: {"a": [(1, 0, 1)]}}, discount=0.9, terminal=lambda _: terminal)
    assert solve(mdp, horizon, solver).value() == pytest.approx(10, rel=1e-12)


def with_huge_penalties(buy=(1, 1, 100), stay=(1, 1, 1)):
    """Most states lead to a penalty, whose rounding exceeds every other cost."""
    choices = {"keep": [(1, 0, 2)], "buy": [buy], "gamble": [(1, 2, 0)]}
    penalty = {2: {"a": [(1, 3, 0)]}, 3: {"a": [(1, 4, 0)]}, 4: {"a": [(1, 0, 1e15)]}}
    return from_table({0: choices, 1: {"keep": [stay]}, **penalty})


@every_solver
@extrapolates
@pytest.mark.parametrize("horizon", [1000, 10**9])
def test_huge_penalties_do_not_hide_small_differences(solver, horizon):
    solution = solve(with_huge_penalties(), horizon, solver)
    assert (solution.value(), solution.action()) == (horizon + 99, "buy")


@float_solvers
def test_differences_that_rounding_hides_for_good_are_refused(solver):
    two_averages = with_huge_penalties(buy=(1, 0, 100))
    assert solve(two_averages, 200, solver).value() == 2 * 197
    with pytest.raises(LimitError, match="hides whether the small ones have converged"):
        solve(two_averages, 10**9, solver)


@every_solver
def test_an_extrapolation_that_overflows_is_refused(solver):
    with pytest.raises(InputError, match="overflow at horizon 1e"):
        solve(from_table({0: {"a": [(1, 0, 1e300)]}}), 10**12, solver)


def test_the_exact_solver_says_when_it_is_not():
    mdp = from_table({0: {"a": [(1, 0, 1)]}}, discount=0.5)
    with pytest.warns(InputWarning, match="not exact"):
        assert solve(mdp, 10**9, "exact").value() == pytest.approx(2)


@pytest.mark.parametrize(
    "changed",
    [
        [(0.5, 0, 1), (0.5, 1, 1.001)],
        [(0.499, 0, 1), (0.501, 1, 1)],
        [(0.5, 0, 1), (0.5, 2, 1)],
    ],
)
def test_the_exact_solver_notices_that_the_functions_have_changed(changed):
    outcomes = [(0.5, 0, 1), (0.5, 1, 1)]
    mdp = build(Model.from_functions(0, lambda s: ["a"], lambda s, a: outcomes))
    assert solve(mdp, 3, "exact").value() == 3
    outcomes = changed
    with pytest.raises(InputError, match="has changed since"):
        solve(mdp, 3, "exact")


def test_rounding_is_not_taken_for_a_change():
    mdp = from_table({0: {"a": [(0.1, 0, 3), (0.3, 0, -1), (0.6, 0, 0)]}})
    assert solve(mdp, 3, "exact").value() == 0 == solve(mdp, 3, "native").value()


def test_terminal_values_are_copied_and_checked():
    mdp, terminal = from_table({0: {"a": [(1, 0, 1)]}}), np.zeros(1)
    solution = solve(mdp, 5, terminal_values=terminal)
    terminal += 100
    assert solution.value(horizon=4) == 4
    for bad, words in [(lambda _: 1 / 0, "state 0: .*ZeroDivision"), ([10**400], "range")]:
        with pytest.raises(InputError, match=words):
            solve(mdp, 5, terminal_values=bad)
    with pytest.raises(InputError, match="True or False"):
        from_table({0: {"a": [(1, 0, 1)]}}, maximize="False")
