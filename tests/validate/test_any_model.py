"""`check` and `cases` on users' models: sources, both kinds of function, and tables."""

import csv
import io
import json
import random
from collections import namedtuple
from dataclasses import replace
from fractions import Fraction
from xml.etree import ElementTree

import numpy as np
import pytest

import mdpbuild
from mdpbuild import InputError, Model
from mdpbuild._support.usercode import load_object
from mdpbuild.builder import functions
from mdpbuild.problems.building import build_problem
from mdpbuild.sources import to_problem
from mdpvalidate import check
from mdpvalidate.report.html import to_html
from mdpvalidate.report.junit import to_junit
from places import EXAMPLES
from reports import by_name, example, failed
from unlike import MODELS, WEAR, Plain, machine, queues, recursion, shop

STOCK, VARIANT = (f"{EXAMPLES / name}.py" for name in ("stock", "offloading_variant"))
SHOP, QUEUES, MACHINE = (recursion(MODELS[name]) for name in ("shop", "queues", "machine"))


@pytest.mark.parametrize("reference", ["toolbox", "native", "exact"])
@pytest.mark.parametrize("source", [queues, machine, shop, mdpbuild.build(shop())])
def test_without_a_candidate_our_own_solvers_are_checked(source, reference):
    report = check(source, reference=reference)
    assert report.passed and "recursion" in report.candidate, report


@pytest.mark.parametrize("name", ["forest", "inventory", "robot", "markov_agent"])
def test_the_examples_check_out(name):
    assert check(f"{EXAMPLES / name}.py:model", horizon=4).passed


def test_the_recursion_shows_a_fault_of_the_builder(monkeypatch):
    expected = functions._expected

    def too_high(rows):
        means, cancelled = expected(rows)
        return {name: 1.001 * each for name, each in means.items()}, cancelled

    monkeypatch.setattr(functions, "_expected", too_high)
    assert "plain recursion" in example(check(shop)).note


def test_a_large_model_is_checked_by_the_recursion_in_part():
    report = check(shop, horizon=300, time_limit=0.01)
    assert report.passed and "A larger --time-limit" in str(report)


@pytest.mark.parametrize("seed", range(25))
def test_random_models_pass_at_any_scale(seed):
    rng, scale = random.Random(seed), 10.0 ** random.Random(seed).choice([-9, 0, 9])
    table = {
        (state, action): [(1 / 3, rng.randrange(5), scale * rng.randint(-2, 2)) for _ in range(3)]
        for state in range(5)
        for action in "ab"
    }
    model = Model.from_functions(
        0,
        lambda state: ["a", "b"],
        lambda *pair: table[pair],
        maximize=seed % 2,
        absorbing=lambda state: state == 4,
        horizon=30,
    )
    assert check(model).passed


@pytest.mark.slow
def test_the_stock_example():
    assert mdpbuild.solve(mdpbuild.build(to_problem(f"{STOCK}:make").model)).value() == 145 / 16
    grid = {"order_cost": "0:8", "backlog": [1, 9]}
    assert check(f"{STOCK}:make", f"{STOCK}:s_s", vary=grid, horizon=6).passed
    assert check(f"{STOCK}:make", f"{STOCK}:base_stock", parameters={"order_cost": 0}).passed
    found = example(check(f"{STOCK}:make", f"{STOCK}:base_stock", vary={"order_cost": [0, 4]}))
    # From no stock, waiting costs 3 * 1. Ordering one unit costs 4, and 1/4 + 3/4 more.
    assert (found.scenario.order_cost, found.state, found.horizon) == (4, 0, 1)
    assert (found.expected, found.got, found.q[0], found.q[1]) == (3, 5, 3, 5)


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("limit=1", 154.651558009837),
        ("limit=2", 147.643078221602),
        ("fixed_cost=1", 209.326895325422),
    ],
)
def test_the_variants_of_the_paper(run, setting, value):
    done = run(f"mdpbuild solve {VARIANT}:make --json --set {setting}")
    assert done.json["results"][0]["value"] == pytest.approx(value, abs=1e-9)


@pytest.mark.slow
def test_a_solver_that_assumes_convexity_fails_under_a_fixed_cost(run):
    line = f"mdpvalidate check {VARIANT}:make --candidate {VARIANT}:first_rise --horizon 6 --json"
    assert run(line).status == 0
    done = run(f"{line} --vary fixed_cost=0,1")
    found = done.json["checks"][1]["counterexample"]
    assert (done.status, found["scenario"]["fixed_cost"]) == (1, 1)

    job, first_rise = (
        to_problem(f"{VARIANT}:make", parameters={"fixed_cost": 1}),
        load_object(f"{VARIANT}:first_rise"),
    )
    own = job.model.decision
    plain = Plain(None, own.actions, lambda p, *pair: own.outcomes(*pair), lambda s: 0, 1, min)
    right, states, p = recursion(plain), build_problem(job).states, job.parameters
    wrong = [
        (t, sum(s), list(s))
        for t in range(1, 7)
        for s in states
        if first_rise(p, s, t)[0] > right(p, s, t)[0] + 1e-9
    ]
    assert (found["horizon"], sum(found["state"]), found["state"]) in wrong
    assert (found["horizon"], sum(found["state"])) == min(wrong)[:2]
    assert min(found["q"].values()) == pytest.approx(found["expected"])


