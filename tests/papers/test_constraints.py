"""`--subject-to`, against reference values and the whole linear program."""

import csv
import math

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

import mdpbuild
import papers
from mdpbuild import InputError, LimitError, Model, solve_constrained
from mdpvalidate import check
from places import EXAMPLES
from reports import failed

BUDGET, BOX = f"{EXAMPLES}/budget.py:make", {"age": (1, 60)}


@pytest.mark.parametrize(
    ("bound", "average", "price", "age", "chance"),
    [(0.3, 1039 / 350, 8.2, 4, 2 / 3), (0.1, 7.66857143, 67.6, 13, 1 / 7)],
)
def test_age_at_the_average(run, bound, average, price, age, chance):
    line = f"mdpbuild solve {BUDGET} --within age=1:60 --json --subject-to"
    report = run(line, f"tx <= {bound}").json
    assert report["results"][0]["average"] == approx(average, rel=1e-8)
    right = {"name": "tx", "bound": bound, "value": approx(bound), "price": approx(price)}
    assert report["constraints"] == [right]
    (drawn,) = report["randomised"]
    assert (drawn["state"], drawn["probabilities"]["send"]) == (age, approx(chance))


@pytest.mark.parametrize(
    ("options", "bound", "value", "price"),
    [
        ({"discount": 0.9, "within": BOX}, 2, 30.5699093, 9.2349974),
        ({"horizon": 10}, 2.5, 24.3286156, 5.8969996),
    ],
)
@pytest.mark.slow
def test_age_as_a_total(options, bound, value, price):
    found = solve_constrained(BUDGET, [f"tx <= {bound}"], **options)
    assert (found.value, found.prices["tx"]) == approx((value, price), rel=2e-8)
    assert found.counters["tx"] == approx(bound)


def test_two_constraints():
    found = solve_constrained(papers.two_sends, ["tx <= 0.3", "energy <= 0.7"], within=BOX)
    assert found.average == approx(271 / 90, rel=1e-9)
    assert found.prices == approx({"tx": 13 / 3, "energy": 16 / 9})


@pytest.mark.parametrize(("room", "right"), [(12, 2818.44263297), (100, 8147.95195)])
@pytest.mark.slow
def test_the_two_class_queue(room, right):
    found = solve_constrained(papers.two_classes(room), ["second <= 3000"])
    assert found.value == approx(right, rel=1e-8)


def whole_program(chances, counts, horizon, discount, sign, limits):
    """The optimum over how often each pair is used, or None. `limits` are signs and bounds."""
    size, stages = len(chances), 1 if horizon == math.inf else horizon
    leaves, enters = np.kron(np.eye(size), np.ones(3)), discount * chances.reshape(-1, size).T
    flows = np.kron(np.eye(stages), leaves) - np.kron(np.eye(stages, k=-(horizon < 99)), enters)
    starts = np.eye(1, len(flows))[0]
    if horizon == math.inf and discount == 1:
        flows[0] = 1
    rows = np.tile(counts.reshape(3, -1), stages)
    signs, bounds = np.array(limits).T
    found = linprog(
        sign * rows[0], signs[:, None] * rows[1 : 1 + len(limits)], signs * bounds, flows, starts
    )
    return sign * found.fun if found.success else None


