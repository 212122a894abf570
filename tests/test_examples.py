"""The example models, against published values and the libraries that they come from."""

import runpy
from fractions import Fraction

import mdptoolbox.example
import pytest
from pytest import approx

import mdpbuild
import mdpvalidate
from model_samples import example, table_values, values
from places import EXAMPLES
from reference_values import EMPTY_AT_1000

every_solver = pytest.mark.parametrize("solver", ["toolbox", "native", "exact"])


@every_solver
def test_forest(solver):
    solution = mdpbuild.solve(example("forest"), solver=solver)
    assert solution.values().tolist() == approx([2.6973, 5.9373, 9.9373], abs=1e-12)
    assert solution.policy(horizon=1) == ["wait", "cut", "wait"]


def test_forest_has_the_matrices_of_pymdptoolbox():
    transitions, rewards = example("forest").to_toolbox()
    expected_transitions, expected_rewards = mdptoolbox.example.forest()
    assert [each.toarray().tolist() for each in transitions] == expected_transitions.tolist()
    assert rewards == approx(expected_rewards)


@every_solver
def test_inventory(solver):
    solution = mdpbuild.solve(example("inventory"), solver=solver)
    assert solution.values().tolist() == [Fraction(n, 16) for n in (67, 129, 194, 227)]
    assert [solution.action(0, horizon=left) for left in (3, 2, 1)] == [3, 2, 0]


@every_solver
def test_the_robot_recharges_only_when_low(solver):
    mdp, table = example("robot"), runpy.run_path(str(EXAMPLES / "robot.py"))["OUTCOMES"]
    assert values(mdp, 10, solver) == approx(table_values(table, 10, max))
    assert mdpbuild.solve(mdp, solver=solver).policy() == ["search", "recharge"]
    flat = mdp.flatten()
    recharging = flat.pair_state[flat.pair_action == mdp.actions.index("recharge")]
    assert [mdp.states[state] for state in recharging] == ["low"]


def test_an_agent_without_memory_gives_the_papers_value():
    names = runpy.run_path(str(EXAMPLES / "markov_agent.py"))
    scenario, empty = names["scenario"], (0,) * 5
    chance = scenario.p_a
    solution = mdpbuild.solve(mdpbuild.build(names["make_model"](scenario, chance, chance)))
    mean = chance * solution.value((1, *empty)) + (1 - chance) * solution.value((0, *empty))
    assert mean == approx(EMPTY_AT_1000["fig5"], abs=1e-9)


def test_an_agent_with_memory_by_hand():
    """One task that expires in two slots, with no arrivals and no service, costs 1 if the agent
    is there in time and 3 if not."""
    make_model = runpy.run_path(str(EXAMPLES / "markov_agent.py"))["make_model"]
    scenario = mdpbuild.load_scenario("fig5", N=2, T=2, p=[1, 0, 0], mu=0, C_o=1, C_p=3)
    model = make_model(scenario, comes=Fraction(1, 4), stays=Fraction(9, 10))
    solution = mdpbuild.solve(mdpbuild.build(model, [(0, 0, 1), (1, 0, 1)]), solver="exact")
    assert solution.value((0, 0, 1)) == Fraction(1, 4) * 1 + Fraction(3, 4) * 3
    assert (solution.value((1, 0, 1)), solution.optimal_actions((1, 0, 1))) == (1, [1])


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("forest", "age 2: wait, worth 9.9373"),
        ("inventory", "stock 0: profit 67/16, orders by month [3, 2, 0]"),
        ("robot", "low: recharge"),
        ("markov_agent", "5 slots: cost 317.6592"),
    ],
)
def test_examples_run_as_scripts(name, line, capsys):
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert line in capsys.readouterr().out


def test_service_speeds():
    model = runpy.run_path(str(EXAMPLES / "speeds.py"))["make"]()
    solution = mdpbuild.solve(mdpbuild.build(model, within={"n": (0, 60)}))
    assert solution.average() == approx(2762 / 633, rel=1e-12)
    assert solution.policy()[:9] == [1, 3, 3, 3, 5, 5, 5, 5, 5]


def test_age_of_information():
    names = runpy.run_path(str(EXAMPLES / "age.py"))
    claims = ["policy threshold in age", names["sending_gains_with_age"]]
    report = mdpvalidate.check_structure(names["make"], claims, within={"age": (1, 30)})
    assert report.passed and report.checks[0].found == {"threshold": 5}