def as_array(part):
    def solve(p, horizon):
        return np.array([[QUEUES(p, (a, b), horizon)[part] for b in range(4)] for a in range(4)])

    return solve


@pytest.mark.parametrize(
    "solve",
    [
        as_array(0),
        lambda p, t: as_array(0)(p, t).tolist(),
        lambda p, t: (as_array(0)(p, t), as_array(1)(p, t)),
        lambda p, t: [as_array(0)(p, t), as_array(1)(p, t).astype(float)],
        lambda p, t: (None, as_array(1)(p, t)),
        lambda p, t: dict(np.ndenumerate(as_array(0)(p, t))),
        lambda p, t: (as_array(0)(p, t), dict(np.ndenumerate(as_array(1)(p, t)))),
    ],
)
def test_forms_of_a_whole_stage(solve):
    report = check(queues, solve)
    assert report.passed and max(each.cases for each in report.checks[1:]) == 16 * 5, report


def test_one_wrong_cell_of_a_whole_stage_fails():
    def solve(p, horizon):
        values = as_array(0)(p, horizon)
        values[2, 1] *= 1 + 1e-7 * (horizon == 3)
        return values

    values = by_name(check(queues, solve))["values"]
    assert (values.failures, values.counterexample.state, values.counterexample.horizon) == (
        1,
        (2, 1),
        3,
    )


def test_further_cells_are_counted():
    report = check(queues, lambda p, t: np.pad(as_array(0)(p, t), (0, 1), constant_values=np.nan))
    assert report.passed and "9 further cells" in str(report)


@pytest.mark.parametrize(
    ("solve", "name", "words"),
    [
        (lambda p, t: as_array(0)(p, t).ravel(), "values", "shape (16,)"),
        (lambda p, t: as_array(0)(p, t)[:3], "values", "need at least (4, 4)"),
        (lambda p, t: {(0, 0): 1.0}, "values", "lacks this state"),
        (lambda p, t: 1.5, "values", "not an array or a mapping"),
        (lambda p, t: None, "values", "returned None"),
        (lambda p, t: [["a"] * 4] * 4, "values", "'a' is not a number"),
        (lambda p, t: 1 / 0, "values", "ZeroDivisionError"),
        (
            lambda p, t: (None, np.full((4, 4), 2)),
            "decisions",
            "no such action in this state, only 0, 1",
        ),
    ],
)
def test_a_whole_stage_that_is_no_answer_fails_with_the_cause(solve, name, words):
    assert words in example(check(queues, solve), name).note


@pytest.mark.parametrize("source", [f"{STOCK}:make", machine])
def test_an_array_cannot_stand_for_negative_or_text_states(source):
    with pytest.raises(InputError, match="Return a mapping"):
        check(source, lambda p, t: np.zeros(99))


def test_a_whole_stage_cache_without_the_horizon_fails():
    memo = {}
    assert not check(queues, lambda p, t: memo.setdefault(p, as_array(0)(p, t))).passed


def test_a_candidate_gets_the_models_own_states_and_hashable_parameters():
    State, seen = namedtuple("State", "battery age"), set()

    def make(rates=[0.5, Fraction(1, 3)], mode="eco", cost=lambda age: age):  # noqa: B006
        def outcomes(state, rate):
            return [(1, (state.battery, min(state.age + 1, 2)), {"late": cost(state.age) * rate})]

        return Model.from_functions(State(1, 1), lambda s: rates, outcomes, weights={"late": 3})

    def solve(p, state, horizon):
        seen.add((p, p.mode, state.battery))
        return state.age + 2 * (horizon - 1), 1 / 3

    report = check(make, solve, horizon=3)
    assert report.passed and len(seen) == 1, report
    wrong = check(make, lambda p, state, t: (None, 0.5), horizon=1).to_dict()
    found = json.loads(json.dumps(wrong))["checks"][2]["counterexample"]
    assert (found["expected"], found["got"], found["state"]) == (["1/3"], 0.5, [1, 1])


def test_an_end_state_needs_no_action():
    model = Model.from_functions(
        1, lambda s: [7], lambda s, a: [(1, 0, 2)], absorbing=lambda s: not s
    )
    for idle in (None, 0, "anything"):
        assert check(model, lambda p, s, t: (2, 7) if s else (0, idle), horizon=2).passed  # noqa: B023


