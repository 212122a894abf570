"""`--tune`, labels and `relative_gap`."""

import math
import pickle
from collections import Counter
from functools import partial

import pytest
from pytest import approx

import heuristics
import mdpbuild
import mdpvalidate
from heuristics import admit_below, server, server_cost, shop, shop_gain, steady
from mdpbuild import InputError, LimitError, Model, evaluate

HERE = heuristics.__file__
FEW_STATES = partial(mdpbuild.use_limits, max_states=6000)


def paying(costs, **options):
    """One state, in which each action costs as much as `costs` says."""
    options.setdefault("horizon", math.inf)
    return Model.from_functions(0, lambda s: costs, lambda s, a: [(1, 0, costs[a])], **options)


def pick(parameters, state, horizon, action=0):
    return action


def test_the_best_limit_is_naors():
    best = evaluate(shop, admit_below, tune={"limit": "1:12"}, simulate=200)
    assert best.tuned == {"limit": 8}
    assert best.average == approx(28104272 / 1690981)
    assert best.simulation.low < best.average < best.simulation.high
    assert pickle.loads(pickle.dumps(best)) == best


def test_without_tune_the_defaults_hold():
    result = evaluate(shop, admit_below)
    assert (result.tuned, result.tuning) == ({}, None)
    assert result.relative_gap == approx(1 - shop_gain(3) / shop_gain(8))


@pytest.mark.parametrize(
    ("values", "limit", "at_end"),
    [("2:5", 5, ("limit",)), ("12,9,10", 9, ("limit",)), ("7:9", 8, ()), ("4", 4, ())],
)
def test_a_best_value_at_an_end_is_marked(values, limit, at_end):
    best = evaluate(shop, admit_below, tune={"limit": values})
    assert (best.tuned["limit"], best.tuning.at_end) == (limit, at_end)


def test_ties_go_to_the_smallest_values_in_the_functions_order():
    def rule(parameters, state, horizon, b=0, *, a=0):
        return a + b

    # Sums of 2 and 3 differ only by rounding.
    model = paying({0: 1, 1: 1, 2: 0.1 + 0.2, 3: 0.3, 4: 1})
    for tune in {"a": "0:2", "b": "0:2"}, {"b": [2, 0, 1], "a": iter([2, 1, 0])}:
        assert [*evaluate(model, rule, tune=tune).tuned.items()] == [("b", 0), ("a", 2)]


def test_text_is_read_by_the_kind_of_the_default():
    seen = set()

    def rule(parameters, state, horizon, share=0.5, mode="a", eager=False, levels=(1, 2)):
        seen.add((share, mode, eager, levels))
        return int((share, mode, eager, levels) == (0.25, "b", True, (3, 4)))

    tune = {"share": "1/4,1", "mode": "a,b", "eager": "no,yes", "levels": "[1,2],[3,4]"}
    best = evaluate(paying({0: 2, 1: 1}), rule, tune=tune)
    assert best.tuned == {"share": 0.25, "mode": "b", "eager": True, "levels": (3, 4)}
    assert best.tuning.at_end == ("share",)
    assert len(seen) == 16


def test_an_average_outweighs_a_total():
    def outcomes(state, action):
        return [(1, "end", 1000)] if action else [(1, state, 1e-3)]

    ends = {"absorbing": lambda s: s == "end", "horizon": math.inf}
    model = Model.from_functions("on", lambda s: [0, 1], outcomes, **ends)
    assert evaluate(model, pick, tune={"action": [0, 1]}).value == 1000


def test_missing_the_goal_is_worst():
    def outcomes(state, action):
        return [(1, action, 7 * action)]

    model = Model.from_functions(0, lambda s: [0, 1], outcomes, labels={"one": lambda s: s == 1})
    assert evaluate(model, pick, tune={"action": [0, 1]}, goal="one").value == 7


@pytest.mark.parametrize("clock", [False, True])
def test_a_rule_that_reads_the_horizon(clock):
    """Selling in step t earns t * (6 - t), so it is best with 4 of 7 steps to go."""

    def outcomes(state, sell):
        time, is_sold = state
        return [(1, (time + 1, is_sold or sell), time * (6 - time) * (sell > is_sold))]

    def rule(parameters, state, horizon, left=1):
        return int(horizon <= left)

    options = {"variables": ["t", "sold"], "horizon": 7, "clock": "t" if clock else None}
    model = Model.from_functions((0, 0), lambda s: [0, 1], outcomes, maximize=True, **options)
    best = evaluate(model, rule, tune={"left": "1:7"}, within=None if clock else {"t": (0, 9)})
    assert (best.tuned, best.value) == ({"left": 4}, 9)


