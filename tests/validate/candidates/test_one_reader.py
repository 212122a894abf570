"""What only the reader of policies, or only that of candidates, would find easy."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

import mdpbuild
from both_ways import assert_read_the_same
from mdpbuild import InputError, Model, evaluate
from mdpvalidate import check


def tool(price=2):
    """Over two stages a new tool is used, and then mended: the least costs are 2, and 2 again."""

    def outcomes(state, action):
        return [(1, "neuf", price)] if action == "réparer" else [(1, "usé", 5 * (state == "usé"))]

    return Model.from_functions("neuf", lambda state: ["attendre", "réparer"], outcomes, horizon=2)


def shelf():
    """One item is sold in each stage. A lost sale costs 4, an order 1, and each item 1/2."""

    def outcomes(x, order):
        return [(1, max(x + order - 1, 0), (order > 0) + order / 2 + 4 * (x + order == 0))]

    return Model.from_functions(0, lambda x: range(4 - x), outcomes, variables=["x"], horizon=3)


SHELF_VALUES, SHELF_ORDERS = np.array([2.5, 2, 1.5]), np.array([3, 0, 0])
TOOL = "state,value,action\nneuf,2,attendre\nusé,2,réparer\n"


@pytest.mark.parametrize(
    "text",
    [
        TOOL,
        TOOL.upper(),
        TOOL.replace("action", "Optimal action").replace("attendre", "'Attendre'"),
        '"state" "value" "action"\n"1" "neuf" 2 "attendre"\n"2" "usé" 2 "réparer"\n',
        '"state","value","action"\n"1","neuf",2,"attendre"\n"2","usé",2,"réparer"\n',
        "state,stages to go,action\nneuf,2,attendre\nusé,1,réparer\nneuf,1,attendre\n",
    ],
)
def test_a_table_is_good_for_both_commands(saved, text):
    assert check(tool, saved(text)).passed and evaluate(tool, saved(text)).value == 2
    assert_read_the_same(tool, saved(text))


def test_an_action_that_is_never_taken_is_not_judged(saved):
    text = "state,action,probability\nneuf,attendre,1\nusé,attendre,{}\nusé,réparer,{}\n"
    assert check(tool, saved(text.format(0, 1))).passed
    assert not check(tool, saved(text.format(0.5, 0.5))).passed


@pytest.mark.parametrize("read", [check, evaluate])
def test_a_needed_cell_in_a_legacy_code_page_is_refused(saved, read):
    with pytest.raises(InputError, match=r"line 3: the cell 'us.' .* Save the file as UTF-8"):
        read(tool, saved(TOOL, "cp1252"))


@pytest.mark.parametrize(
    ("variables", "header"), [(["t", "a"], "t,a,T,A"), (["value", "x"], "value,x,horizon,action")]
)
def test_variables_with_the_names_of_other_columns(saved, variables, header):
    model = Model.from_functions(
        (0, 1), lambda s: [5, 7], lambda s, a: [(1, s, a)], variables=variables, horizon=2
    )
    table = saved(f"{header}\n0,1,1,5\n0,1,2,5\n")
    assert check(model, table).passed and evaluate(model, table).value == 10


def test_nan_in_a_frame_fails_and_an_empty_column_is_named(saved):
    table = saved(TOOL.replace(",2,", ",,"))
    assert "The column value is empty" in str(check(tool, table))
    assert check(tool, pd.read_csv(table)).verdict == "failed"


def test_a_column_is_an_array(tmp_path):
    column = SHELF_ORDERS[:, None]
    assert check(shelf, SHELF_VALUES[:, None]).passed
    np.save(tmp_path / "policy.npy", column)
    savemat(tmp_path / "policy.mat", {"policy": column})
    for policy in (column, column.T, tmp_path / "policy.npy", tmp_path / "policy.mat"):
        assert evaluate(shelf, policy).value == 2.5


def test_a_workspace_counts_the_actions_of_its_export_and_yields_to_options(tmp_path):
    (path,) = mdpbuild.export(mdpbuild.build(shelf()), tmp_path / "shelf.mat")
    space = {name: each for name, each in loadmat(path).items() if name[0] != "_"}
    order = space["states"].ravel().astype(int)
    space |= {"V": SHELF_VALUES[order], "horizon": 1000}
    for orders in (SHELF_ORDERS + 1, SHELF_ORDERS):
        savemat(path, space | {"policy": orders[order]})
        assert check(shelf, path, horizon=3).passed
    savemat(path, space | {"policy": np.array([3, 1, 1])[order]})
    assert not check(shelf, path, horizon=3).passed


@pytest.mark.slow
def test_cases_are_written_in_utf_8_on_any_console(tmp_path):
    mdpbuild.export(mdpbuild.build(tool()), tmp_path / "tool.npz")
    line = [sys.executable, "-m", "mdpvalidate", "cases", tmp_path / "tool.npz"]
    written = subprocess.check_output(line, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert "usé,1,," in written.decode("utf-8")
