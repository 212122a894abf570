"""Infinite horizons on textbook models, and on the numbers that are hard for a solver."""

import dataclasses
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

import classics
import mdpbuild
from classics import built
from mdpbuild import InputError, InputWarning, Model, build, solve

INF = math.inf
every_solver = pytest.mark.parametrize("solver", ["toolbox", "native", "exact"])


def holds(solution, truth, state=None):
    low, high = solution.bounds(state)
    return low <= truth <= high and high - low <= 1e-8 * abs(truth)


@every_solver
@pytest.mark.parametrize(
    ("model", "average", "policy"),
    [
        (classics.naor(), Fraction(28104272, 1690981), ["admit"] * 8 + ["reject"] * 23),
        (classics.age(), Fraction(505, 84), ["wait"] * 4 + ["send"] * 56),
        (classics.replacement(), Fraction(5000, 3), ["keep", "keep", "overhaul", "replace"]),
    ],
    ids=["naor", "age", "replacement"],
)
def test_averages(model, average, policy, solver):
    solution = solve(build(model), solver=solver)
    assert solution.policy() == policy and solution.average() == approx(average, rel=1e-12)
    if len(policy) < 60:  # The age is cut at 60, which moves its average by 1e-39.
        assert holds(solution, average) and (solver != "exact" or solution.average() == average)
    with pytest.raises(InputError, match="has no total"):
        solution.value()


@every_solver
def test_relative_values_and_q(solver):
    solution = solve(build(classics.replacement()), solver=solver)
    assert list(3 * solution.relative_values()) == approx([0, 4000, 11000, 13000])
    assert solution.q(2) == approx({"keep": 16000 / 3, "overhaul": 11000 / 3, "replace": 13000 / 3})
    ages = solve(build(classics.age()), solver=solver).relative_values()[:3]
    assert list(ages) == approx([0, 5.01190476, 9.02380952])
    assert solve(solution.mdp, solver=solver, discount=0.9).value() == approx(
        14948.55463008, abs=1e-8
    )


@every_solver
def test_ties_and_a_periodic_chain(solver):
    admission = solve(build(classics.naor(1, 6)), solver=solver)
    assert admission.average() == approx(3) and len(admission.optimal_actions(2)) == 2
    certain = solve(build(classics.age(10, 1)), solver=solver)
    assert certain.average() == approx(5)
    assert [age for age in range(1, 61) if len(certain.optimal_actions(age)) > 1] == [4]


@pytest.mark.parametrize("solver", ["toolbox", "native"])
def test_stock_and_car_rental(solver):
    stock = solve(build(classics.poisson_stock()), solver=solver)
    assert stock.average() == approx(35.02155527232042, rel=1e-12)
    assert [stock.action(x) for x in (-40, 6, 7)] == [80, 34, 0]
    cars = solve(build(classics.car_rental()), solver=solver)
    assert [cars.value((0, 0)), cars.value((20, 20))] == approx(
        [421.4140633965, 636.9896068044], abs=1e-8
    )
    assert [cars.action((20, 0)), cars.action((0, 20))] == [5, -4]