def test_under_a_start_distribution_the_expectation_is_tuned():
    costs = {"a": [0, 3, 10], "b": [10, 3, 0]}

    def outcomes(state, action):
        return [(1, state, costs[state][action])]

    model = Model.from_functions({"a": 0.5, "b": 0.5}, lambda s: range(3), outcomes, discount=0.5)
    tune = {"action": "0:2"}
    best = evaluate(model, pick, tune=tune)
    assert (best.tuned, best.value) == ({"action": 1}, approx(6))
    assert evaluate(model, pick, tune=tune, state="b").tuned == {"action": 2}


def test_the_best_is_that_of_the_model_and_not_of_its_truncation():
    """In a small box the slowest speed is best, since the overflow is free."""
    options = {"tune": {"speed": [0.5, 2, 3]}, "within": {"n": (0, 4)}}
    assert evaluate(server, steady, as_cut=True, **options).tuned == {"speed": 0.5}
    with FEW_STATES():
        best = evaluate(server, steady, **options)
    assert best.tuned == {"speed": 2}
    assert best.average == approx(server_cost(2, 3))
    assert (best.tuning.combinations, best.tuning.unstable) == (3, 1)


def test_all_unstable():
    options = {"tune": {"speed": [0.5]}, "within": {"n": (0, 4)}}
    with FEW_STATES():
        with pytest.raises(LimitError, match="unstable with every value"):
            evaluate(server, steady, **options)
        report = mdpvalidate.check(server, steady, guarantee="5%", **options)
    assert report.verdict == "inconclusive"


def test_a_slow_combination_that_may_be_best_is_not_left_out():
    def outcomes(n, is_quick):
        up = 0.1 if is_quick else 0.4975
        return [(up, n + 1, n + 1000 * is_quick), (1 - up, max(n - 1, 0), n + 1000 * is_quick)]

    model = Model.from_functions(0, lambda n: [0, 1], outcomes, variables=["n"], horizon=math.inf)
    with mdpbuild.use_limits(max_states=2500), pytest.raises(LimitError, match="action=0: its res"):
        evaluate(model, pick, tune={"action": [0, 1]}, within={"n": (0, 90)})


def test_a_fault_in_a_wider_box_is_no_instability():
    def rule(parameters, n, horizon, speed=2):
        return ([speed] * 9)[n]

    with pytest.raises(InputError, match=r"rule with speed=2.*IndexError"):
        evaluate(server, rule, tune={"speed": [2, 3]}, within={"n": (0, 4)})


def test_only_feasible_combinations_compete():
    """The limits 1 to 4 admit 0.556, 0.738, 0.827 and 0.878 customers per unit of time."""
    options = {"subject_to": ["admitted <= 0.85"]}
    best = evaluate(shop, admit_below, tune={"limit": "1:6"}, **options)
    assert (best.tuned, best.feasible, best.tuning.infeasible) == ({"limit": 3}, True, 3)
    assert best.average == approx(shop_gain(3))
    none = evaluate(shop, admit_below, tune={"limit": "5:6"}, **options)
    assert (none.feasible, none.gap, none.relative_gap) == (False, None, None)


def test_the_model_is_built_once_and_a_policy_is_asked_only_where_it_goes():
    calls = Counter()

    def outcomes(n, step):
        calls["model", n, step] += 1
        return [(1, n + 1 if step else 0, 5 if n == 0 else n)]

    def rule(parameters, n, horizon, top=1):
        assert n <= top
        return int(n < top)

    model = Model.from_functions(0, lambda n: range(1 + (n < 500)), outcomes, horizon=math.inf)
    evaluate(model, rule)
    once = calls.copy()
    calls.clear()
    best = evaluate(model, rule, tune={"top": [1, 2, 3, 4, 300]})
    assert (best.tuned, best.average) == ({"top": 2}, approx(8 / 3))
    assert calls == once
    assert [*best.stationary().values()] == approx([1 / 3] * 3 + [0] * 498)


def test_a_fault_far_down_a_chain_is_found():
    model = Model.from_functions(0, lambda n: [1], lambda n, a: [(1, (n + 1) % 400, n)])
    with pytest.raises(InputError, match=r"state 390 .* it returned 2"):
        evaluate(model, lambda p, n, t: 1 + (n == 390), horizon=math.inf)


@pytest.mark.parametrize(
    ("tune", "phrase"),
    [
        ({"limt": "1:3"}, "no policy has such a keyword parameter.*limit"),
        ({"horizon": "1:3"}, "no policy has such"),
        ({"limit": "3:1"}, "--tune limit=3:1: the step"),
        ({"limit": "1,1"}, "given twice"),
        ({"limit": []}, "no values"),
        ({"limit": 3}, "as a list"),
        ({"limit": "1:1000000"}, "past the limit"),
        ([("limit", "1"), ("limit", "2")], "one key twice"),
        ("limit=1:3", "must map names"),
        ({"limit": "12:13"}, "admit_below with limit=13: for state 12"),
    ],
)
def test_bad_values(tune, phrase):
    with pytest.raises(InputError, match=phrase):
        evaluate(shop, admit_below, tune=tune)


