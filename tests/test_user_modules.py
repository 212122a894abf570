"""The name under which a user's file is imported, and what other processes then find."""

import queue
import sys

import pytest

import mdpbuild
from mdpbuild._support.siblings import is_library
from mdpbuild._support.usercode import load_object

MODEL = """
from mdpbuild import Model
from tariff import RENT
def make():
    return Model.from_functions(0, lambda s: ["pay"], lambda s, a: [(1, 0, RENT)], horizon=1)
"""
POOLED = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from tariff import RENT
def total(horizon):
    return RENT * horizon
@cache
def solve(parameters, horizon):
    with ProcessPoolExecutor(1, multiprocessing.get_context("{method}")) as pool:
        return [pool.submit(total, horizon).result()]
"""


@pytest.fixture(autouse=True)
def own_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def write_project(folder, rent, method="spawn"):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "tariff.py").write_text(f"RENT = {rent}")
    (folder / "lease.py").write_text(MODEL)
    (folder / "pooled.py").write_text(POOLED.format(method=method))
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["spawn"] if sys.platform == "win32" else ["spawn", "forkserver"]
)
def test_a_solver_may_hand_its_functions_to_new_processes(run, tmp_path, method):
    write_project(tmp_path / "project", 2, method)
    done = run("mdpvalidate check project/lease.py:make --candidate project/pooled.py:solve")
    assert done.status == 0, done.out


@pytest.mark.slow
def test_those_processes_get_the_solvers_neighbours_and_not_the_models(run, tmp_path):
    write_project(tmp_path / "old", 1)
    write_project(tmp_path / "new", 2)
    done = run("mdpvalidate check old/lease.py:make --candidate new/pooled.py:solve --json")
    example = done.json["checks"][1]["counterexample"]
    assert (example["expected"], example["got"]) == (1, 2)


def test_the_first_of_two_namesakes_gets_the_name(tmp_path):
    functions = []
    for number in range(2):
        path = tmp_path / str(number) / "one_of_two.py"
        path.parent.mkdir()
        path.write_text(f"def number(): return {number}")
        functions.append(load_object(f"{path}:number"))
    assert [function() for function in functions] == [0, 1]
    assert functions[0].__module__ == "one_of_two"
    for function in functions:
        assert sys.modules[function.__module__].number is function


@pytest.mark.parametrize("name", ["queue", "numpy", "__main__", "lease.v2", "my lease"])
def test_a_file_of_any_name_loads_and_displaces_nothing(tmp_path, name):
    before = sys.modules.get(name)
    (write_project(tmp_path, 3) / f"{name}.py").write_text("import queue, numpy\n" + MODEL)
    assert mdpbuild.evaluate(f"{tmp_path / name}.py:make", "optimal").value == 3
    assert sys.modules["queue"] is queue
    assert before is None or sys.modules[name] is before


def test_a_module_that_the_program_imported_stays_its_own(tmp_path):
    (tmp_path / "mine_already.py").write_text("RENT = 1")
    sys.path.insert(0, str(tmp_path))
    import mine_already

    mine_already.RENT = 5
    assert load_object(f"{tmp_path}/mine_already.py:RENT") == 1
    assert sys.modules.pop("mine_already") is mine_already


def test_a_file_that_fails_to_load_leaves_no_module(tmp_path):
    (tmp_path / "half_done.py").write_text("RENT = 1 / 0")
    with pytest.raises(mdpbuild.InputError, match="line 1: loading it raised ZeroDivisionError"):
        load_object(f"{tmp_path}/half_done.py:RENT")
    assert "half_done" not in sys.modules


@pytest.mark.parametrize("folder", ["work-packages", "my-site-packages/wp1", "site-packages"])
def test_a_folder_may_be_called_like_that_of_installed_packages(tmp_path, folder):
    for rent in 1, 2:
        project = write_project(tmp_path / str(rent) / folder, rent)
        assert mdpbuild.evaluate(f"{project}/lease.py:make", "optimal").value == rent


@pytest.mark.parametrize(
    "file",
    [
        pytest.__file__,
        "/usr/lib/python3/dist-packages/x.py",
        "/Users/me/Library/Python/3.11/lib/python/site-packages/x.py",
        r"C:\project\.venv\Lib\site-packages\x.py",
        r"C:\Users\me\AppData\Roaming\Python\Python311\site-packages\x.py",
    ],
)
def test_installed_packages_are_known_on_each_system(file):
    assert is_library("x", file)
