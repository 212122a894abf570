"""The lean route."""

import itertools
import math

import numpy as np
import pytest

from brute_force import BruteForce, random_scenario, random_states
from mdpbuild import InputError, LimitError, load_scenario, use_limits
from mdpvalidate import LeanSolution, solve_lean
from mdpvalidate.offloading.algorithm_ii import AlgorithmII, lean_state
from mdpvalidate.offloading.lean import maps
from reference_values import EMPTY_AT_1000, FIG6_DECISIONS, FIG6_STATES, FIG8_BY_DEADLINE


def test_worked_examples():
    lean = maps.lean(np.array([(1, 2, 3, 4, 3), (0, 3, 4, 0, 5)]), 1000)
    assert lean.tolist() == [[0, 1, 1, 1, 3], [0, 1, 1, 0, 4]]
    assert maps.without(np.array([(0, 5, 6, 7, 8)]), 7).tolist() == [[0, 0, 4, 7, 8]]
    assert maps.reduced(np.array([(0, 1, 2, 0, 0)]), 1000).tolist() == [[0, 0, 2, 0, 0]]


def test_deadlines_beyond_the_horizon_are_left_alone():
    assert maps.lean(np.array([(1, 3, 9)]), 2).tolist() == [[0, 1, 9]]


@pytest.mark.parametrize("preset", EMPTY_AT_1000)
@pytest.mark.parametrize("early_stop", [False, True])
def test_preset_values(preset, early_stop):
    solution = solve_lean(preset, early_stop=early_stop)
    assert solution.value() == pytest.approx(EMPTY_AT_1000[preset], abs=1e-9)
    assert (solution.explain().stopped_at is not None) == early_stop


@pytest.mark.parametrize(("size", "lean_states"), [(5, None), (8, 645), (12, 68307)])
def test_fig8_at_other_sizes(size, lean_states):
    solution = solve_lean(load_scenario("fig8", N=size))
    assert solution.value() == pytest.approx(FIG8_BY_DEADLINE[size], abs=1e-9)
    assert solution.state_count == (lean_states or solution.state_count)


def test_fig4_and_fig5_decisions():
    fig4, fig5 = solve_lean("fig4"), solve_lean("fig5")
    box = list(itertools.product(range(4), repeat=3))
    assert [s for s in box if fig4.action(s) == 0] == [(0, 0, 0), (0, 0, 1), (0, 1, 0)]
    assert fig4.action((0, 0, 2)) == fig5.action((0, 0, 1, 0, 2)) == 1
    assert all(fig5.action(s) for s in itertools.product(range(2), repeat=5) if s[0] or s[1])


@pytest.mark.parametrize("preset", FIG6_DECISIONS)
@pytest.mark.parametrize("horizon", [1000, 10**9, math.inf])
def test_fig6_decisions(preset, horizon):
    solution = solve_lean(load_scenario(preset, T=horizon))
    for state, action in zip(FIG6_STATES, FIG6_DECISIONS[preset], strict=True):
        answer = solution.explain(state)
        assert answer.optimal_ranges == [(action, action)]
        assert answer.excess + answer.reduced_action == action
        assert answer.stopped_at < 1000


@pytest.mark.parametrize("seed", range(120))
def test_agrees_with_brute_force(seed):
    scenario = random_scenario(seed, variants=seed % 2)
    truth, solution = BruteForce(scenario), solve_lean(scenario)
    states = random_states(scenario, seed, most=7 if scenario.N < 4 else 3)
    horizons = range(1, scenario.T + 1)
    streamed = LeanSolution(scenario, False, exact=True).answers(np.array(states), horizons)
    for horizon, (values, actions) in zip(horizons, streamed, strict=True):
        for state, value, action in zip(states, values, actions, strict=True):
            optimal = truth.optimal_actions(state, horizon)
            assert value == truth.value(state, horizon)
            assert action in optimal
            answer = solution.explain(state, horizon)
            assert answer.value == pytest.approx(float(value), rel=1e-12, abs=0)
            assert solution.optimal_actions(state, horizon) == optimal
            choices = truth.choices(state, horizon)
            for choice, cost in answer.costs.items():
                assert cost == pytest.approx(float(choices[choice]), rel=1e-12, abs=0)


