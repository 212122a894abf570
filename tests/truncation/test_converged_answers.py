"""Answers are those of the model as it was written, whatever the box."""

import csv
import math
import pickle
from fractions import Fraction

import pandas
import pytest
from pytest import approx

import classics
import mdpbuild
from mdpbuild import InputError, LimitError, Model, Problem, evaluate, solve, sweep
from mdpvalidate import check, check_structure
from queues import random_queue, solved_far_out

CLASSICS = classics.__file__
QUEUES = [*((seed, 1) for seed in range(6)), *((seed, 2) for seed in range(3))]


def box_of(stations, high):
    return dict.fromkeys(["i", "j"][:stations], (0, high))


def shop(price=20):
    def rates(n, action):
        return [(action == "admit", n + 1, price), (1.25 * (n > 0), n - 1, 0)]

    def actions(n):
        return ["admit", "reject"]

    return Model.from_rates(0, actions, rates, lambda n, _: -n, maximize=True, variables=["n"])


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "stations"), QUEUES)
def test_a_box_agrees_with_a_far_larger_truncation(seed, stations):
    make = random_queue(seed, stations)
    average, values = solved_far_out(make(), make.discount_rate, 600 if stations == 1 else 70)
    for high in (3, 11):
        solution = solve(make, within=box_of(stations, high))
        assert len(solution.states) == (high + 1) ** stations
        assert solution.average() == (average and approx(average, rel=1e-10))
        found = solution.values() if make.discount_rate else solution.relative_values()
        assert found == approx([values[state] for state in solution.states], rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "stations"), [(0, 1), (1, 1), (2, 1), (1, 2)])
def test_the_order_of_the_points_changes_nothing(seed, stations):
    make = random_queue(seed, stations)
    box = box_of(stations, 4)
    column = "value" if make.discount_rate else "average"
    loads = [0.2, 1.5, 0.7]
    right = {}
    for load in loads:
        top = 600 if stations == 1 else 70
        average, values = solved_far_out(make(load=load), make.discount_rate, top)
        right[load] = (average, values)

    def has_the_right_value(at, state):
        return at.value(state) == approx(right[at.parameters.load][1][state], rel=1e-8)

    for order in (loads, loads[::-1]):
        for row in sweep(make, {"load": order}, within=box):
            average, values = right[row["load"]]
            assert row[column] == approx(average or values[(0,) * stations], rel=1e-9)
        assert check_structure(make, has_the_right_value, within=box, vary={"load": order})


def test_the_edge_of_the_box_is_no_place_to_admit():
    solution = solve(shop, within={"n": (0, 20)}, states=[20])
    assert solution.policy() == ["admit"] * 8 + ["reject"] * 13
    assert solution.to_dict()["results"][0]["average"] == approx(28104272 / 1690981, rel=1e-12)
    assert solve(shop, within={"n": (0, 20)}, as_cut=True).action(20) == "admit"


def test_a_model_that_keeps_growing_needs_no_option():
    with mdpbuild.use_limits(max_states=5000):
        solution = solve(shop)
        report = check_structure(shop, "policy threshold in n")
        assert check(shop, lambda p, n, horizon: (None, "admit" if n < 8 else "reject"))
        assert not check(shop, lambda p, n, horizon: (None, "admit" if n < 9 else "reject"))
    assert solution.average() == approx(28104272 / 1690981, rel=1e-12)
    assert list(solution.states) == list(range(51))
    assert report.checks[0].found == {"threshold": 8}
    assert "within n=0:50" in str(report)


def test_a_state_beyond_the_box_is_solved_when_it_is_asked_for():
    """M/M/1 has h(n) = n (n + 1) / (2 (1 - load))."""
    solution = solve(classics.mm1, parameters={"load": 0.5}, within={"n": (0, 3)})
    assert solution.relative_value(3000) == approx(3000 * 3001, rel=1e-10)
    with pytest.raises(AttributeError, match="untruncated"):
        len(solution.mdp.states)


def test_another_horizon_is_solved_when_it_is_asked_for():
    def outcomes(n, action):
        return [(1, n + 1, n)]

    counter = Model.from_functions(0, lambda n: ["add"], outcomes, variables=["n"])
    solution = solve(counter, 3, within={"n": (0, 2)})
    assert solution.value(2) == 2 + 3 + 4
    assert solution.value(0, horizon=100) == 4950
    assert solve(counter, 3, "exact", within={"n": (0, 2)}).value() == Fraction(3)


def test_a_discount_makes_the_horizon_infinite():
    model = Model.from_functions(0, lambda n: ["add"], lambda n, a: [(1, n + 1, n)])
    assert solve(model, discount=0.5, grow=True).value() == approx(2, rel=1e-12)


