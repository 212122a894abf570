"""The shapes of the classic models, and what `structure` says about them."""

import functools
import math
import re
from xml.etree import ElementTree

import networkx as nx
import pytest
from pytest import approx

import classics
import mdpbuild
from classics import built
from mdpbuild import InputError
from mdpvalidate import adjacency_graph, check_structure, grid_graph
from mdpvalidate.testing import structure_tests
from places import EXAMPLES
from reports import by_name, failed

SPEEDS = ["policy increasing in n", "value convex in n"]


def one(source, claim, **options):
    (result,) = check_structure(source, claim, **options).checks
    return result


def where(result):
    return result.status, result.counterexample.state, result.counterexample.horizon


def test_stock():
    claims = [
        "policy (s,S) in x",
        "value 64-convex in x",
        "value K-convex in x",
        "value convex in x",
        "value 30-convex in x",
    ]
    report = check_structure(classics.poisson_stock, claims)
    assert failed(report) == set(claims[3:]) and report.checks[0].found == {"s": 6, "S": 40}


@pytest.mark.parametrize("reference", ["toolbox", "exact"])
def test_small_stock(reference):
    test = functools.partial(one, classics.small_stock, reference=reference)
    assert test("policy (s, S) in x").found == {"s": 0, "S": 3}
    assert test("value 4-convex in x").status == "pass"
    convex = test("value convex in x")
    assert (
        where(convex) == ("fail", -1, 1) and "-2, -1, 0 are 5, 5, 3" in convex.counterexample.note
    )
    assert (convex.counterexample.expected, convex.counterexample.got) == (4, 5)


def test_capped_orders():
    solution = mdpbuild.solve(mdpbuild.build(classics.capped_orders()))
    assert solution.value() == approx(223.03236991185764, rel=1e-12)
    assert [solution.action(x) for x in range(-5, 9)] == [9, 9, 9, 8, 7, 9, 8, 7, 9, 8, 7, 0, 0, 0]
    claims = ["policy (s,S) in x", "policy decreasing in x"]
    assert failed(check_structure(classics.capped_orders, claims, {"x": (-5, 8)})) == set(claims)


def test_thresholds():
    strict, tied = (one(classics.naor(*p), "policy threshold in n") for p in [(), (1, 6)])
    assert (strict.found, strict.every) == ({"threshold": 8}, True)
    assert tied.found["threshold"] in (2, 3) and tied.every
    claims = ["policy threshold in age", "value increasing in age", "value concave in age"]
    report = check_structure(classics.age, claims)
    assert report.passed and report.checks[0].found == {"threshold": 5}
    assert one(classics.age(10, 1), claims[0]).found["threshold"] in (4, 5)


def test_replacement():
    report = check_structure(classics.replacement)
    holding = {each.name for each in report.checks if each.status == "pass"}
    assert holding == {
        f"{each} in wear" for each in ("value increasing", "policy increasing", "q submodular")
    }
    assert where(by_name(report)["value convex in wear"]) == ("fail", 2, math.inf)
    assert "keep < overhaul < replace" in str(report) and "not a proof" in str(report)


def test_car_rental():
    report = check_structure(classics.car_rental)
    holding = {each.name for each in report.checks if each.status == "pass"}
    assert holding >= {
        "policy increasing in a",
        "policy decreasing in b",
        "value submodular in a,b",
    }
    assert holding >= {"value concave in a", "value concave in b"}
    assert failed(report) >= {"policy decreasing in a", "value supermodular in a,b"}
    assert one(classics.car_rental, "policy increasing in a, b").status == "fail"


def test_a_cut_does_not_mislead():
    report = check_structure(f"{EXAMPLES}/speeds.py:make", SPEEDS, within={"n": (0, 10)})
    assert report.passed and report.state_count == 11 and "wider box" in str(report)
    for model, cut in [
        (classics.speeds(10), {}),
        (classics.speeds, {"within": {"n": (0, 10)}, "as_cut": True}),
    ]:
        report = check_structure(model, SPEEDS, **cut)
        assert failed(report) == set(SPEEDS) and report.checks[0].counterexample.state == 10
        assert f"{', '.join(SPEEDS)} lies at the edge of the states, near n = 10" in str(report)
    assert one(classics.speeds(20), SPEEDS[1]).counterexample.state == 17
    assert check_structure(classics.speeds(20), SPEEDS, lambda n: n <= 15)
    assert "edge" not in str(check_structure(classics.small_stock, "value convex in x"))
    assert check_structure(classics.speeds, SPEEDS, within={"n": (0, 5)})