@pytest.mark.parametrize("seed", range(40))
def test_the_literal_algorithm_agrees_with_brute_force_and_with_the_fast_one(seed):
    scenario = random_scenario(seed)
    truth, literal, fast = BruteForce(scenario), AlgorithmII(scenario), solve_lean(scenario)
    for state in random_states(scenario, seed, count=12):
        for horizon in (scenario.T, 1):
            left, tasks = literal.decide(state, horizon)
            choices = truth.choices(state, horizon)
            assert float(choices[tasks]) == pytest.approx(float(min(choices))) or not scenario.p_a
            assert sum(left) == sum(state) - tasks
            assert lean_state(state, horizon) == fast.explain(state, horizon).lean
            for value in (truth.value(state, horizon), fast.value(state, horizon)):
                assert literal.value(state, horizon) == pytest.approx(
                    float(value), rel=1e-12, abs=0
                )


def test_the_literal_algorithm_infers_nothing_from_a_stored_0():
    algorithm = AlgorithmII(load_scenario("fig6a"))
    assert [algorithm.decide(state, 40)[1] for state in FIG6_STATES] == FIG6_DECISIONS["fig6a"]


def test_an_answer_does_not_depend_on_what_was_asked_before():
    warm = solve_lean("fig5")
    for horizon in (7, 30, 500, 20, 1000):
        assert warm.explain(None, horizon) == solve_lean("fig5").explain(None, horizon)


def test_text_and_json_give_one_decision(run):
    line = "mdpvalidate lean fig4 --set p_a=1 --state 1,2,3"
    assert run(f"{line} --json").json["results"][0]["action"] == 1
    assert "1, the smallest optimal L. Algorithm II's L_g + L_r = 4 + 0 ties" in run(line).out


def test_many_tasks_beyond_the_horizon_under_a_local_cost():
    scenario = load_scenario("fig4", local_cost=2.5, T=2)
    truth, solution = BruteForce(scenario), solve_lean(scenario)
    for state in [(1, 1, tasks) for tasks in range(14)]:
        assert solution.value(state) == pytest.approx(float(truth.value(state, 2)))
        assert solution.optimal_actions(state) == truth.optimal_actions(state, 2)


@pytest.mark.parametrize("tasks", [10**6, 10**30])
def test_a_huge_state(tasks):
    """Past (9,9,9), each further task with deadline i costs 1 + 2 * 0.3^i and is offloaded."""
    scenario = load_scenario("fig4", T=4)
    truth, answer = BruteForce(scenario), solve_lean(scenario).explain((tasks,) * 3)
    further = (tasks - 9) * (3 + 2 * (0.3 + 0.09 + 0.027))
    assert answer.value == pytest.approx(truth.value((9, 9, 9), 4) + further, rel=1e-13)
    (action,) = truth.optimal_actions((9, 9, 9), 4)
    assert answer.optimal_ranges == [(action + 3 * (tasks - 9),) * 2]


def test_millions_tie_when_the_agent_is_certain_or_never_comes():
    state = (5, 10**6, 10**6)
    certain = solve_lean(load_scenario("fig4", p_a=1)).explain(state)
    assert certain.optimal_ranges[0][0] == 5 and certain.optimal_ranges[0][1] > 2 * 10**6
    never = solve_lean(load_scenario("fig4", p_a=0)).explain(state)
    assert never.optimal_ranges == [(0, sum(state))]


def test_the_early_stop_is_within_its_bound():
    scenario = load_scenario("fig6b", T=5000)
    answer = solve_lean(scenario).explain()
    assert abs(answer.value - solve_lean(scenario, early_stop=False).value()) <= answer.error_bound
    assert answer.error_bound < 1e-11 * answer.value


def test_refusals():
    with pytest.raises(InputError, match="C_p > C_o"):
        solve_lean(load_scenario("fig4", C_p=1))
    with pytest.raises(LimitError, match="lean states"):
        solve_lean(load_scenario("fig8", N=30))
    with use_limits(max_stages=8), pytest.raises(LimitError, match="no convergence"):
        solve_lean(load_scenario("fig5", T="inf")).explain()
    with pytest.raises(InputError, match="2 entries"):
        solve_lean("fig4").value((1, 2))


def test_a_value_that_overflows_is_refused():
    with pytest.raises(InputError, match="overflows"):
        solve_lean(load_scenario("fig4", T="1e300", C_p="1e100")).value()
