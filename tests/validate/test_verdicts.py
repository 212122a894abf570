"""No verdict without grounds, and no sentence in a report that is untrue."""

import json
import math
import time
from fractions import Fraction
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import classics
import mdpbuild
import worn
from mdpbuild import Model
from mdpvalidate import check, check_structure, record, regress
from mdpvalidate.report.html import to_html
from mdpvalidate.report.junit import to_junit
from mdpvalidate.testing import assert_passed, structure_tests
from reports import by_name, example, failed

pytestmark = pytest.mark.filterwarnings("ignore::mdpbuild.InputWarning")


def last_line(report):
    return str(report).splitlines()[-1]


def table(tmp_path, *lines):
    (path := tmp_path / "table.csv").write_text("\n".join(lines))
    return path


def reflected(up=0.7):
    def outcomes(n, action):
        return [(up, min(n + 1, 200), 0), (1 - up, n - 1, 0)]

    return Model.from_functions(
        1, lambda n: ["go"], outcomes, labels={"ruin": lambda n: n == 0}, absorbing=lambda n: n == 0
    )


def test_a_walk_that_is_absorbed_slowly_has_a_true_reference():
    options = {"goal": "ruin", "probability": True}
    assert check(reflected, lambda p, n, t: 1.0, **options)
    assert failed(check(reflected, lambda p, n, t: (3 / 7) ** n, **options)) == {"values"}


@pytest.mark.parametrize(("dropped", "name"), [(0, "values"), (1, "decisions")])
def test_answers_that_stop_coming_fail(dropped, name, tmp_path):
    def thin(p, horizon, when=lambda p, horizon: horizon > 1):
        parts = list(worn.solve(p, horizon))
        parts[dropped] = None if when(p, horizon) else parts[dropped]
        return parts

    record(worn.make, path := tmp_path / "g.json", horizon=5)
    assert failed(check(worn.make, lambda p, t: thin(p, t), horizon=5)) == {name}
    assert failed(regress(path, lambda p, t: thin(p, t))) == {name}
    report = check(
        worn.make,
        lambda p, t: thin(p, t, lambda p, t: p.price == 2),
        horizon=3,
        vary={"price": [2, 6]},
    )
    assert failed(report) == {name} and example(report, name).scenario.price == 2


def test_the_last_line_says_what_was_left_out(tmp_path):
    values, actions = worn.solve(worn.DEFAULTS, 4)
    assert last_line(check(worn.make, worn.right, horizon=4)) == "PASSED: 3 checks"
    report = check(worn.make, lambda p, t: worn.solve(p, t)[0], horizon=4)
    assert last_line(report).endswith("; no actions were given")
    report = check(worn.make, lambda p, t: (None, worn.solve(p, t)[1]), horizon=4)
    assert last_line(report).endswith("; no values were given")
    rows = [f"{w},4,,{actions[w]}" for w in range(10)]
    report = check(worn.make, table(tmp_path, "w,horizon,value,action", *rows), horizon=4)
    assert last_line(report).endswith("10 of the 40 questions were answered; no values were given")
    frame = pd.DataFrame({"w": range(10), "value": np.nan * values, "action": actions})
    assert failed(check(worn.make, frame, horizon=4)) == {"values"}


def test_horizon_0_and_end_states_are_no_grounds(tmp_path):
    report = check(worn.make, table(tmp_path, "w,horizon,value", "0,0,0"), horizon=5)
    assert report.verdict == "inconclusive" and "horizon 0" in report.reason
    ends = table(tmp_path, "state,value", "0,0")
    assert check(reflected, ends, horizon=5).verdict == "inconclusive"
    assert check(reflected, table(tmp_path, "state,value", "0,0", "1,0"), horizon=5).passed


def test_rounding_that_hides_all_differences_is_no_grounds(tmp_path):
    def report(digits):
        offset = Model.from_functions(0, lambda s: [0], lambda s, a: [(1, 1 - s, 1e8 + s)])
        rows = (f"{s},{1e8 + s:.{digits}e}" for s in (0, 1))
        return check(offset, table(tmp_path, "state,value", *rows), horizon=1)

    assert "rounding hides" in report(5).reason and report(9).passed