def test_too_many_combinations():
    with pytest.raises(LimitError, match="combinations"):
        evaluate(heuristics.car, heuristics.trade, tune={"buy": "1:1000", "oldest": "1:1000"})


def test_what_tune_does_not_go_with():
    tune = {"limit": "1:3"}
    with pytest.raises(InputError, match="--no-build"):
        evaluate(shop, admit_below, tune=tune, build=False, simulate=10)
    with pytest.raises(InputError, match="give --guarantee too"):
        mdpvalidate.check(shop, admit_below, tune=tune)
    with pytest.raises(InputError, match="--run"):
        mdpvalidate.check(shop, run="true", tune=tune, guarantee="1%")
    with pytest.raises(InputError, match="no policy has such"):
        mdpvalidate.check(shop, "random", tune=tune, guarantee="1%")


@pytest.mark.parametrize("with_value", [False, True])
def test_a_guarantee_is_of_the_best_at_each_point(with_value):
    def rule(parameters, n, horizon, limit=1):
        return (None, int(n < limit)) if with_value else int(n < limit)

    def checked(limits):
        options = {"guarantee": "0.1%", "vary": {"reward": [5, 20]}}
        return mdpvalidate.check(shop, rule, tune={"limit": limits}, **options)

    report = checked("1:9")
    assert report.passed
    best = [max(range(1, 10), key=partial(shop_gain, reward=reward)) for reward in (5, 20)]
    assert [each["tuned"]["limit"] for each in report.to_dict()["tuned"]] == best
    assert checked("1:4").verdict == "failed"


def test_a_search_names_the_best_values_and_repeats_the_tuning():
    options = {"ranges": {"reward": (10, 20)}, "random": 3, "guarantee": "1%"}
    tune = {"limit": iter([2, 1])}
    report = mdpvalidate.check(f"{HERE}:shop", f"{HERE}:admit_below", tune=tune, **options)
    assert "with its best values, limit=2" in str(report)
    assert report.search.failures[0].command.endswith("--guarantee 1% --tune limit=1,2")
    assert report.tuned[0]["tuned"] == {"limit": 2}


def test_the_command(run):
    line = f"mdpbuild evaluate {HERE}:shop --tune limit=2:5 --policy Best=optimal"
    labelled = f"Limit (n=?)={HERE}:admit_below"
    shown = run(line, labelled).out
    assert "Limit (n=?): limit=5 is the best of 4 combinations. It is at an end" in shown
    best, tuned = run(line, labelled, "--json").json["results"]
    assert (best["policy"], best["tuned"], best["relative_gap"]) == ("Best", {}, 0)
    assert tuned["tuning"] == {
        "combinations": 4,
        "unstable": 0,
        "infeasible": 0,
        "at_end": ["limit"],
    }
    assert (
        tuned == evaluate(f"{HERE}:shop", labelled, tune={"limit": "2:5"}).to_dict()["results"][0]
    )


def test_an_equals_sign_in_a_path_or_an_action_is_no_label(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "seed=1.csv").write_text("state,action\n0,q=2\n")
    model = paying({"q=1": 1, "q=2": 2})
    for given in "seed=1.csv", "always:q=2":
        for label, text in (given, given), ("S=3", f"S=3 = {given}"):
            result = evaluate(model, text)
            assert (result.policy, result.average) == (label, 2)
    for text in "=optimal", "Mine=":
        with pytest.raises(InputError, match="LABEL=POLICY"):
            evaluate(model, text)
    with pytest.raises(InputError, match=r"^absent\.csv: cannot read"):
        evaluate(model, "Mine=absent.csv")


@pytest.mark.parametrize(
    ("costs", "share"), [({0: 3, 1: 2}, 0.5), ({0: -3, 1: -4}, 0.25), ({0: 3, 1: 0}, None)]
)
def test_the_relative_gap(costs, share):
    model = paying(costs, horizon=5)
    assert evaluate(model, "always:0").relative_gap == share
    assert evaluate(model).relative_gap == (share and 0)


def test_an_optimum_that_is_only_rounding_has_no_relative_gap():
    amounts = [0.1, 0.2, -0.3]
    model = Model.from_functions(
        0, lambda n: [0, 1], lambda n, a: [(1, (n + 1) % 3, amounts[n] + a)]
    )
    result = evaluate(model, "always:1", horizon=3)
    assert (result.gap, result.relative_gap) == (approx(3), None)


def test_a_relative_gap_has_only_converged_digits():
    result = evaluate(server, steady, within={"n": (0, 10)})
    assert result.relative_gap == approx(result.gap / (result.average - result.gap), rel=1e-9)
    assert result.relative_gap == float(f"{result.relative_gap:.12g}")
