"""Golden files of version 2, and the pytest helpers for any model."""

import json
import random
import shutil
from collections import namedtuple
from fractions import Fraction

import pytest

from mdpbuild import InputError, Model
from mdpvalidate import record, regress
from mdpvalidate.testing import case_tests, golden_tests
from places import EXAMPLES, STORED
from reports import failed
from unlike import MODELS, machine, queues, recursion, shop

SHOP = recursion(MODELS["shop"])
test_each_point = case_tests(SHOP, shop, vary={"price": [4, 9]})


@pytest.fixture
def path(tmp_path):
    record(shop, tmp_path / "shop.json", parameters={"price": Fraction(22, 3)})
    return tmp_path / "shop.json"


@pytest.mark.parametrize("name", MODELS)
def test_a_file_passes_with_its_model_and_with_a_right_solver(name, tmp_path):
    plain, path = MODELS[name], tmp_path / "g.json"
    record(plain.family, path, horizon=9)
    assert json.loads(path.read_text())["version"] == 2
    assert regress(path, model=plain.family).passed
    assert regress(path, recursion(plain, last_tie=True)).passed
    wrong = recursion(plain._replace(discount=1))
    assert "--model" in regress(path, wrong).diagnosis_note
    assert regress(path, wrong, model=plain.family).diagnosis == ["discount left out"]


def test_parameters_come_from_the_file(path):
    def solve(p, state, horizon):
        assert p.price == Fraction(22, 3)
        return SHOP(p, state, horizon)

    assert regress(path, solve).passed and regress(path, solve, model=shop).passed
    assert regress(path, lambda p, t: [SHOP(p, stock, t)[0] for stock in range(5)]).passed
    golden_tests(path, model=shop)(path)


def test_a_changed_model_fails_and_can_be_accepted(path):
    def dearer(busy=0.35, price=5, cost=3):
        return shop(busy, price, cost + 0.5)

    report = regress(path, model=dearer)
    assert failed(report) >= {"matrices", "values"} and "--model dearer --update" in str(report)
    assert regress(path, model=dearer, update=True).passed and regress(path, model=dearer).passed


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (None, "name that model with --model"),
        (machine, "another model than machine, which has no parameter 'busy'"),
        (lambda busy=0, price=0, cost=0: queues(), r"whose states are \(a, b\)"),
        (lambda busy=0, price=0, cost=0: machine(), "another model .* is not one of the model's"),
    ],
)
def test_a_file_of_another_model_is_refused_and_kept(path, model, words):
    before = path.read_bytes()
    with pytest.raises(InputError, match=words):
        regress(path, model=model, update=True)
    assert path.read_bytes() == before


def test_a_scenarios_file_is_of_no_other_model():
    with pytest.raises(InputError, match="of an offloading scenario, and not of shop"):
        regress(STORED / "golden" / "fig4.json", model=shop)


@pytest.mark.slow
def test_a_file_never_runs_the_code_that_it_names(run, tmp_path):
    shutil.copy(EXAMPLES / "stock.py", tmp_path)
    assert run("mdpvalidate record stock.py:make g.json --set order_cost=2").status == 0
    assert run("mdpvalidate regress g.json --model stock.py:make").status == 0
    assert run("mdpvalidate regress g.json --candidate stock.py:s_s").status == 0
    run("mdpvalidate regress g.json --model stock.py:make --html stock.py").refused("also reads")
    (tmp_path / "stock.py").write_text("open('ran', 'w')")
    run("mdpvalidate regress g.json").refused("--model")
    header, *rows = run("mdpvalidate cases --golden g.json").out.splitlines()
    assert header.startswith("order_cost,") and rows[0].startswith("2,")
    assert not (tmp_path / "ran").exists()


def test_a_table_against_a_file(path, tmp_path):
    rows = json.loads(path.read_text())["answers"]
    lines = [f"{r['state']},{r['horizon']},{r['value']},{r['optimal_actions'][0]}" for r in rows]
    (tmp_path / "t.csv").write_text("\n".join(["stock,horizon,value,action", *lines]))
    assert regress(path, tmp_path / "t.csv").passed
    (tmp_path / "t.csv").write_text("\n".join(["stock,horizon,value,action", *lines[1:]]))
    assert "lacks this row" in str(regress(path, tmp_path / "t.csv"))


def test_named_states_fractions_and_values_that_cancel(tmp_path):
    State = namedtuple("State", "step")

    def outcomes(state, action):
        return [(1, (min(state.step + 1, 3),), [0.1, 0.2, -0.3, 0][state.step] * 1e6)]

    model = Model.from_functions(State(0), lambda s: [Fraction(1, 3)], outcomes, horizon=3)
    record(model, tmp_path / "g.json")

    def solve(p, state, t):
        return 1e6 * sum([0.1, 0.2, -0.3][state.step : state.step + t]), 1 / 3

    assert regress(tmp_path / "g.json", solve).passed


def test_a_discounted_scenario(tmp_path):
    record("fig4", tmp_path / "g.json", discount=0.5, horizon=5)
    report = regress(tmp_path / "g.json")
    assert report.passed and "takes no discount" in str(report)


@pytest.mark.parametrize("seed", range(40))
def test_a_mangled_file_is_judged_or_refused(path, seed):
    rng, data = random.Random(seed), json.loads(path.read_text())
    part = data[rng.choice(["model", "parameters", "answers"])]
    part = rng.choice(part) if isinstance(part, list) else part
    part[rng.choice(list(part))] = rng.choice([None, -1, "x", [], {}, [[]], 1e300, True, [1e99]])
    path.write_text(json.dumps(data))
    try:
        report = regress(path, model=shop)
    except InputError as error:
        assert "shop" in str(error)
    else:
        assert json.dumps(report.to_dict(), allow_nan=False) and report.checks[1].cases


def test_case_tests_fail_for_a_wrong_solver():
    test = case_tests(lambda p, state, t: -SHOP(p, state, t)[0], shop, vary={"cost": [1]})
    with pytest.raises(pytest.fail.Exception, match="negated values"):
        test("cost=1")