def slow(p, horizon):
    time.sleep(0.1 if horizon == 1 else 60)
    return worn.solve(p, horizon)


@pytest.mark.slow
def test_the_third_verdict_in_every_form(run, tmp_path):
    report = check(worn.make, slow, horizon=5, time_limit=0.5)
    assert not report and report.verdict == "inconclusive" and "--time-limit" in report.reason
    assert last_line(report).startswith("INCONCLUSIVE: ") and "INCONCLUSIVE" in to_html(report)
    assert {"passed": False, "verdict": "inconclusive"}.items() <= report.to_dict().items()
    suite = ElementTree.fromstring(to_junit(report))[0]
    assert (suite.get("errors"), suite.get("failures")) == ("1", "0")
    with pytest.raises(pytest.fail.Exception, match="INCONCLUSIVE"):
        assert_passed(report)
    table(tmp_path, "w,horizon,value", "0,0,0")
    done = run(f"mdpvalidate check {worn.__file__}:make --horizon 3 --candidate table.csv --json")
    assert done.status == 1 and done.json["verdict"] == "inconclusive"


def test_a_right_solver_that_is_slow_has_not_failed():
    report = check(worn.make, slow, horizon=math.inf, time_limit=0.2)
    assert not failed(report) and "--time-limit" in report.reason and "hung" not in str(report)


def test_a_policy_of_no_actions_does_not_pass():
    report = check(worn.make, lambda p, t: (None, np.full(10, 7)), horizon=math.inf)
    assert failed(report) == {"decisions", "policy"}


def drifting():
    def outcomes(n, action):
        return [(0.6, n + 1, 0), (0.4, n - 1, int(n == 1))]

    return Model.from_functions(
        1, lambda n: ["go"], outcomes, absorbing=lambda n: n == 0, variables=["n"], horizon=math.inf
    )


def test_a_claim_on_a_box_that_does_not_converge_is_inconclusive():
    claims = ["value increasing in n", "value decreasing in n"]
    options = {"where": {"n": (1, 10)}, "within": {"n": (0, 10)}}
    with mdpbuild.use_limits(max_states=1000):
        report = check_structure(drifting, claims, **options)
        with pytest.raises(pytest.fail.Exception, match="INCONCLUSIVE"):
            structure_tests(drifting, claims, **options)(claims[0])
    assert report.verdict == "inconclusive" and "have not converged" in report.reason
    assert {each.status for each in report.checks} == {"inconclusive"}
    assert "holds" not in str(report)


def test_a_claim_that_the_doubt_cannot_reach_is_decided():
    claims = ["value increasing in n", "value concave in n"]
    with mdpbuild.use_limits(max_states=300):
        report = check_structure(classics.mm1, claims, within={"n": (0, 10)})
    assert "still in doubt" in str(report)
    assert [each.status for each in report.checks] == ["pass", "fail"]


@pytest.mark.parametrize("horizon", [math.inf, 23])
@pytest.mark.parametrize(("common", "setup"), [(0, 0), (1e9, 0), (0, 1e9), (1e11, 0)])
def test_a_constant_hides_no_shape(common, setup, horizon):
    costs = [setup, 1, 0.5, 3, 4]
    ring = Model.from_functions(
        0, lambda n: ["go"], lambda n, a: [(1, n % 4 + 1, common + costs[n])], variables=["n"]
    )
    report = check_structure(ring, where={"n": (1, 4)}, horizon=horizon)
    assert {"value increasing in n", "value decreasing in n"} <= failed(report)


@pytest.mark.slow
def test_a_function_is_followed_outside_the_box():
    """The index rule is 1.087% worse than the best."""
    success = 0.9, 0.3

    def outcomes(ages, k):
        older = [age + 1 for age in ages]
        fresh = [1 if each == k else age for each, age in enumerate(older)]
        return [(success[k], fresh, sum(ages)), (1 - success[k], older, sum(ages))]

    def rule(p, ages, horizon):
        return None, max((0, 1), key=lambda k: ages[k] * (success[k] * (ages[k] - 1) + 2))

    model = Model.from_functions((1, 1), lambda ages: [0, 1], outcomes, variables=["a", "b"])
    options = {"horizon": math.inf, "within": {"a": (1, 8), "b": (1, 8)}}
    report = check(model, rule, rtol=0.01, **options)
    found = example(report, "policy")
    assert found.got / found.expected == pytest.approx(1.01087, abs=1e-5)