@pytest.mark.parametrize(
    ("cut", "average", "actions"),
    [
        (5, 3.8412698412698, "001110"),
        (10, 4.3606572890995, "01112222221"),
        (20, 4.3633487493759, ""),
    ],
)
def test_service_speeds_cut_by_hand(cut, average, actions):
    solution = solve(build(classics.speeds(cut)))
    assert solution.average() == approx(average, abs=1e-12)
    assert "".join(str(speed // 2) for speed in solution.policy()).startswith(actions)


@every_solver
def test_waiting_ties_with_going_but_the_policy_goes(solver):
    table = {0: {"wait": [(1, 0, 0)], "go": [(1, 1, 1)]}, 1: {"end": [(1, 1, 0)]}}
    solution = solve(built(table, maximize=True), INF, solver)
    assert (solution.value(), solution.optimal_actions()) == (1, ["go", "wait"])


@every_solver
def test_a_discount_near_one(solver):
    mdp = built({0: {"pay": [(1, 0, 6)]}}, discount=0.999999)
    assert holds(solve(mdp, INF, solver), 6_000_000)


@every_solver
def test_a_huge_terminal_value_does_not_hide_the_cheap_action(solver):
    mdp = built({0: {"dear": [(1, 0, 0.2)], "cheap": [(1, 0, 0.1)]}}, terminal=lambda s: 1e12)
    solution = solve(mdp, INF, solver)
    assert solution.average() == approx(0.1, rel=1e-12) and solution.optimal_actions() == ["cheap"]


def cycle(length, **fields):
    return built({s: {"go": [(1, (s + 1) % length, int(s == 0))]} for s in range(length)}, **fields)


@pytest.mark.parametrize("solver", ["toolbox", "native"])
def test_cycles_and_several_ends(solver):
    assert holds(
        solve(cycle(2, discount=0.9999), INF, solver), 1 / (1 - Fraction(9999, 10000) ** 2)
    )
    assert holds(solve(cycle(168), INF, solver), Fraction(1, 168))
    assert solve(cycle(2), 10**9, solver).value() == approx(5 * 10**8, abs=1e-3)
    forks = {0: {"go": [(0.25, 1, 0), (0.75, 2, 0)]}, 1: {"a": [(1, 1, 1)]}, 2: {"a": [(1, 2, 2)]}}
    solution = solve(built(forks), INF, solver)
    assert [solution.average(state) for state in forks] == approx([1.75, 1, 2])


def test_a_total_that_swings_has_none():
    swing = built({0: {"go": [(1, 1, 1)]}, 1: {"go": [(1, 0, -1)]}})
    with pytest.raises(InputError, match="up and down for ever"):
        solve(swing, INF).value()


def test_fractions_from_the_toolbox_stay_exact():
    third = Fraction(1, 3)
    mdp = mdpbuild.from_toolbox(np.array([[[third, 2 * third], [0, 1]]]), np.array([[third], [0]]))
    assert solve(mdp, INF, "exact").value() == Fraction(1, 2)


def test_a_changed_mdp_is_not_taken_for_the_old_one():
    mdp = built({0: {"low": [(1, 0, 1)], "high": [(1, 0, 2)]}})
    assert solve(dataclasses.replace(mdp, maximize=True), 3, "exact").value() == 6
    assert solve(dataclasses.replace(mdp, discount=0.5), INF, "exact").value() == 2
    with pytest.raises(InputError, match="takes no events"):
        build(dataclasses.replace(classics.age(), events=[lambda states: []]))


@every_solver
@pytest.mark.parametrize("horizon", [4, INF])
def test_solutions_can_be_pickled(solver, horizon):
    solution = solve(build(classics.replacement()), horizon, solver, discount=0.9)
    copy = pickle.loads(pickle.dumps(solution))
    assert (copy.q(2), copy.value(1, 2)) == (solution.q(2), solution.value(1, 2))
    assert solve(pickle.loads(pickle.dumps(solution.mdp)), 1, solver).value(3) == 6000


def test_a_prize_that_fades_is_pointed_out():
    model = Model.from_functions(
        0, lambda s: ["go"], lambda s, a: [(1, 1, 0)], absorbing=bool, terminal=float, discount=0.5
    )
    with pytest.warns(InputWarning, match="paid at the horizon.*on arrival"):
        assert solve(build(model), 3).value() == 0.125


def test_one_state_with_very_many_actions():
    model = Model.from_functions(0, lambda s: range(10_000), lambda s, a: [(1, 0, abs(a - 7) + 1)])
    with mdpbuild.use_limits(max_memory=1):
        assert solve(build(model), 3, "native").value() == 3
        try:
            assert solve(build(model), 3).action() == 7
        except mdpbuild.LimitError as refusal:
            assert "native" in str(refusal)


def test_the_command(run, tmp_path):
    source = f"{classics.__file__}:replacement"
    (result,) = run(
        "mdpbuild solve", source, *["--solver", "exact", "--json", "--state", "2"]
    ).json["results"]
    assert (result["value"], result["fraction"], result["action"]) == (None, "5000/3", "overhaul")
    assert (
        result["relative_value"] == approx(11000 / 3) and "average is 1666.67" in result["reason"]
    )
    assert result["q"]["keep"] == approx(16000 / 3)
    done = run("mdpbuild solve", source, *["--table", "h.csv", "--relative", "--q"])
    rows = np.genfromtxt(tmp_path / "h.csv", delimiter=",", names=True, deletechars="")
    assert list(3 * rows["value"]) == approx([0, 4000, 11000, 13000]), done.err
    assert rows["q:replace"][2] == approx(13000 / 3)
    assert "discount 0.999999999," in run("mdpbuild solve", source, "--discount", "0.999999999").out