def test_all_points_are_asked_in_one_process_and_none_is_invented(tmp_path):
    (tmp_path / "stale.py").write_text(
        "memo = {}\ndef solve(p, state, t):\n"
        f"    print(p.rent, file=open({str(tmp_path / 'log')!r}, 'a'))\n"
        "    return memo.setdefault(t, p.rent * t)\n"
    )

    def make(rent=2):
        return Model.from_functions(0, lambda s: ["pay"], lambda s, a: [(1, s, rent)], horizon=2)

    report = check(make, f"{tmp_path / 'stale.py'}:solve", vary={"rent": [3, 5]})
    assert example(report).scenario.rent == 5
    assert set((tmp_path / "log").read_text().split()) == {"3", "5"}
    with pytest.raises(InputError, match="give one with --vary"):
        check(make, random=3)


def test_random_samples_the_grid():
    def points(seed):
        report = check(shop, SHOP, vary={"price": "1:50", "cost": "1:50"}, random=4, seed=seed)
        return [(each.price, each.cost) for each in report.scenarios]

    assert len(set(points(1))) == 4 and points(1) == points(1) != points(2)


def test_the_smallest_counterexample_is_by_size_then_horizon_then_distance():
    def walk(length=3):
        step = lambda s, a: [(1, max(s - 1, 0), 1)]  # noqa: E731
        return Model.from_functions(length, lambda s: ["go"], step, horizon=4)

    def solve(p, state, t):
        return t + (state < 3 and t > (1 if p.length == 5 else 0))

    found = example(check(walk, solve, vary={"length": [9, 5]}))
    assert (found.scenario.length, found.horizon, found.state) == (5, 2, 2)


