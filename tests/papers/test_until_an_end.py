"""Constraints on totals until an end or a goal, and on a file's other rewards."""

import io
import json
import math
import struct
import tarfile
from dataclasses import replace

import pytest
from pytest import approx

import mdpbuild
from mdpbuild import InputError, InputWarning, Model, solve_constrained
from mdpvalidate import check
from programs import TRIP, optimum, random_case
from reports import failed

REFUSALS = {
    "infeasible": "cannot be met.* by a policy that ends",
    "unbounded": "there is no optimum",
    "unattained": "come arbitrarily close",
}
LOOPING_SEEDS = [29, 104, 134, 194, 491, 641]
"""Their optima go round a loop. In the last two, not every optimal flow enters it."""


@pytest.mark.parametrize("seed", [*range(40), *LOOPING_SEEDS])
def test_random_models_agree_with_the_whole_program(seed):
    case = random_case(seed)
    question = {"subject_to": case.texts, "goal": "done" if seed % 7 < 4 else None}
    problem = mdpbuild.Problem(case.model(), **question)
    if (right := optimum(case)) in REFUSALS:
        with pytest.raises(InputError, match=REFUSALS[right]):
            mdpbuild.solve(problem)
        return
    found = mdpbuild.solve(problem)
    assert found.value == approx(right, abs=1e-8)
    amount, *counts = case.totals_of(found.probabilities)
    assert amount == approx(right, abs=1e-8)
    for at, sign, bound in case.limits:
        assert sign * (counts[at - 1] - bound) < 1e-8


@pytest.mark.parametrize("seed", range(0, 24, 2))
def test_discounted_constraints_hold_in_expectation(seed):
    case = random_case(seed)
    model = case.model(discount=0.9)
    if (right := optimum(case, 0.9)) == "infeasible":
        with pytest.raises(InputError, match="cannot be met"):
            solve_constrained(model, case.texts)
    else:
        assert solve_constrained(model, case.texts).value == approx(right, abs=1e-8)


def routes(**more):
    """From `a`, each action has its successor, cost and risk."""
    actions = {"slow": ("b", 4, 0), "fast": ("b", 1, 1), **more}

    def outcomes(state, action):
        successor, cost, risk = actions[action]
        return [(1, successor, {"amount": cost, "risk": risk})]

    return Model.from_functions(
        "a",
        lambda state: list(actions),
        outcomes,
        weights={"risk": 0},
        absorbing=lambda state: state == "b",
        labels={"goal": lambda state: state == "b"},
    )


@pytest.mark.parametrize("question", [{"goal": "goal"}, {"horizon": math.inf}])
@pytest.mark.parametrize("more", [{}, {"wait": ("a", 0, 0)}])
def test_two_routes_are_mixed(question, more):
    problem = mdpbuild.Problem(routes(**more), subject_to="risk <= 0.5", **question)
    found = mdpbuild.solve(problem)
    assert (found.value, found.prices["risk"]) == approx((2.5, 3))
    assert found.probabilities() == approx({"slow": 0.5, "fast": 0.5})
    simulated = mdpbuild.evaluate(problem, simulate=400).simulation
    assert simulated.low < 2.5 < simulated.high
    assert mdpbuild.evaluate(problem, "always:slow").gap == approx(1.5)
    assert check(problem, lambda p, state, left: {"slow": 0.5, "fast": 0.5})


@pytest.mark.usefixtures("undiagnosed")
@pytest.mark.parametrize(("action", "fault"), [("wait", "feasible"), ("slow", "policy")])
def test_a_policy_that_never_ends_is_infeasible(action, fault):
    problem = mdpbuild.Problem(routes(wait=("a", 0, 0)), horizon=math.inf, subject_to="risk <= 0.5")
    assert mdpbuild.evaluate(problem, f"always:{action}").feasible == (action == "slow")
    assert failed(check(problem, f"always:{action}")) == {fault}


def test_a_bound_that_only_waiting_meets_is_refused():
    model = routes(slow=("b", 4, 0.75), wait=("a", 0, 0))
    with pytest.raises(InputError, match=r"by a policy that ends: .* risk = 0\.75"):
        solve_constrained(model, ["risk <= 0.5"], goal="goal")


def test_a_loop_is_taken_as_often_as_the_bound_allows():
    found = solve_constrained(routes(trade=("a", -5, 1)), ["risk <= 3"], goal="goal")
    assert (found.value, found.prices["risk"]) == approx((4 - 15, 5))
    assert found.probabilities() == approx({"trade": 0.75, "slow": 0.25})


def test_a_loop_without_a_limit_is_refused():
    with pytest.raises(InputError, match="there is no optimum"):
        solve_constrained(routes(trade=("a", -5, 0)), ["risk <= 3"], goal="goal")


def test_an_optimum_that_is_only_approached_is_refused():
    def outcomes(state, action):
        if action == "collect":
            return [(1, state, {"x": 1})]
        return [(1, action, {"amount": 1})]

    actions = {"home": ["end", "far"], "far": ["end", "collect"]}
    model = Model.from_functions(
        "home", actions.get, outcomes, weights={"x": 0}, absorbing=lambda state: state == "end"
    )
    with pytest.raises(InputError, match="arbitrarily close to 1,"):
        solve_constrained(model, ["x >= 2"], horizon=math.inf)


