"""Two versions of a project, side by side, each import their own modules."""

import pickle
import sys

import pytest

import mdpbuild
import mdpvalidate
from mdpbuild.problems.building import build_problem
from mdpbuild.sources import to_problem

MODEL = """
import importlib, os, sys
from mdpbuild import Model
{top}
def rent():
    {inside}
def make(unit=1):
    pay = lambda s, a: [(1, 0, unit * rent())]
    return Model.from_functions(0, lambda s: ["pay"], pay, horizon=3)
def solve(parameters, state, horizon):
    return rent() * horizon
def policy(parameters, state, horizon):
    return "pay" if rent() == {rent} else "another version's"
"""
IMPORTS = {
    "at the top": ("from params import RENT", "return RENT"),
    "in a function": ("", "import params; return params.RENT"),
    "through a sibling": ("import helper", "return helper.rent()"),
    "from a package": ("from pack.costs import RENT", "return RENT"),
    "from a directory": ("import lib.deep", "return lib.deep.RENT"),
    "by importlib": ("params = importlib.import_module('params')", "return params.RENT"),
    "by sys.path": (
        "sys.path.append(os.path.dirname(__file__) + '/lib'); import deep",
        "return deep.RENT",
    ),
}


@pytest.fixture(params=IMPORTS.values(), ids=IMPORTS)
def versions(request, tmp_path, monkeypatch):
    top, inside = request.param
    for version, rent in ("old", 1), ("new", 2):
        files = dict.fromkeys(["params", "pack/rent", "lib/deep"], f"RENT = {rent}")
        files |= {"pack/__init__": "", "pack/costs": "from .rent import RENT"}
        files["helper"] = "def rent():\n    from params import RENT\n    return RENT"
        files["model"] = MODEL.format(top=top, inside=inside, rent=rent)
        for name, text in files.items():
            (path := tmp_path / version / f"{name}.py").parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


def test_each_file_has_its_own_siblings(versions):
    for _ in range(2):
        (difference,) = mdpvalidate.compare("old/model.py:make", "new/model.py:make").differences
        assert (difference.first, difference.second) == (1, 2)
    assert mdpbuild.evaluate("old/model.py:make", "new/model.py:policy").value == 3


@pytest.mark.slow
def test_so_it_is_in_child_processes(versions, run):
    assert run("mdpvalidate check old/model.py:make --candidate new/model.py:solve").status == 1
    assert run("mdpvalidate check new/model.py:make --candidate new/model.py:solve").status == 0
    line = "mdpbuild sweep new/model.py:make --vary unit=1,10 --policy old/model.py:policy"
    assert run(line, "--jobs", 2, "-o", "out.csv").status == 0
    rows = (versions / "out.csv").read_text().splitlines()
    column = rows[0].split(",").index("value")
    assert [float(row.split(",")[column]) for row in rows[1:]] == [6, 60]


def test_an_edited_sibling_is_read_again(versions):
    assert mdpbuild.evaluate("old/model.py:make", "optimal").value == 3
    for name in "params", "pack/rent", "lib/deep":
        (versions / "old" / f"{name}.py").write_text("RENT = 7")
    assert mdpbuild.evaluate("old/model.py:make", "optimal").value == 21


@pytest.mark.parametrize("versions", [IMPORTS["in a function"]], indirect=True)
def test_the_programs_own_module_is_shared_only_with_the_file_beside_it(versions, monkeypatch):
    monkeypatch.delitem(sys.modules, "params", raising=False)
    monkeypatch.syspath_prepend(versions / "old")
    import params

    params.RENT = 5
    assert mdpbuild.evaluate("new/model.py:make", "optimal").value == 6
    assert mdpbuild.evaluate("old/model.py:make", "optimal").value == 15
    assert sys.modules.pop("params") is params


def test_a_variant_that_changes_a_sibling_leaves_the_original_alone(tmp_path):
    (tmp_path / "rents.py").write_text("RENT = 1")
    for name, top in ("one", "import rents"), ("two", "import rents; rents.RENT = 2"):
        text = MODEL.format(top=top, inside="return rents.RENT", rent=1)
        (tmp_path / f"{name}.py").write_text(text)
    assert not mdpvalidate.compare(f"{tmp_path}/one.py:make", f"{tmp_path}/two.py:make")


@pytest.mark.parametrize("versions", [IMPORTS["through a sibling"]], indirect=True)
def test_a_pickled_mdp_keeps_its_siblings(versions):
    (versions / "old/helper.py").write_text("import params\ndef rent(): return params.RENT")
    (versions / "new/helper.py").write_text("import params\ndef rent(): return params.RENT")
    stored = [
        pickle.dumps(build_problem(to_problem(f"{name}/model.py:make"))) for name in ("old", "new")
    ]
    assert [mdpbuild.solve(pickle.loads(each), solver="exact").value() for each in stored] == [3, 6]


MODES = """
import enum
from mdpbuild import Model
class Mode(enum.Enum):
    ON, OFF = 1, 2
def make(n=1):
    outcomes = lambda s, a: [(0.5, each, int(s is Mode.ON)) for each in Mode]
    return Model.from_functions(Mode.ON, lambda s: [0], outcomes, horizon=2)
"""
ANSWERS = """
def solve(p, s, t):
    {0}
    return (s is Mode.ON) + 0.5 * (t - 1)
def policy(p, s, t):
    {0}
    return 0 if isinstance(s, Mode) else 9
"""


@pytest.mark.parametrize("file", ["modes", "above", "within"])
@pytest.mark.slow
def test_a_solver_gets_the_members_of_the_enum_that_it_sees(run, tmp_path, file):
    line = "from modes import Mode"
    (tmp_path / "modes.py").write_text(MODES + ANSWERS.format(""))
    (tmp_path / "above.py").write_text(line + ANSWERS.format(""))
    (tmp_path / "within.py").write_text(ANSWERS.format(line))
    assert run(f"mdpvalidate check modes.py:make --candidate {file}.py:solve").status == 0
    assert run(f"mdpbuild evaluate modes.py:make --policy {file}.py:policy").status == 0
    sweep = f"mdpbuild sweep modes.py:make --vary n=1,2 --jobs 2 --policy {file}.py:policy -o t.csv"
    assert run(sweep).status == 0