def test_a_model_that_keeps_growing():
    with mdpbuild.use_limits(max_states=500):
        assert (
            one(classics.walk, "value convex in x", horizon=9, parameters={"fee": 99}).cases == 64
        )
        assert check_structure(
            classics.walk, "value convex in x", horizon=9, parameters={"fee": 99}
        )


@pytest.mark.parametrize(
    ("changes", "value", "states", "horizon", "edge"),
    [
        ({"limit": 1}, 154.651558009837, [(2, 0, 0)], 1, "(1,0,0)"),
        ({"limit": 2}, 147.643078221602, [(3, 0, 0)], 1, "(2,0,0)"),
        ({"fixed_cost": 1}, 209.326895325422, [(0, 2, 0), (1, 1, 0)], 3, "(0,1,0)"),
    ],
)
def test_variants_of_the_paper(changes, value, states, horizon, edge):
    source = f"{EXAMPLES}/offloading_variant.py:make"
    report = check_structure(source, ["theorem1", "theorem2"], parameters=changes)
    first, second = (result.counterexample for result in report.checks)
    assert first.horizon == second.horizon == horizon and second.state in states
    ends = {str(first.state).replace(" ", ""), first.note.split()[-1]}
    assert any(ends == {edge, str(state).replace(" ", "")} for state in states)
    seen = []
    check_structure(
        source,
        lambda at, s: seen.append(at.value(s)) is None,
        lambda s: not any(s),
        parameters=changes,
    )
    assert seen[-1] == approx(value, rel=1e-12) and len(seen) < 100


def test_the_paper_itself():
    for source in ("fig4", f"{EXAMPLES}/offloading_variant.py:make"):
        assert check_structure(source, ["theorem1", "Theorem 2"], horizon=20)
    assert "tuples of counts" in one(classics.age, "theorem1").reason


def test_the_hunt_through_parameters():
    result = one(f"{EXAMPLES}/stock.py:make", "value convex in x", vary={"order_cost": [4, 0]})
    assert [(p["point"], p["status"]) for p in result.points] == [
        ("order_cost=4", "fail"),
        ("order_cost=0", "pass"),
    ]
    assert result.counterexample.scenario.order_cost == 4


def test_a_threshold_for_each_value_of_the_others():
    def choices(n, mood):
        return {"low": [(1, (n, mood), n)], "high": [(1, (n, mood), len(mood) - 0.5)]}

    table = {(n, mood): choices(n, mood) for n in range(5) for mood in ("up", "down", "sideways")}
    model = built({**table, "done": {"x": [(1, "done", 0)]}}, variables=["n", "mood"], horizon=1)
    found = one(model, "policy threshold in n").found
    assert {each["mood"]: each["threshold"] for each in found} == {
        "up": 2,
        "down": 4,
        "sideways": None,
    }
    assert "not a number" in one(model, "value convex in mood").reason


def test_own_claims():
    def rises(at, age, older):
        return at.at_most(at.value(age), at.value(older))

    def waits(at, age):
        return "wait" in at.optimal_actions(age) and at.q(age)["wait"] < at.parameters.price * 99

    def peeks(at, age):
        return at.value(age + 1) > at.value(age) and at.horizon == math.inf

    report = check_structure(classics.age, [rises, waits, peeks], parameters={"oldest": 20})
    assert failed(report) == {"waits"} and [each.cases for each in report.checks] == [19, 20, 19]
    assert report.checks[1].counterexample.note == "optimal_actions(5) = {send}"
    assert "such as 21" in str(report)
    backwards = one(classics.age, rises, graph=nx.DiGraph([(1, 2), (3, 2), (3, 99)]))
    assert (backwards.cases, where(backwards)) == (2, ("fail", 3, math.inf))
    assert check_structure("fig4", rises, graph=adjacency_graph, horizon=3)
    for claim, cause in [
        (lambda at, s: None, "True or False"),
        (lambda at, s: 1 / 0, "state 1.*ZeroDivision"),
        (lambda s: True, "claim.at, state"),
    ]:
        with pytest.raises(InputError, match=cause):
            check_structure(classics.age, claim)


def test_the_grid_graph():
    graph = grid_graph([(0, "a"), (2, "a"), (5, "a"), (2, "b"), "done"])
    assert list(graph.edges) == [((0, "a"), (2, "a")), ((2, "a"), (5, "a"))] and len(graph) == 5
    assert not grid_graph([])


