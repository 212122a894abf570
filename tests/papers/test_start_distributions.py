"""`start={state: probability}`, and files with several initial states."""

import json
import math
from dataclasses import replace
from fractions import Fraction

import pytest
from pytest import approx

import agreeing
import mdpbuild
from mdpbuild import InputError, InputWarning, Model
from mdpvalidate import check, compare, record, regress
from reports import failed

pytestmark = pytest.mark.usefixtures("undiagnosed")


def mixed(good=0.5):
    """A unit of fuel earns 2 after a good start, and 1 after a poor one."""

    def outcomes(state, fuel):
        return [(1, state, {"amount": fuel * (2 if state == "good" else 1), "fuel": fuel})]

    start = {"good": good, "poor": 1 - good}
    return Model.from_functions(
        start, lambda state: [0, 1], outcomes, maximize=True, weights={"fuel": 0}, horizon=1
    )


def test_a_figure_without_a_state_is_the_expectation():
    solution = mdpbuild.solve(replace(mixed(), start={"good": "1/3", "poor": "2/3"}), 2, "exact")
    assert solution.value() == Fraction(8, 3)
    assert solution.bounds() == (Fraction(8, 3), Fraction(8, 3))
    assert solution.average() == Fraction(4, 3)
    assert solution.value("poor") == 2
    assert solution.to_dict()["results"][0]["fraction"] == "8/3"
    with pytest.raises(InputError, match="name one"):
        solution.action()


def test_a_named_state_replaces_the_distribution():
    assert mdpbuild.evaluate(mixed, state="poor").value == 1
    (result,) = mdpbuild.solve(mixed, states=["poor"]).to_dict()["results"]
    assert result["state"] == "poor"


def test_constraints_hold_in_expectation():
    problem = mdpbuild.Problem(mixed, subject_to="fuel <= 0.5")
    found = mdpbuild.solve(problem)
    assert found.value == approx(1)  # The mean of each start's own optimum is 0.75.
    assert found.to_dict()["results"][0]["state"] is None
    assert (found.probabilities("good"), found.probabilities("poor")) == ({1: 1}, {0: 1})
    assert check(problem, lambda p, state, left: (2, 1) if state == "good" else (0, 0))
    assert failed(check(problem, lambda p, s, left: (1, 1) if s == "good" else (0, 0))) == {
        "values"
    }
    assert failed(check(problem, "random")) == {"policy"}
    assert failed(check(problem, "always:1")) == {"feasible"}


@pytest.mark.parametrize("sample", [None, 50])
def test_a_check_covers_every_start(sample):
    def values(poor):
        return lambda p, state, left: left * (2 if state == "good" else poor)

    assert check(mixed, values(1), sample=sample)
    assert check(mixed, values(1.5), sample=sample).verdict == "failed"


def test_a_guarantee_is_on_the_expectation():
    policy = {"good": 1, "poor": 0}
    assert check(mixed, policy, guarantee="34%")
    assert not check(mixed, policy, guarantee="33%")
    with pytest.raises(InputError, match="reaches state poor"):
        mdpbuild.evaluate(mixed, {"good": 1})


def test_rounding_beside_an_optimum_of_0_breaks_no_guarantee():
    def outcomes(n, action):
        if n == 0 and action == "skip":
            return [(1, 3, 0)]
        # In floats, the costs of going on add up to 6e-17.
        return [(1, min(n + 1, 3), [-0.3, 0.2, 0.1, 0][n] + (action == "waste"))]

    model = Model.from_functions(0, lambda n: ["skip", "go", "waste"], outcomes, horizon=3)
    assert check(model, "always:skip", guarantee="1%").verdict == "passed"
    assert check(model, "always:go", guarantee="1%").verdict == "inconclusive"
    assert check(model, "always:waste", guarantee="1%").verdict == "failed"


def test_a_failed_expectation_is_blamed_on_no_state():
    """From `good` alone the optimum is 2, so 1.5 must not be shown beside that state."""
    for options, expected in (
        ({"guarantee": "10%"}, 1.5),
        ({"subject_to": "fuel <= 0.75"}, approx(1.25)),
    ):
        report = check(mixed, {"good": 1, "poor": 0}, **options)
        (example,) = [each.counterexample for each in report.checks if each.failures]
        assert (example.state, example.expected, example.got) == (None, expected, 1)
        assert "start distribution" in example.note