def test_a_discount_of_the_users_reaches_the_candidate():
    def solve(p, state, t):
        return recursion(MODELS["shop"]._replace(discount=p.discount))(p, state, t)

    assert check(shop, solve, discount=0.5).passed
    assert check(shop, solve, vary={"discount": "0.1,1"}).passed


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"parameters": {"prise": 1}}, "unknown parameter 'prise'. Did you mean price"),
        ({"vary": {"prise": [1]}}, "Did you mean price"),
        ({"parameters": {"price": "cheap"}}, "price must be a finite number"),
        ({"parameters": {"busy": 2}}, "shop with busy=2 .*state 4, action 0: a probability"),
        ({"parameters": {"price": 1}, "vary": {"price": [2]}}, "both --set and --vary"),
        ({"candidate": "lean"}, "lean solver is for offloading"),
        ({"box": 2}, "applies to a scenario"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(InputError, match=words):
        check(shop, **arguments)


def test_families_that_are_no_families():
    for family, words in [
        (lambda size=0: 1 / size, "with size=0: calling it raised ZeroDivisionError"),
        (lambda size: shop(), "'size' has no default"),
        (lambda: 3, "must give a Model or an MDP, not int"),
        (replace(shop(), horizon=None, discount=1), "no horizon of its own"),
    ]:
        with pytest.raises(InputError, match=words):
            check(family)


def test_a_model_file(tmp_path):
    mdpbuild.export(mdpbuild.build(machine()), tmp_path / "machine.npz")
    job = to_problem(machine).parameters
    assert check(tmp_path / "machine.npz", lambda _, state, t: MACHINE(job, state, t)).passed
    assert "taken on trust" in str(check(tmp_path / "machine.npz"))


FAMILY = """
import mdpbuild
print("loading")
def make(S=2, mode="=a,b", lost=False, costs=(1, 2), value=1):
    def outcomes(state, action):
        s, kind = state
        amount = costs[s % 2] * value + lost + len(mode) * (action == "-wait")
        return [(1, (min(s + 1, S), "+x"), amount)]
    return mdpbuild.Model.from_functions(
        (0, "y z"), lambda s: ["-wait", "go"], outcomes, variables=["s", "kind"], horizon=1
    )
"""


@pytest.mark.slow
def test_cases_filled_in_by_another_program(run, tmp_path):
    (tmp_path / "family.py").write_text(FAMILY)
    grid = "--vary S=1,2 --vary lost=true,no --vary costs=[1,2],[3,1/2] --vary value=1/3,2"
    rows = list(csv.DictReader(io.StringIO(run(f"mdpvalidate cases family.py:make {grid}").out)))
    assert len(rows) == 8 * (2 + 3) and rows[1]["kind"] == "'+x" and rows[0]["mode"] == "'=a,b"
    stream = io.StringIO()
    writer = csv.DictWriter(stream, rows[0])
    writer.writeheader()
    for row in rows:
        cost = Fraction(row["costs"].strip("()").split(",")[int(row["s"]) % 2])
        value = cost * float(row["parameter:value"]) + (row["lost"] == "True")
        writer.writerow({**row, "value": repr(value), "action": "go"})
    line, text = "mdpvalidate check family.py:make --candidate - --json", stream.getvalue()
    done = run(f"{line} {grid}", stdin=text)
    assert (done.status, done.json["scenario_count"], done.json["checks"][2]["cases"]) == (
        0,
        16,
        40,
    )
    assert run(line, stdin=text.replace(",go", ",'-wait")).status == 1
    assert "no row for this setting" in run(f"{line} --vary S=2,3", stdin=text).out
    assert "Did the solver crash" in run(line, stdin="".join(text.splitlines(True)[:2])).out


@pytest.fixture
def judge(tmp_path):
    def judge_table(source, text):
        (tmp_path / "t.csv").write_text(text)
        return check(source, tmp_path / "t.csv")

    return judge_table


def machine_rows(form="{s},{t},{v!r},{a}"):
    job = to_problem(machine).parameters
    answers = [(s, t, *MACHINE(job, s, t)) for s in WEAR for t in (1, 4)]
    return "\n".join(form.format(s=s, t=t, v=v, a=a) for s, t, v, a in answers)


@pytest.mark.slow
def test_our_own_table_passes(run):
    for source in (f"{STOCK}:make", f"{EXAMPLES}/robot.py:model"):
        assert run(f"mdpbuild solve {source} --table t.csv").status == 0
        assert run(f"mdpvalidate check {source} --candidate t.csv").status == 0


def test_v_and_policy_are_column_names(judge):
    assert judge(machine, f"state,t,V,policy\n{machine_rows()}").passed
    assert failed(judge(machine, "state,t,V,action\n" + machine_rows("{s},{t},7,{a}"))) == {
        "values"
    }
    assert failed(judge(machine, "state,t,value,policy\n" + machine_rows("{s},{t},{v!r},run"))) == {
        "decisions"
    }
    assert not judge("fig4", "n1,n2,n3,T,V,L\n1,0,0,1,9,1\n").passed


@pytest.mark.parametrize(("header", "role"), [("worth,action", "value"), ("value,move", "action")])
def test_an_ignored_column_that_may_be_the_answer_is_refused(judge, header, role):
    with pytest.raises(InputError, match=f"it has no {role}s, .* --names {role}="):
        judge(machine, f"state,t,{header}\n{machine_rows()}")


def test_a_state_as_numpy_prints_it(judge):
    assert judge("fig4", 'state,T,J\n"(np.int64(1), np.int64(0), np.int64(0))",1,1.6\n').passed
    value = QUEUES(to_problem(queues).parameters, (0, 1), 1)[0]
    assert judge(queues, f'state,T,J\n"(np.int64(0), np.int64(1))",1,{value}\n').passed


def test_a_state_or_an_action_that_the_model_lacks(judge):
    with pytest.raises(InputError, match="line 3: state rusty is not one of the model's states"):
        judge(machine, "state,value\nnew,1\nrusty,1\n")
    with pytest.raises(InputError, match="line 2: state 9 is not one of"):
        judge(mdpbuild.build(shop()), "stock,value\n9,1\n")
    with pytest.raises(InputError, match="line 1: the column b is missing"):
        judge(queues, "a,value\n0,1\n")
    found = example(judge(machine, "state,action\nnew,mend\n"), "decisions")
    assert found.got == "mend" and "line 2; the model has no such action" in found.note


def test_a_state_out_of_reach_is_built_and_judged(judge):
    model = Model.from_functions(0, lambda s: ["a"], lambda s, a: [(1, 0, s)], horizon=1)
    assert "cannot reach 1 of the states" in str(judge(model, "state,value\n0,0\n5,5\n"))
    assert example(judge(model, "state,value\n0,0\n5,4\n")).state == 5


def test_reports_keep_text_as_text_and_tell_runs_apart():
    model = Model.from_functions(
        "<i>", lambda s: ["<b>", "&"], lambda s, a: [(1, s, len(a))], horizon=2
    )
    report = check(model, lambda p, state, t: (0.5 * t, "<b>"))
    page = to_html(report)
    assert "&lt;b&gt;" in page and "<b>" not in page and "<i>" not in page
    assert "the candidate's" in str(report) and "optimal" in str(report)
    reports = [check("fig4", horizon=2), check("fig5", horizon=2), report]
    names = {
        ElementTree.fromstring(to_junit(each)).find("*/*").get("classname") for each in reports
    }
    assert len(names) == 3


def test_the_page_folds_skipped_checks_into_one_line():
    page = to_html(check("fig4", horizon=2, claims=False))
    assert page.count('badge skip"') == 1 and "Skipped lemma1, proposition1" in page
