"""The generic route on the offloading model."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

import mdpbuild
from brute_force import BruteForce, random_scenario, random_states
from mdpbuild import InputError, LimitError, build, load_scenario, solve
from mdpbuild.offloading.state_space import size_bound, whole_set
from mdpbuild.offloading.truncation import build_capped, state_rows
from reference_values import EMPTY_AT_1000, FIG6_DECISIONS, FIG6_STATES, FIG8_BY_DEADLINE

SOLVERS = ["toolbox", "native", "exact"]


@pytest.mark.parametrize("preset", EMPTY_AT_1000)
@pytest.mark.parametrize("early_stop", [False, True])
def test_preset_values(preset, early_stop):
    mdp = build(load_scenario(preset).model())
    for solver in ["native"] if preset == "fig8" else ["native", "toolbox"]:
        solution = solve(mdp, solver=solver, early_stop=early_stop)
        assert solution.value() == pytest.approx(EMPTY_AT_1000[preset], abs=1e-9)


@pytest.mark.parametrize("size", FIG8_BY_DEADLINE)
@pytest.mark.slow
def test_fig8_at_other_sizes(size):
    solution = solve(build(load_scenario("fig8", N=size).model()), solver="native")
    assert solution.value() == pytest.approx(FIG8_BY_DEADLINE[size], abs=1e-9)


@pytest.mark.parametrize(("size", "states", "pairs"), [(5, 132, 627), (8, 4862, 36686)])
def test_sizes(size, states, pairs):
    scenario = load_scenario("fig8", N=size)
    for counts in (build(scenario.model()).size, size_bound(scenario)):
        assert (counts.states, counts.pairs) == (states, pairs)
    assert set(map(tuple, whole_set(scenario).tolist())) == set(build(scenario.model()).states)


def test_certain_service_leaves_one_state_even_at_a_huge_deadline():
    assert list(build(load_scenario("fig5", mu=1, N=40).model()).states) == [(0,) * 40]


def test_worked_transition():
    scenario = load_scenario("fig5", p_a=1, mu=0.25, p=[0, 0, 0, 1, 0, 0])
    mdp = build(scenario.model(), starts=[(0, 1, 2, 0, 1)])
    transitions, rewards = mdp.to_toolbox()
    row = transitions[2][mdp.index((0, 1, 2, 0, 1))]
    successors = {mdp.states[column]: p for column, p in zip(row.indices, row.data, strict=True)}
    assert successors == {(0, 0, 1, 1, 0): 0.25, (0, 1, 1, 1, 0): 0.75}
    assert rewards[mdp.index((0, 1, 2, 0, 1))].tolist()[:5] == [0, -1, -2, -3, -4]


def test_fig4_decisions():
    box = list(itertools.product(range(4), repeat=3))
    solution = solve(build(load_scenario("fig4").model(), starts=box))
    assert [s for s in box if solution.action(s) == 0] == [(0, 0, 0), (0, 0, 1), (0, 1, 0)]
    assert solution.optimal_actions((0, 0, 2)) == [1]


def test_fig5_decisions():
    solution = solve(build(load_scenario("fig5").model()))
    assert all(solution.action(s) > 0 for s in solution.mdp.states if s[0] or s[1])
    assert (
        solve(build(load_scenario("fig5").model(), [(0, 0, 1, 0, 2)])).action((0, 0, 1, 0, 2)) == 1
    )


@pytest.mark.parametrize("preset", FIG6_DECISIONS)
def test_fig6_decisions(preset):
    solution = solve(build(load_scenario(preset).model(), starts=FIG6_STATES))
    assert [solution.action(state) for state in FIG6_STATES] == FIG6_DECISIONS[preset]


@pytest.mark.parametrize("seed", range(60))
def test_agrees_with_brute_force(seed):
    scenario = random_scenario(seed, variants=seed % 2)
    discount = Fraction(9, 10) if seed % 5 == 0 else 1
    starts, truth = random_states(scenario, seed), BruteForce(scenario, discount)
    mdp = build(scenario.model(), starts)
    bound = size_bound(scenario, state_rows(scenario, starts))
    assert len(mdp.states) <= bound.states and mdp.size.pairs <= bound.pairs
    assert mdp.flatten().matrix.nnz <= min(bound.nonzeros, mdp.size.nonzeros)
    for solver in SOLVERS:
        solution = solve(mdp, solver=solver, discount=discount)
        for state in [*starts, *mdp.states[::7]]:
            expected = truth.value(state, scenario.T)
            if solver != "exact":
                expected = pytest.approx(float(expected), rel=1e-12, abs=0)
            assert solution.value(state) == expected
            assert solution.optimal_actions(state) == truth.optimal_actions(state, scenario.T)


def test_a_cheap_penalty_is_a_valid_model():
    scenario = load_scenario("fig4", C_p=0.5, T=4)
    solution = solve(build(scenario.model(), [(2, 1, 1)]))
    assert solution.value((2, 1, 1)) == pytest.approx(BruteForce(scenario).value((2, 1, 1), 4))
    assert solution.optimal_actions((2, 1, 1)) == [0]


@pytest.mark.parametrize("preset", FIG6_DECISIONS)
@pytest.mark.parametrize("solver", ["toolbox", "native"])
@pytest.mark.parametrize("horizon", [10**9, math.inf])
def test_a_huge_horizon_stops_early_with_the_right_actions(preset, solver, horizon):
    mdp = build(load_scenario(preset).model(), starts=FIG6_STATES)
    solution = solve(mdp, horizon, solver)
    assert solution.stopped_at < 1000
    assert [solution.optimal_actions(s) for s in FIG6_STATES] == [
        [action] for action in FIG6_DECISIONS[preset]
    ]
    full = solve(mdp, 2000, "native", early_stop=False)
    gain = (full.value() - EMPTY_AT_1000[preset]) / 1000
    assert solution.average() == pytest.approx(gain, rel=1e-7)


@pytest.mark.parametrize("seed", range(40))
def test_the_cap_brackets_the_true_value(seed):
    scenario = load_scenario(random_scenario(seed), batch=1 + seed % 2)
    cap, discount = 1 + seed % 3, Fraction(4, 5) if seed % 4 > 1 else 1
    truth = BruteForce(scenario, discount)
    models = build_capped(scenario, cap, state_rows(scenario, []))
    lower, upper = (solve(mdp, solver="exact", discount=discount) for mdp in models)
    for state in upper.mdp.states:
        assert sum(state) <= cap
        assert lower.value(state) <= truth.value(state, scenario.T) <= upper.value(state)


@pytest.mark.parametrize(
    ("changes", "states", "message"),
    [({"local_cost": 0.1}, [], "local_cost"), ({"C_p": 1}, [], "above"), ({}, [(1, 1, 1)], "cap")],
)
def test_a_cap_is_refused_where_it_gives_no_bounds(changes, states, message):
    scenario = load_scenario("fig4", **changes)
    with pytest.raises(InputError, match=message):
        build_capped(scenario, 2, state_rows(scenario, states))


@pytest.mark.parametrize("state", [(0, 1), (0, -1, 0), (0, 0.5, 0), "abc", (0, 0, 10**30)])
def test_bad_starts(state):
    with pytest.raises(InputError):
        build(load_scenario("fig4").model(), starts=[state])


def test_the_memory_limit_can_be_changed():
    model = load_scenario("fig8").model()
    with mdpbuild.use_limits(max_memory=0.1), pytest.raises(LimitError, match="58,786 states"):
        build(model)
    assert np.asarray(build(model).states).shape == (58786, 10)