def test_the_exact_solver_gives_no_fraction_of_a_truncation():
    (result,) = solve(shop, solver="exact", within={"n": (0, 20)}).to_dict()["results"]
    assert result["fraction"] is None
    assert result["average"] == approx(28104272 / 1690981, rel=1e-12)


def test_no_more_digits_are_printed_than_have_converged(run, tmp_path):
    """The limit stops the box at about 360 states, after a last change of about 1e-7."""
    options = ["--within", "n=0:20", "--max-states", "400", "--table", "t.csv", "--relative"]
    report = run("mdpbuild solve --json", f"{CLASSICS}:mm1", *options).json
    assert 6 <= report["digits"] < 13
    for row in csv.DictReader((tmp_path / "t.csv").read_text().splitlines()):
        n = int(row["n"])
        assert float(row["value"]) == float(f"{5 * n * (n + 1):.{report['digits']}g}")
        assert float(row["average"]) == 9


def test_states_that_only_the_edge_leads_to_are_not_reported():
    def outcomes(n, action):
        return [(0.3, n + 2, n), (0.7, max(n - 2, 0), n)]

    evens = Model.from_functions(0, lambda n: ["go"], outcomes, variables=["n"], horizon=math.inf)
    solution = solve(evens, within={"n": (0, 5)})
    assert list(solution.states) == [0, 2, 4]
    assert solution.average() == approx(2 * 3 / 4, rel=1e-12)


def test_a_goal_beyond_the_first_boxes_is_not_taken_for_unreachable():
    def far(goal):
        labels = {"far": lambda n: n >= goal}
        return Model.from_functions(
            0, lambda n: ["add"], lambda n, a: [(1, n + 1, 1)], labels=labels
        )

    assert solve(far(3000), goal="far", probability=True, grow=True).value() == 1
    with mdpbuild.use_limits(max_states=2500), pytest.raises(LimitError, match="in the goal"):
        solve(far(3000), goal="far", probability=True, grow=True)


def test_a_process_that_lingers_on_the_edge_is_followed_further():
    """Only the last of 3,000 phases costs anything, and every small box says that none does."""

    def outcomes(phase, action):
        return [(1, (phase + 1) % 3000, int(phase == 2999))]

    cycle = Model.from_functions(0, lambda phase: ["go"], outcomes, horizon=math.inf)
    assert solve(cycle, grow=True).average() == approx(1 / 3000)
    assert evaluate(cycle, "always:go", grow=True).average == approx(1 / 3000)


@pytest.mark.parametrize("common", [0, 1e12])
def test_an_unstable_queue_is_refused_whatever_cost_all_states_share(common):
    def outcomes(n, action):
        return [(0.6, n + 1, common + n), (0.4, max(n - 1, 0), common + n)]

    queue = Model.from_functions(0, lambda n: ["go"], outcomes, horizon=math.inf)
    with mdpbuild.use_limits(max_states=20_000):
        for figure in (solve, evaluate):
            with pytest.raises(LimitError, match=r"does not converge.*--as-cut"):
                figure(queue, grow=True)


def test_an_unstable_point_is_a_failed_row():
    with mdpbuild.use_limits(max_states=10_000), pytest.warns(UserWarning, match="1 row"):
        rows = sweep(classics.mm1, {"load": [0.5, 1.2, 0.75]}, grow=True)
    assert [row["average"] for row in rows] == [approx(1), None, approx(3)]
    assert "--as-cut" in rows[1]["error"]


def test_an_action_whose_value_diverges_has_none():
    def outcomes(n, action):
        return [(1, 0, 1)] if action == "rest" else [(0.6, 2 * n + 1, 2 + n), (0.4, 0, 2 + n)]

    def actions(n):
        return ["leap"] if n else ["rest", "leap"]

    model = Model.from_functions(0, actions, outcomes, discount=0.9)
    solution = solve(model, grow=True)
    assert solution.value() == approx(10)
    assert solution.to_dict()["results"][0]["q"] is None
    with pytest.raises(LimitError, match="does not converge"):
        solution.q()


def test_a_table_and_a_plot_hold_the_box():
    solution = solve(shop, within={"n": (5, 9)})
    frame = pandas.DataFrame(solution.table(q=True))
    assert list(frame) == ["n", "horizon", "value", "action", "q:admit", "q:reject", "average"]
    assert frame["n"].tolist() == [0, 5, 6, 7, 8, 9]
    assert frame["action"].tolist() == ["admit"] * 4 + ["reject"] * 2
    assert solution.plot().axes[0].get_xlim()[1] < 10