@pytest.mark.parametrize("seed", range(60))
def test_random_models_agree_with_the_whole_program(seed):
    chances, counts = papers.random_counts(seed)
    horizon, discount = [(4, 1), (3, 0.5), (math.inf, 0.9), (math.inf, 1)][seed % 4]
    stages = sum(
        discount**t for t in range(min(horizon, 400 if discount < 1 else 1 + 3 * (horizon < 9)))
    )
    limits = [(1, round(2.1 * stages, 3)), (-1, round(2.9 * stages, 3))][: 1 + seed % 3 // 2]
    texts = [f"x <= {limits[0][1]}", f"y >= {limits[-1][1]}"][: len(limits)]
    sign = -1 if seed % 5 == 0 else 1
    model = papers.with_counts(
        chances, counts, horizon=horizon, discount=discount, maximize=sign < 0
    )
    if (right := whole_program(chances, counts, horizon, discount, sign, limits)) is None:
        with pytest.raises(InputError, match="cannot be met"):
            solve_constrained(model, texts)
        return
    found = solve_constrained(model, texts)
    assert (found.average if found.value is None else found.value) == approx(right, rel=1e-7)

    def policy(parameters, state, left):
        return found.probabilities(state, left)

    earned = mdpbuild.evaluate(model, policy, subject_to=texts)
    assert earned.feasible
    assert (earned.average if earned.value is None else earned.value) == approx(right, rel=1e-7)
    assert check(model, policy, subject_to=texts)


def threshold(age, chance):
    def policy(parameters, state, horizon):
        lottery = {"send": chance, "wait": 1 - chance}
        return lottery if state == age else "send" if state > age else "wait"

    return policy


@pytest.mark.parametrize(
    ("chance", "failures"), [(2 / 3, set()), (0.667, {"feasible"}), (0.666, {"policy"})]
)
@pytest.mark.slow
def test_a_random_policy_is_followed(chance, failures):
    report = check(BUDGET, threshold(4, chance), within=BOX, subject_to=["tx <= 0.3"])
    assert (failed(report), report.passed) == (failures, not failures)


@pytest.mark.parametrize(("average", "passes"), [(1039 / 350, True), (2.97, False)])
@pytest.mark.slow
def test_an_average_is_judged_at_the_start(average, passes):
    def solve(parameters, age, horizon):
        return 0, threshold(4, 2 / 3)(parameters, age, horizon), average

    assert check(BUDGET, solve, within=BOX, subject_to=["tx <= 0.3"]).passed == passes


def test_a_policy_that_draws_its_own_lots_fails():
    draw = np.random.default_rng(0)

    def policy(parameters, age, horizon):
        return "send" if draw.random() < 0.3 else "wait"

    report = check(BUDGET, policy, within=BOX, subject_to=["tx <= 0.3"])
    assert "{action: probability}" in str(report) and report.verdict == "failed"


@pytest.mark.usefixtures("undiagnosed")
def test_without_constraints_each_action_of_a_lottery_must_be_optimal():
    costs = {"a": 1, "b": 1, "c": 2}
    model = Model.from_functions(0, lambda s: [*costs], lambda s, a: [(1, s, costs[a])], horizon=3)
    assert check(model, lambda p, s, t: (t, {"a": 0.5, "b": 0.5, "c": 0}))
    assert failed(check(model, lambda p, s, t: (t, {"a": 0.99, "c": 0.01}))) == {"decisions"}
    assert not check(model, lambda p, s, t: (t, {"a": 0.5, "b": 0.4}))


@pytest.mark.slow
def test_an_infeasible_policy_has_no_gap(run):
    line = f"mdpbuild evaluate {BUDGET} --within age=1:60 --policy optimal --policy always:send"
    best, greedy = run(f"{line} --json --subject-to", "tx <= 0.3").json["results"]
    assert (best["feasible"], best["average"]) == (True, approx(1039 / 350))
    assert (greedy["feasible"], greedy["gap"]) == (False, None)


@pytest.mark.slow
def test_the_policy_is_written_and_passes(run):
    source = f"{BUDGET} --horizon 10 --subject-to tx<=2.5"
    assert run(f"mdpbuild solve {source} --table t.csv").status == 0
    assert run(f"mdpvalidate check {source} --candidate t.csv").status == 0


@pytest.mark.slow
def test_the_trade_off(run, tmp_path):
    line = f"mdpbuild sweep {BUDGET} --within age=1:60 --vary budget=0.1,0.3 -o t.csv --plot t.png"
    assert run(f"{line} --subject-to", "tx <= budget").status == 0
    rows = [*csv.DictReader((tmp_path / "t.csv").read_text().splitlines())]
    assert [float(row["average"]) for row in rows] == approx([7.66857143, 1039 / 350])
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "text", "cause"),
    [
        ("mdpbuild solve", "tx >= 2", "cannot be met"),
        ("mdpbuild solve", "txs <= 1", "txs"),
        ("mdpbuild solve", "tx <= budgets", "budgets"),
        ("mdpbuild solve", "tx = 1", "<="),
        ("mdpbuild solve --solver exact", "tx <= 1", "exact"),
        ("mdpvalidate check", "tx <= 1", "--candidate"),
        ("mdpvalidate check --sample 5", "tx <= 1", "--sample"),
        ("mdpvalidate check --guarantee 2%", "tx <= 1", "--guarantee"),
        ("mdpvalidate check --index send", "tx <= 1", "--index"),
        ("mdpvalidate structure", "tx <= 1", "--subject-to"),
    ],
)
@pytest.mark.slow
def test_refusals(run, line, text, cause):
    run(f"{line} {BUDGET} --within age=1:30 --subject-to", text).refused(cause)


def test_a_model_with_an_end_has_its_total_limited():
    def outcomes(state, action):
        return [(0.5, each, {"amount": 1, "x": action}) for each in (0, 1)]

    model = Model.from_functions(0, lambda s: [0, 1], outcomes, weights={"x": 0}, absorbing=bool)
    found = solve_constrained(model, ["x >= 1.5"], horizon=math.inf)
    assert (found.value, found.counters["x"]) == (approx(2), approx(1.75, abs=0.25 + 1e-9))


def test_closed_classes_are_mixed_rightly_or_refused():
    """Half the time in each of two states is best, and no stationary policy has that."""

    def outcomes(state, action):
        amount = {"amount": state + 10 * action, "x": 1 - state}
        return [(1, state ^ action, amount)]

    model = Model.from_functions(0, lambda s: [0, 1], outcomes, weights={"x": 0}, horizon=math.inf)
    with pytest.raises((InputError, LimitError), match="no such policy was found"):
        solve_constrained(model, ["x <= 0.5"])


def test_a_policy_that_costs_nothing_is_judged_by_its_averages():
    def outcomes(state, action):
        return [(1, 1 - state, {"amount": action, "x": state * (1 - action)})]

    model = Model.from_functions(0, lambda s: [0, 1], outcomes, weights={"x": 0}, horizon=math.inf)
    found = mdpbuild.evaluate(model, "always:0", subject_to=["x <= 0.6"])
    assert (found.feasible, found.gap, found.counters) == (True, 0, {"x": 0.5})
    report = check(model, lambda p, s, t: 0, subject_to=["x <= 0.6"])
    assert report.passed and "averages were compared" in str(report)