def test_questions_without_a_total_are_refused():
    with pytest.raises(InputError, match="does not go with --probability"):
        solve_constrained(routes(), ["risk <= 1"], goal="goal", probability=True)
    stuck = replace(routes(slow=("a", 1, 0), fast=("a", 1, 1)), start={"a": 0.1, "b": 0.9})
    with pytest.raises(InputError, match="no policy is sure to end"):
        solve_constrained(stuck, ["risk <= 1"], goal="goal")
    model = Model.from_functions(
        0, lambda s: [0], lambda s, a: [(1, 0, {"x": 1})], weights={"x": 0}
    )
    with pytest.raises(InputError, match="x is still counted there"):
        solve_constrained(model, ["x <= 1"], horizon=math.inf)


def test_a_wrong_price_does_not_pass_the_dual_bound(monkeypatch):
    from mdpbuild.pricing import mixing

    best_mix = mixing.best_mix

    def mispriced(*arguments):
        mix = best_mix(*arguments)
        return mix._replace(duals=2 * mix.duals)

    monkeypatch.setattr(mixing, "best_mix", mispriced)
    with pytest.raises(InputError, match="dual bound"):
        solve_constrained(routes(), ["risk <= 0.5"], goal="goal")


@pytest.mark.slow
def test_a_model_without_a_bound():
    """Falling by 1 takes 2 steps, or 1 if it is pushed. So each push saves a step."""

    def outcomes(n, push):
        amount = {"amount": 1, "push": push}
        return [(1, n - 1, amount)] if push else [(0.25, n + 1, amount), (0.75, n - 1, amount)]

    model = Model.from_functions(
        {2: 0.5, 6: 0.5},
        lambda n: [0, 1],
        outcomes,
        weights={"push": 0},
        absorbing=lambda n: n == 0,
        variables=["n"],
        horizon=math.inf,
    )
    found = solve_constrained(model, ["push <= 1.5"], within={"n": (0, 8)})
    assert (found.value, found.prices["push"]) == approx((8 - 1.5, 1))


def test_a_sweep_resumes(run, tmp_path):
    (tmp_path / "trip.py").write_text(TRIP)
    line = "mdpbuild sweep trip.py:trip --subject-to risk<=most -o t.csv --vary most=0.25"
    assert run(line).status == 0
    assert "1 computed, 1 resumed" in run(f"{line},0.5").out
    rows = [line.split(",") for line in (tmp_path / "t.csv").read_text().splitlines()]
    assert [float(row[rows[0].index("value")]) for row in rows[1:]] == approx([5.25, 4.5])


DRN = """@type: MDP
@reward_models
time risk
@nr_states
2
@model
state 0 [0, 0.25] init
    action slow [4, -0.25]
        1 : 1
    action fast [1, 0.75]
        1 : 1
state 1 [0, 0] goal
    action stay [0, 0]
        1 : 1
"""
CSV = """state,action,next_state,probability,cost,risk,remark
a,slow,b,1,4,0,safe
a,fast,b,1/2,1,2,3
a,fast,b,1/2,1,0,4
"""
TRANSITIONS = "2 3 3\n0 0 1 1 slow\n0 1 1 1 fast\n1 0 1 1 stay\n"
TIME = '# Reward structure "time"\n# Transition rewards\n2 3 2\n0 0 1 4\n0 1 1 1\n'
RISK = '# Reward structure "risk"\n# Transition rewards\n2 3 1\n0 1 1 1\n'
FILES = {
    "two.drn": DRN,
    "two.csv": CSV,
    "two.tra": TRANSITIONS,
    "two1.trew": TIME,
    "two2.trew": RISK,
    "two.pexp": TRANSITIONS + TIME + RISK,
}


@pytest.fixture
def files(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return tmp_path


@pytest.mark.filterwarnings("ignore:.*(without rows|were ignored. remark$)")
@pytest.mark.parametrize("name", ["two.drn", "two.csv", "two.tra", "two.pexp"])
def test_a_files_other_rewards_are_counts(files, name):
    rewards = None if name == "two.csv" else "time"
    problem = mdpbuild.Problem(files / name, rewards=rewards, horizon=math.inf)
    assert mdpbuild.solve(problem, subject_to="risk <= 0.5").value == approx(2.5)
    assert mdpbuild.evaluate(problem).counters == {"risk": 1}
    assert mdpbuild.solve(problem, solver="exact").value() == 1
    (row,) = mdpbuild.sweep(problem, {"discount": [1]}, subject_to="risk <= 0.5")
    assert row["risk"] == approx(0.5)


def test_the_other_rewards_of_a_umb_file(files):
    mdpbuild.export(mdpbuild.load(files / "two.drn", rewards="time"), files / "one.umb")
    with tarfile.open(files / "one.umb") as archive:
        members = {each.name: archive.extractfile(each).read() for each in archive}
    index = json.loads(members["index.json"])
    rewards = index["annotations"]["rewards"]
    rewards["risk"] = {**rewards["cost"], "alias": "risk"}
    members["index.json"] = json.dumps(index).encode()
    members["annotations/rewards/risk/choices/values.bin"] = struct.pack("<3d", 0, 1, 0)
    with tarfile.open(files / "two.umb", "w") as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    found = solve_constrained(files / "two.umb", ["risk <= 0.5"], rewards="cost", goal="goal")
    assert found.value == approx(2.5)


@pytest.mark.parametrize(
    ("name", "damaged", "text"),
    [
        ("two.tra", "two2.trew", RISK.replace("2 3 1", "2 3 5")),
        ("two.drn", "two.drn", DRN.replace("0.75", "high")),
    ],
)
def test_damaged_rewards_that_were_not_chosen_are_left_out(files, name, damaged, text):
    (files / damaged).write_text(text)
    with pytest.warns(InputWarning, match="the rewards risk were left out"):
        mdp = mdpbuild.load(files / name, rewards="time")
    with pytest.raises(InputError, match="no count 'risk'"):
        solve_constrained(mdp, ["risk <= 1"], horizon=1)