@pytest.mark.parametrize(
    ("claim", "cause"),
    [
        ("value convex in agee", "Did you mean age"),
        ("value convx in age", "Did you mean 'value convex in age'"),
        ("theorem3", "Did you mean 'theorem"),
        ("value submodular in age", "two or more"),
        ("policy threshold", "needs one variable"),
        ("value prize-convex in age", "Did you mean price"),
        ("value -1-convex in age", "negative"),
    ],
)
def test_a_claim_that_cannot_be_read(claim, cause):
    with pytest.raises(InputError, match=cause):
        check_structure(classics.age, claim)


def test_nothing_to_test_is_no_pass():
    for claim in ("value convex in age", "policy threshold in age"):
        report = check_structure(classics.age, claim, {"age": (1, 2)})
        assert report.checks[0].status == "skip" and not report.passed
    assert (
        "only one action"
        in one(classics.mm1, "policy increasing in n", within={"n": (0, 99)}).reason
    )
    table = {0: {"a": [(1, 1, 1)], "b": [(1, 1, 2)]}, 1: {"a": [(1, 0, 1)], "c": [(1, 0, 2)]}}
    assert "ambiguous" in one(built(table, horizon=2), "policy increasing in state").reason


def test_a_policy_of_the_shape_must_earn_the_total():
    """Waiting ties everywhere. The only good moves are 2 in state 0 and 1 in state 1."""

    def chain(last):
        table = {s: {0: [(1, s, 0)], move: [(1, 9, 1)]} for s, move in enumerate([2, last])}
        return built({**table, 9: {0: [(1, 9, 0)]}}, maximize=True, horizon=math.inf)

    assert "misses the optimal total" in one(chain(1), "policy increasing in state").reason
    assert one(chain(3), "policy increasing in state").status == "pass"


def test_relative_values_that_are_not_unique_are_pointed_out():
    table = {s: {"stay": [(1, s, 1)]} for s in range(3)}
    assert "not unique" in str(check_structure(built(table, horizon=math.inf)))
    assert "not unique" not in str(check_structure(classics.age))


def test_the_pytest_helper():
    claims = ["value increasing in wear", "value convex in wear", "theorem1"]
    test = structure_tests(classics.replacement, claims)
    assert list(test.pytestmark[0].args[1]) == claims
    test(claims[0])
    with pytest.raises(pytest.fail.Exception, match="value convex in wear fails"):
        test(claims[1])
    with pytest.raises(pytest.fail.Exception, match="INCONCLUSIVE: theorem1 could not be tested"):
        test(claims[2])


@pytest.mark.slow
def test_the_command(run, tmp_path):
    source = f"{classics.__file__}:age"
    survey = run("mdpvalidate structure", source, "--json")
    assert survey.status == 0 and {each["status"] for each in survey.json["checks"]} == {
        "pass",
        "fail",
    }
    (tmp_path / "mine.py").write_text("def young(at, age):\n    return age < 9\n")
    claims = ["--claim", "policy  threshold in age", "--claim", "mine.py:young"]
    done = run("mdpvalidate structure --json --html p.html --junit j.xml", source, *claims)
    threshold, own = done.json["checks"]
    assert (done.status, threshold["name"], threshold["found"], threshold["every"]) == (
        1,
        claims[1],
        {"threshold": 5},
        True,
    )
    assert own["counterexample"]["state"] == 9 and "every" not in own
    assert re.search(
        r"ring marks state <code>9</code>.*<img", (tmp_path / "p.html").read_text(), re.S
    )
    assert len(ElementTree.parse(tmp_path / "j.xml").findall("*/*/failure")) == 1
    assert run("mdpvalidate structure --where age=:8", source, *claims).status == 0
    run("mdpvalidate structure --html mine.py", source, *claims).refused("mine.py")


def test_tiny_totals_are_judged_by_their_own_size():
    chances = [1, 1e-12, 3e-12, 1e-13]
    table = {n: {"try": [(1, "over", chance)]} for n, chance in enumerate(chances)}
    model = built({**table, "over": {"stay": [(1, "over", 0)]}}, variables=["n"], horizon=math.inf)
    assert one(model, "value decreasing in n").status == "fail"


def test_a_range_for_a_variable_of_text_is_refused():
    model = built({"a": {"on": [(1, "b", 1)]}, "b": {"on": [(1, "a", 1)]}}, variables=["mode"])
    with pytest.raises(InputError, match="mode, which is not a whole number"):
        check_structure(model, where={"mode": (0, 1)}, horizon=2)
