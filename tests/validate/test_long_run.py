"""`check`, `cases`, `record` and `regress` at an infinite horizon."""

import csv
import math
from dataclasses import replace

import mdptoolbox.mdp
import numpy as np
import pytest
from pytest import approx

import classics
import mdpbuild
from classics import built
from mdpvalidate import check, record, regress
from reports import by_name, example, failed

INF = math.inf
H, G = [0, 4000 / 3, 11000 / 3, 13000 / 3], 5000 / 3
POLICY = ["keep", "keep", "overhaul", "replace"]
WAITING = {0: {"wait": [(1, 0, 0)], "go": [(1, 1, 1)]}, 1: {"end": [(1, 1, 0)]}}


def random_model(discount, size=30):
    """pymdptoolbox's (P, R), and the same as an MDP."""
    rng = np.random.default_rng(1)
    chances, rewards = rng.dirichlet(np.ones(size) / 5, (3, size)), rng.random((size, 3))
    return chances, rewards, replace(mdpbuild.from_toolbox(chances, rewards), discount=discount)


def giving(answer):
    return lambda parameters, horizon: answer


def stock(solver):
    solver.run()
    return giving((np.array(solver.V), np.array(solver.policy)))


@pytest.mark.parametrize("reference", ["toolbox", "native", "exact"])
@pytest.mark.parametrize(
    "model",
    [
        classics.replacement,
        classics.naor,
        classics.age(10, 1),
        classics.from_table(WAITING, maximize=True),
    ],
)
def test_our_own_solvers(model, reference):
    report = check(model, horizon=INF, reference=reference)
    assert report.passed and by_name(report)["values" if reference == "native" else "policy"].cases


@pytest.mark.parametrize(
    ("answer", "tested"),
    [
        (lambda s: (H[s] + 77, POLICY[s], G), {"values", "decisions", "average", "policy"}),
        (lambda s: H[s], {"values"}),
        (lambda s: (None, POLICY[s]), {"decisions", "policy"}),
        (lambda s: (None, None, G), {"average"}),
    ],
)
def test_any_part_of_a_right_answer_passes(answer, tested):
    report = check(classics.replacement, lambda p, state, horizon: answer(state))
    assert report.passed and {c.name for c in report.checks if c.cases} == {"matrices", *tested}


@pytest.mark.slow
def test_each_part_can_fail():
    def wrong(answer):
        return check(classics.replacement, lambda p, state, horizon: answer(state))

    assert failed(wrong(lambda s: (H[s], POLICY[s], G + 1e-4))) == {"average"}
    assert failed(wrong(lambda s: H[s] + 1e-3 * (s == 2))) == {"values"}
    report = wrong(lambda s: (None, ["keep", "keep", "keep", "replace"][s]))
    assert failed(report) == {"decisions", "policy"} and example(report, "policy").state == 2
    assert example(report, "policy").got == approx(25000 / 13)
    assert wrong(lambda s: -H[s]).diagnosis == ["negated values"]


def test_waiting_for_ever_among_ties_fails_the_policy():
    model = built(WAITING, maximize=True, horizon=INF)
    report = check(model, lambda p, s, t: (1 - s, ["wait", "end"][s]))
    assert failed(report) == {"policy"}
    assert (example(report, "policy").expected, example(report, "policy").got) == (1, 0)
    assert check(model, lambda p, s, t: (1 - s, ["go", "end"][s])).passed


def test_a_poor_action_that_is_left_for_good_passes():
    table = {0: {"cheap": [(1, 1, 1)], "dear": [(1, 1, 5)]}, 1: {"on": [(1, 1, 2)]}}
    report = check(built(table, horizon=INF), lambda p, s, t: (None, ["dear", "on"][s]))
    assert report.passed and "misses the optimality equation" in str(report)