def test_a_problem_is_a_source_that_never_changes():
    problem = Problem(f"{CLASSICS}:mm1", parameters={"load": 0.5}, within={"n": (0, 5)})
    assert solve(problem).average() == approx(1)
    assert solve(problem, parameters={"load": 0.75}).average() == approx(3)
    assert len(mdpbuild.build(problem).states) == 6
    assert problem.parameters.load == 0.5
    with pytest.raises(AttributeError):
        problem.horizon = 3
    with pytest.raises(TypeError, match="Did you mean horizon"):
        Problem(problem, horizn=3)
    with pytest.raises(InputError, match="--subject-to"):
        check_structure(Problem(problem, subject_to=["tx <= 1"]))
    result = evaluate(problem)
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def drifting(outcomes, start=0):
    return Model.from_functions(start, lambda state: ["go"], outcomes, horizon=math.inf)


DRIFTING = {
    "weekdays": drifting(lambda t, a: [(1, t + 1, int(t % 7 < 5))]),
    "time stamps": drifting(
        lambda s, a: [(0.5, (s[0] + 1, s[0]), s[0] - s[1]), (0.5, (s[0] + 1, s[1]), s[0] - s[1])],
        start=(1, 0),
    ),
    "stopping short of the edge": Model.from_functions(
        0,
        lambda n: ["go", "stay"],
        lambda n, a: [(1, n + 1, 2 * (n % 2))] if a == "go" else [(1, n, 1.5)],
        horizon=math.inf,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIFTING)
def test_the_average_of_the_edge_is_not_that_of_a_process_that_drifts_away(name):
    with mdpbuild.use_limits(max_states=20_000):
        for figure in (solve, evaluate):
            with pytest.raises(LimitError, match="does not converge"):
                figure(DRIFTING[name], grow=True)


def test_a_process_may_drift_away_if_its_costs_settle():
    def outcomes(n, action):
        return [(0.7, n + 1, min(n, 10)), (0.3, max(n - 1, 0), min(n, 10))]

    with mdpbuild.use_limits(max_states=20_000):
        assert solve(drifting(outcomes), grow=True).average() == approx(10, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("piles", [4, 5, 6])
def test_the_widest_box_is_never_compared_with_itself(piles):
    def outcomes(state, action):
        grown = [tuple(n + (at == k) for at, n in enumerate(state)) for k in range(piles)]
        return [(1 / piles, each, sum(state)) for each in grown]

    model = Model.from_functions((0,) * piles, lambda state: ["go"], outcomes, discount=0.9)
    with mdpbuild.use_limits(max_states=10_000), pytest.raises(LimitError):
        solve(model, grow=True)


def test_a_default_box_leaves_a_bounded_variable_whole():
    prices = {100: 0, 200: 3}

    def rates(state, clock):
        n, now = state
        return [(0.5, (n + 1, clock), 0), (now / 100 * (n > 0), (n - 1, clock), 0)]

    model = Model.from_rates(
        (0, 100),
        lambda s: [*prices],
        rates,
        lambda s, a: s[0] + prices[s[1]],
        variables=["n", "f"],
    )
    assert {clock for _, clock in solve(model, grow=True).states} == {100, 200}


def test_a_start_that_no_box_can_limit_is_named():
    def outcomes(state, action):
        return [(1, ("busy", 1 if state == "empty" else state[1] + 1), 1)]

    with mdpbuild.use_limits(max_states=300), pytest.raises(LimitError, match="its start state"):
        solve(drifting(outcomes, start="empty"), grow=True)


@pytest.mark.parametrize("options", ["--within n=0:12 --as-cut", "--within n=10:14", "--grow"])
def test_our_table_passes_with_the_options_that_wrote_it(options, run, tmp_path):
    """The class of the states is a new one with each call of the family."""
    (tmp_path / "m.py").write_text(
        "from collections import namedtuple\n"
        "from mdpbuild import Model\n"
        "def make():\n"
        "    S = namedtuple('S', 'n on')\n"
        "    def rates(s, a):\n"
        "        return [(1, S(s.n + 1, a), 0), ((2 + s.on) * (s.n > 0), S(s.n - 1, a), 0)]\n"
        "    return Model.from_rates(S(0, 0), lambda s: [0, 1], rates, lambda s, a: s.n + s.on)\n"
    )
    assert run(f"mdpbuild solve m.py:make {options} --table t.csv --relative").status == 0
    done = run(f"mdpvalidate check m.py:make {options} --candidate t.csv")
    assert done.status == 0, done.out + done.err