def test_a_finite_horizon_is_judged_on_what_it_reaches():
    def outcomes(x, y):
        return [(0.5, y - demand, abs(y - demand)) for demand in (0, 3)]

    def solve(p, x, t):
        means = (
            sum(c / 2 + solve(p, s, t - 1) / 2 for _, s, c in outcomes(x, y)) for y in (x, x + 1)
        )
        return min(means) if t else 0

    model = Model.from_functions(0, lambda x: (x, x + 1), outcomes, variables=["x"], horizon=3)
    report = check(model, solve, within={"x": (-3, 10)})
    assert report.passed and "whose boundary the process never reaches" in str(report)


@pytest.mark.parametrize(
    ("back", "failures", "phrase"), [(1, {"decisions"}, "by at most 0.46"), (0, set(), "as it is")]
)
def test_what_a_poor_action_does_to_the_average(back, failures, phrase):
    """The action loses 0.9, which is beyond the tolerance, and the average 0.45, which is not."""

    def outcomes(state, action):
        return [(1, 1 - state * back, 10.9 if action == "poor" else 10)]

    model = Model.from_functions(0, lambda s: ["go"] if s else ["good", "poor"], outcomes)
    report = check(
        model, lambda p, s, t: (None, "go" if s else "poor"), horizon=math.inf, rtol=0.05
    )
    assert failed(report) == failures
    assert report.passed == (not failures)
    assert phrase in str(report)


@pytest.mark.parametrize("count", [4, 10])
def test_the_states_in_which_a_policy_was_followed(count, tmp_path):
    rows = (f"{w},{int(w > 1)}" for w in range(count))
    report = check(worn.make, table(tmp_path, "w,action", *rows), horizon=math.inf)
    assert report.passed and ("followed in 4 of the 10 states" in str(report)) == (count == 4)
    assert ("The policy was followed in" in str(report)) == (count == 4)


def test_the_counts_of_questions_are_those_that_were_asked():
    asked = set()

    def counting(p, wear, horizon):
        asked.add((wear, horizon))
        time.sleep(0.002)
        return worn.by_state(p, wear, horizon)

    report = check(worn.make, counting, horizon=100, time_limit=0.3)
    assert last_line(report).endswith(f"{len(asked)} of the 1,000 questions were asked")
    assert by_name(report)["values"].cases == len(asked) < 1000


def test_the_stated_tolerance_is_the_one_in_use():
    def off(p, horizon):
        return worn.solve(p, horizon)[0] * (1 + 2e-5)

    assert "rtol = 3e-05" in str(report := check(worn.make, off, horizon=3, rtol=3e-5)) and report
    assert not check(worn.make, off, horizon=3, rtol=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_near_ties_that_floats_record_pass_in_fractions(seed, tmp_path):
    generator = np.random.default_rng(seed)
    costs = generator.integers(1, 4, (4, 3)) / 10
    costs += generator.choice([0, 1e-13, 1e-11], (4, 3))
    after = generator.integers(4, size=(4, 3)).tolist()

    def outcomes(s, a):
        return [(Fraction(1, 3), after[s][a], costs[s, a]), (Fraction(2, 3), (s + 1) % 4, 0.1)]

    model = Model.from_functions(0, lambda s: range(3), outcomes, horizon=6)
    record(model, path := tmp_path / "g.json")
    assert regress(path, model=model, reference="exact")


def test_a_recorded_figure_keeps_its_doubt(tmp_path):
    def off(p, wear, horizon):
        return worn.by_state(p, wear, horizon)[0] + 1e-7

    record(worn.make, path := tmp_path / "g.json", horizon=math.inf)
    assert regress(path, off).verdict == "failed"
    data = json.loads(path.read_text())
    data["answers"] = [{**row, "value_error": 2e-7} for row in data["answers"]]
    path.write_text(json.dumps(data))
    assert "own error" in regress(path, off).reason and regress(path, worn.by_state)