def test_other_relative_values_pass_if_they_solve_the_equation():
    table = {0: {"go": [(0.5, 1, 1), (0.5, 2, 1)]}, 1: {"a": [(1, 1, 1)]}, 2: {"a": [(1, 2, 1)]}}
    model = built(table, horizon=INF)
    assert check(model, lambda p, t: np.array([5.0, 0, 10])).passed
    assert failed(check(model, lambda p, t: np.array([6.0, 0, 10]))) == {"values"}


def test_the_counterexample_is_where_the_equation_breaks():
    def chain(fault=0.0):
        table = {s: {"go": [(1, min(s + 1, 9), 1 + fault * (s == 6))]} for s in range(10)}
        return built(table, discount=0.9, horizon=INF)

    values = mdpbuild.solve(chain(0.5)).values()
    report = check(chain(), lambda p, t: values)
    assert by_name(report)["values"].failures == 7 and example(report).state == 6


def test_stock_pymdptoolbox():
    chances, rewards, mdp = random_model(0.95)
    assert check(mdp, stock(mdptoolbox.mdp.PolicyIteration(chances, rewards, 0.95)), horizon=INF)
    offset = check(mdp, stock(mdptoolbox.mdp.ValueIteration(chances, rewards, 0.95)), horizon=INF)
    assert failed(offset) == {"values"} and offset.diagnosis == [
        "stopped before convergence",
        "values off by a constant",
    ]
    relative = mdptoolbox.mdp.RelativeValueIteration(chances, rewards, epsilon=1e-8)
    relative.run()
    answer = np.array(relative.V), np.array(relative.policy), relative.average_reward
    report = check(replace(mdp, discount=1), lambda p, t: answer, horizon=INF, rtol=1e-6)
    assert report.passed and by_name(report)["average"].cases == 30


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["policy_iteration", "value_iteration", "modified_policy_iteration"]
)
def test_quantecon(method):
    from quantecon.markov import DiscreteDP

    chances, rewards, mdp = random_model(0.95)
    result = DiscreteDP(rewards, chances.swapaxes(0, 1), 0.95).solve(
        method, epsilon=1e-6, max_iter=999
    )
    rtol = None if method == "policy_iteration" else 1e-6
    assert check(mdp, lambda p, t: (result.v, result.sigma), horizon=INF, rtol=rtol)


@pytest.mark.slow
def test_an_early_stop_is_named_with_the_rtol_that_passes():
    mdp = mdpbuild.build(classics.speeds(10))
    early = mdpbuild.solve(mdp).relative_values() * (1 + 3e-5 * np.cos(np.arange(11)))
    chances, rewards, other = random_model(0.95)
    values = np.zeros(30)
    for _ in range(200):
        values = (rewards.T + 0.95 * chances @ values).max(axis=0)
    for model, answer in ((mdp, early), (other, values)):
        report = check(model, giving(answer), horizon=INF)
        assert report.diagnosis[0] == "stopped before convergence"
        rtol = report.passes_at_rtol
        assert check(model, giving(answer), horizon=INF, rtol=rtol)
        assert not check(model, giving(answer), horizon=INF, rtol=rtol / 20)


def test_a_goal():
    table = {0: {"wait": [(1, 0, 0)], "go": [(0.5, 1, 1), (0.5, 0, 1)]}, 1: {"on": [(1, 0, 9)]}}
    model = classics.from_table(table, labels={"there": bool})
    assert check(model, goal="there") and check(model, goal="there", probability=True, horizon=3)
    assert check(model, lambda p, s, t: (2 - 2 * s, "go"), goal="there")
    assert "policy" in failed(check(model, lambda p, s, t: (2 - 2 * s, "wait"), goal="there"))


@pytest.mark.slow
def test_offloading(tmp_path):
    report = check("fig4", horizon=INF)
    assert report.passed and by_name(report)["theorem1"].cases and by_name(report)["average"].cases
    record("fig4", tmp_path / "g.json", horizon=INF)
    assert regress(tmp_path / "g.json")
    assert failed(regress(tmp_path / "g.json", lambda s, state, t: (None, None, 0.1))) == {
        "average"
    }


