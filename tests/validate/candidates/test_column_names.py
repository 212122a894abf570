"""Tables of answers whose columns or arrays have names of their own, or none."""

import numpy as np
import pandas as pd
import pytest
from scipy import io

import mdpbuild
from mdpbuild import InputError, Model
from mdpvalidate import check, record, regress

pytestmark = pytest.mark.usefixtures("undiagnosed")

# In one stage, the cheaper of renting for `age` and buying for 1.5.
RIGHT = {"age": [0, 1, 2], "value": [0, 1, 1.5], "action": ["rent", "rent", "buy"]}
WRONG = {"value": [0, 1, 2], "action": ["buy", "rent", "buy"]}


def make():
    def outcomes(age, action):
        return [(1, (age + 1) % 3, age if action == "rent" else 1.5)]

    actions = ["rent", "buy"]
    return Model.from_functions(0, lambda age: actions, outcomes, variables=["age"], horizon=1)


@pytest.fixture(params=["frame", ".csv", ".npz", ".mat"])
def table(request, tmp_path):
    def save(columns):
        path = tmp_path / f"answers{request.param}"
        if request.param == "frame":
            return pd.DataFrame(columns)
        if request.param == ".csv":
            pd.DataFrame(columns).to_csv(path)
        elif request.param == ".npz":
            np.savez(path, **columns)
        else:
            io.savemat(path, columns)
        return path

    return save


def renamed(columns, **names):
    return {names.get(role, role): cells for role, cells in columns.items()}


@pytest.mark.parametrize("role", WRONG)
def test_an_answer_under_another_name_is_never_passed_over(table, role):
    wrong = table(renamed({**RIGHT, role: WRONG[role]}, **{role: "mine"}))
    with pytest.raises(InputError, match=f"no {role}s, .* --names {role}=mine"):
        check(make, wrong)
    assert check(make, wrong, names={role: "mine"}).verdict == "failed"
    assert check(make, wrong, names={role: ""}).passed
    assert check(make, table(renamed(RIGHT, **{role: "mine"})), names={role: "mine"}).passed


def test_a_further_column_beside_both_answers_is_ignored(table):
    assert check(make, table({**RIGHT, "sweeps": [4, 4, 4]})).passed


def test_a_name_beats_the_usual_one(table):
    both = table({**RIGHT, "value": WRONG["value"], "final": RIGHT["value"]})
    assert not check(make, both).passed
    assert check(make, both, names={"value": "final"}).passed


def test_a_variable_may_be_named(table):
    backwards = {role: cells[::-1] for role, cells in RIGHT.items()}
    assert check(make, table(renamed(backwards, age="years")), names={"age": "years"}).passed


@pytest.mark.parametrize(
    ("names", "message"), [({"value": "other"}, "no such name"), ({"valeu": "value"}, "mean value")]
)
def test_a_name_that_fits_nothing_is_refused(table, names, message):
    with pytest.raises(InputError, match=message):
        check(make, table(RIGHT), names=names)


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("age,value,action,mine\n0,,rent,\n1,,rent,7\n", "value=mine"),
        ("age,,action\n0,7,rent\n", "value=2"),
        ("age,action,probability\n0,rent,0.3\n", "value=probability"),
    ],
)
def test_other_places_for_the_values(saved, text, remedy):
    with pytest.raises(InputError, match=f"--names {remedy}"):
        check(make, saved(text))
    assert check(make, saved(text), names=remedy).verdict == "failed"


def test_an_empty_column_holds_no_answer(saved):
    assert check(make, saved("age,value,remark\n0,0,\n1,1,\n2,1.5,\n")).passed


def test_columns_by_number(saved):
    path = saved("0 0 rent\n1 1 rent\n2 1.5 buy\n")
    with pytest.raises(InputError, match="--names"):
        check(make, path)
    with pytest.raises(InputError, match="--names action=3"):
        check(make, path, names={"age": 1, "value": 2})
    assert check(make, path, names={"state": 1, "value": 2, "action": 3}).passed


def test_a_policy_under_another_name(table):
    policy = table(renamed({**RIGHT, "action": WRONG["action"]}, action="mine"))
    with pytest.raises(InputError, match="--names action="):
        mdpbuild.evaluate(make, policy)
    assert mdpbuild.evaluate(make, policy, names={"action": "mine"}).value == 1.5


def test_each_name_goes_to_the_file_that_has_it(saved, tmp_path):
    model = tmp_path / "model.csv"
    model.write_text("x,action,y,probability,reward\n0,0,0,1,2\n0,1,0,1,3\n")
    names = {"state": "x", "next_state": "y", "value": "best"}
    answers = saved("idstate,idaction,best,seconds\n0,1,6,0.1\n")
    assert check(model, answers, horizon=2, names=names).passed
    with pytest.raises(InputError, match="action=u: it has no such name"):
        check(model, answers, horizon=2, names={**names, "action": "u"})


def test_regress_takes_names(table, tmp_path):
    record(make, tmp_path / "g.json")
    answers = table(renamed(RIGHT, value="mine"))
    assert regress(tmp_path / "g.json", answers, model=make, names={"value": "mine"}).passed


def test_the_nameless_variable_of_a_workspace_is_passed_over(tmp_path):
    path = tmp_path / "workspace.mat"
    io.savemat(path, {"V": RIGHT["value"], "zzzz": np.zeros(3, np.uint8)})
    # scipy writes no variable without a name, so this one's is replaced by an empty element.
    path.write_bytes(path.read_bytes().replace(b"\1\0\4\0zzzz", b"\1\0\0\0\0\0\0\0"))
    assert "__function_workspace__" in io.loadmat(path)
    assert check(make, path).passed