@pytest.mark.parametrize("options", [{"horizon": 2}, {"discount": 0.5}, {"horizon": math.inf}])
def test_each_start_state_has_its_own_actions_in_a_report(options):
    """State n has n + 1 actions, of which those of its own parity are the cheaper by 1."""
    model = Model.from_functions(
        dict.fromkeys([3, 0, 4, 1], 0.25),
        lambda n: range(n + 1),
        lambda n, action: [(1, 0, n + (n + action) % 2)],
        **options,
    )
    _, *results = mdpbuild.solve(model).to_dict()["results"]
    assert [each["state"] for each in results] == [3, 0, 4, 1]
    assert [each["optimal_actions"] for each in results] == [[1, 3], [0], [0, 2, 4], [1]]
    assert results[0]["q"] == {"0": 4, "1": 3, "2": 4, "3": 3}
    assert results[3]["q"] == {"0": 2, "1": 1}


def test_the_long_run_weighs_each_start():
    shares = mdpbuild.evaluate(agreeing.drawn_class).stationary()
    assert shares == approx({0: 0, 1: 0.625, 2: 0.375})


def test_a_total_needs_one_in_every_start():
    model = Model.from_functions({0: 0.75, 1: 0.25}, agreeing.go, lambda s, a: [(1, s, 8 * s)])
    solution = mdpbuild.solve(model, math.inf)
    assert (solution.average(), solution.bounds()) == (2, approx((2, 2)))
    with pytest.raises(InputError, match="state 1 has no total"):
        solution.value()


@pytest.mark.parametrize("build", [True, False])
def test_each_simulated_run_has_the_horizon_of_its_start(build):
    model = replace(agreeing.drawn_time(), discount=0.5, terminal=lambda t: 64)
    right = 0.25 * (1.625 + 2) + 0.75 * (5 + 16)
    assert mdpbuild.solve(model).value() == right
    found = mdpbuild.evaluate(model, "random", simulate=1000, build=build).simulation
    assert found.low < right < found.high


def test_indices_are_given_for_what_any_start_reaches():
    indices = mdpbuild.whittle_indices(mixed, 1, horizon=math.inf, discount=0.9)
    assert (indices.index("good"), indices.index("poor")) == approx((2, 1))
    with pytest.raises(InputError, match="name one"):
        indices.index()


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ("{}", "is empty"),
        ("{0: 1.5, 1: -0.5}", "cannot be negative"),
        ("{0: 0.5, 1: 0.4}", "sum to 0.9, not 1"),
        ("{0: 0}", "sum to 0, not 1"),
        ("{0: float('nan')}", "must be a finite number"),
        ("{0.5: 1}", "states are ints"),
    ],
)
def test_a_bad_distribution_is_refused(run, tmp_path, start, cause):
    (tmp_path / "bad.py").write_text(
        "from mdpbuild import Model\n"
        f"model = Model.from_functions({start}, lambda s: [0], lambda s, a: [(1, s, 1)], horizon=1)"
    )
    run("mdpbuild solve bad.py:model").refused(cause)


def test_a_state_with_the_probability_0_is_no_start():
    assert list(mdpbuild.build(mixed(good=0)).states) == ["poor"]


def test_a_box_must_hold_every_start():
    with pytest.raises(InputError, match="start state 80 lies outside"):
        mdpbuild.solve(agreeing.drawn_ruin, within={"n": (0, 9)}, as_cut=True)
    assert mdpbuild.solve(agreeing.drawn_ruin, within={"n": (0, 9)}).value() == approx(19.6)


@pytest.mark.filterwarnings("ignore:.*know of no start distribution")
@pytest.mark.parametrize("suffix", ["npz", "mat", "drn", "tra", "umb"])
def test_an_export_keeps_the_distribution(tmp_path, suffix):
    model = replace(agreeing.drawn_events(), start={3: "1/3", 1: "2/3"})
    mdpbuild.export(mdpbuild.build(model, [2]), path := tmp_path / f"m.{suffix}")
    mdp = mdpbuild.load(path)
    assert (mdp.starts, mdp.start_probabilities) == ((3, 1, 2), (Fraction(1, 3), Fraction(2, 3)))
    assert mdpbuild.solve(path).value() == approx(5.5 / 3 + 1)
    assert "starts differ" not in str(compare(model, path))
    assert "different probabilities" in str(compare(agreeing.drawn_events, path))


def test_a_format_without_a_distribution_says_so(tmp_path):
    mdp = mdpbuild.build(mixed(0.25))
    with pytest.warns(InputWarning, match="does not hold .*the start distribution"):
        mdpbuild.export(mdp, tmp_path / "m.csv")
    with pytest.warns(InputWarning, match="know of no start distribution"):
        mdpbuild.export(mdp, path := tmp_path / "m.drn")
    # Earlier releases refuse a note of this form, where they would pass over a new key.
    note = '"starts":{"states":[0,1],"probabilities":[0.25,0.75]}'
    assert note in path.read_text()
    path.write_text(path.read_text().replace("0.75]", "0.5]"))
    with pytest.raises(InputError, match=r"m\.drn: .*sum to 0\.75"):
        mdpbuild.load(path)
    mdpbuild.export(mdp, tmp_path / "m.mtx")
    rows = (tmp_path / "m.states.csv").read_text().splitlines()
    assert [row.split(",")[2] for row in rows] == ["start", "0.25", "0.75"]