def test_golden_files(tmp_path):
    path = tmp_path / "g.json"
    record(classics.replacement, path)
    assert regress(path, model=classics.replacement)
    assert regress(path, lambda p, s, t: (H[s] - 9, POLICY[s], G))
    assert failed(regress(path, lambda p, s, t: (H[s] * 1.001, POLICY[s], G))) == {"values"}
    assert failed(regress(path, lambda p, s, t: (H[s], POLICY[s], G + 1))) == {"average"}


@pytest.mark.slow
def test_cases_make_a_table_to_fill_in(run, tmp_path):
    source = f"{classics.__file__}:replacement"
    rows = list(csv.DictReader(run("mdpvalidate cases", source).out.splitlines()))
    assert [row["horizon"] for row in rows] == ["inf"] * 4

    def checked(average):
        lines = [f"{r['wear']},inf,{H[int(r['wear'])]},{average}" for r in rows]
        (tmp_path / "t.csv").write_text("\n".join(["wear,horizon,value,average", *lines]))
        return run("mdpvalidate check", source, "--candidate", "t.csv")

    assert (checked(G).status, checked(G + 1).status) == (0, 1)


def slow_pair(leave=1e-7, starts=0):
    """Two states that are seldom left, with costs 1 and 2. They differ by 1 / (2 leave)."""
    return {
        s: {"on": [(1 - leave, s, 1 + s - starts), (leave, 2 * starts + 1 - s, 1 + s - starts)]}
        for s in (starts, starts + 1)
    }


FORK = {9: {"go": [(0.5, 0, 1.5), (0.5, 2, 1.5)]}, **slow_pair(), **slow_pair(starts=2)}


def test_a_small_residual_does_not_excuse_a_wrong_relative_value():
    model = built(slow_pair(), horizon=INF)
    assert check(model, giving({0: 0, 1: 5e6}))
    assert failed(check(model, giving({0: 0, 1: 5.001e6}))) == {"values"}
    fork = built(FORK, horizon=INF)
    assert check(fork, giving({9: 4, 0: 0, 1: 5e6, 2: 8, 3: 5e6 + 8}))
    assert not check(fork, giving({9: 4, 0: 0, 1: 5.001e6, 2: 8, 3: 5e6 + 8}))


@pytest.mark.parametrize("constant", [1e30, -1e19])
def test_a_huge_constant_is_no_answer(constant, tmp_path):
    for model in (classics.replacement, built(FORK, horizon=INF)):
        assert failed(check(model, lambda p, s, t: constant)) == {"values"}
        record(model, tmp_path / "g.json")
        assert not regress(tmp_path / "g.json", lambda p, s, t: constant)


@pytest.mark.parametrize("origin", [0, 1500, 3000])
@pytest.mark.slow
def test_large_relative_values_that_are_right_pass(origin, tmp_path):
    """M/M/1 at load 1/2 has h(n) = n (n + 1), and these are within the tolerance of that."""

    def candidate(p, n, horizon):
        return n * (n + 1) * (1 + 3e-10) - origin * (origin + 1)

    options = {"parameters": {"load": 0.5}, "within": {"n": (0, 3000)}}
    record(classics.mm1, tmp_path / "g.json", **options)
    assert check(classics.mm1, candidate, **options) and regress(tmp_path / "g.json", candidate)


def test_a_golden_file_passes_no_ambiguous_answer_unseen(tmp_path):
    table = {0: {"go": [(0.5, 1, 1), (0.5, 2, 1)]}, 1: {"a": [(1, 1, 1)]}, 2: {"a": [(1, 2, 1)]}}
    model, path = built(table, horizon=INF), tmp_path / "g.json"
    record(model, path)
    right, wrong = giving(np.array([5.0, 0, 10])), giving(np.array([6.0, 0, 10]))
    assert not regress(path, wrong) and "--model" in str(regress(path, right))
    assert regress(path, right, model=model) and not regress(path, wrong, model=model)