def test_a_golden_file_shows_a_changed_distribution(tmp_path):
    record(mixed(), path := tmp_path / "g.json")
    assert json.loads(path.read_text())["model"]["start"] == [["good", 0.5], ["poor", 0.5]]
    assert regress(path, model=mixed())
    assert failed(regress(path, model=mixed(0.6))) == {"matrices"}


@pytest.fixture
def both(tmp_path):
    """Two initial states. Only in the second does the action matter."""
    (tmp_path / "both.tra").write_text("2 3 3\n0 0 0 1 a\n1 0 1 1 a\n1 1 1 1 b\n")
    (tmp_path / "both.trew").write_text("2 3 2\n1 0 1 2\n1 1 1 1\n")
    (tmp_path / "both1.srew").write_text("2 1\n1 1\n")
    (tmp_path / "both.lab").write_text('0="init"\n0: 0\n1: 0\n')
    return tmp_path / "both.tra"


def test_a_file_is_answered_for_each_initial_state(run, both):
    for command, values in ("solve", [0, 3]), ("evaluate --policy always:a", [0, 6]):
        results = run(f"mdpbuild {command} --horizon 3 --json", both).json["results"]
        assert [(each["state"], each["value"]) for each in results] == list(enumerate(values))
    assert failed(check(both, "always:a", horizon=3, guarantee="10%")) == {"guarantee"}
    with pytest.raises(InputError, match="several initial states"):
        mdpbuild.solve(both, 3, subject_to="both1 <= 9")


def test_one_answer_needs_one_initial_state(both):
    solution = mdpbuild.solve(both, 3)
    for ask in solution.value, solution.action, lambda: mdpbuild.evaluate(both, horizon=3):
        with pytest.raises(InputError, match=r"several initial states.*--state.*state=0"):
            ask()
    assert solution.value(1) == 3
    assert solution.values().tolist() == [0, 3]
    assert mdpbuild.evaluate(both, "always:a", horizon=3, state=1).value == 6
    # A loaded MDP has one start, which is the first.
    assert mdpbuild.solve(mdpbuild.load(both), 3).value() == 0
    assert mdpbuild.evaluate(mdpbuild.load(both), horizon=3).value == 0


def test_a_sweep_has_rows_for_each_initial_state(both, tmp_path):
    files = {"plot": tmp_path / "a.png", "latex": tmp_path / "a.tex"}
    rows = mdpbuild.sweep(both, {"horizon": [1, 3]}, "always:a", show="action", **files)
    found = [(row["horizon"], row["state"], row["value"], row["gap"]) for row in rows]
    assert found == [(1, 0, 0, 0), (1, 1, 2, 1), (3, 0, 0, 0), (3, 1, 6, 3)]
    assert "3 & 1 & a" in files["latex"].read_text()
    (row,) = mdpbuild.sweep(both, {"horizon": [3]}, "always:a", state=1, latex=files["latex"])
    assert "state" not in row
    assert "From state 1" in files["latex"].read_text()


def test_a_stored_sweep_of_the_first_initial_state_gains_the_others(run, both, tmp_path):
    table = tmp_path / "stored.csv"
    table.write_text(  # As release 4b4596d wrote it.
        "horizon,policy,value,average,gap,row_id\n"
        "1,optimal,0.0,0.0,0.0,rf23e110dd0f8b67d\n"
        "1,always:a,0.0,0.0,0.0,rfdfac49a4b424073\n"
        "3,optimal,0.0,0.0,0.0,re2e1eacae343d680\n"
        "3,always:a,0.0,0.0,0.0,r9291eba5a5e82474\n"
    )
    line = f"mdpbuild sweep {both} --vary horizon=1,3 --jobs 1 -o {table} --policy optimal always:a"
    assert "4 computed, 4 resumed" in run(line).out
    rows = [row.split(",")[:4] for row in table.read_text().splitlines()]
    assert rows[0] == ["horizon", "state", "policy", "value"]
    assert [row[1] for row in rows[1:]] == list("00110011")
    assert [float(row[3]) for row in rows[1:]] == [0, 0, 1, 2, 0, 0, 3, 6]
    assert "0 computed, 8 resumed" in run(line).out
