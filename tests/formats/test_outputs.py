"""No command writes over an input or a protected file, and a path means what it did when typed."""

import os
import shutil

import pytest

import mdpbuild
from model_samples import PUMP, table_mdp, write_pump
from places import EXAMPLES

WANDERING = """\
import os
import mdpbuild
os.chdir(os.path.join(os.path.dirname(os.path.abspath(__file__)), "elsewhere"))
model = mdpbuild.Model.from_functions(0, lambda s: ["pay"], lambda s, a: [(1, 0, 2)], horizon=3)
def solve(parameters, state, horizon):
    return 2 * horizon
"""


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*") if path.suffix != ".pyc"}


@pytest.fixture
def inputs(tmp_path):
    write_pump(tmp_path, ".tra")
    (tmp_path / "other").mkdir()
    shutil.copy(tmp_path / "pump.trew", tmp_path / "other" / "fuel.trew")
    shutil.copy(EXAMPLES / "my_solver.py", tmp_path / "mine.py")
    shutil.copy(EXAMPLES / "forest.py", tmp_path)
    shutil.copy(EXAMPLES / "scenario.toml", tmp_path)
    (tmp_path / "answers.csv").write_text("state,value\n0,2.6973\n")
    os.link(tmp_path / "pump.sta", tmp_path / "hard.csv")
    for name in ("soft.html", "soft.png"):
        os.symlink("forest.py", tmp_path / name)
    return contents(tmp_path)


@pytest.mark.parametrize(
    "line",
    [
        "mdpbuild export pump.tra pump.trew --format drn",
        "mdpbuild solve forest.py:model --plot soft.png",
        "mdpbuild export pump.tra other/fuel.tra --rewards other/fuel.trew",
        "mdpbuild solve pump.tra --horizon 2 --table pump.trew",
        "mdpbuild solve pump.tra --horizon 2 --table hard.csv",
        "mdpbuild solve scenario.toml --table other/../scenario.toml",
        "mdpvalidate check --candidate mine:solve --html mine.py",
        "mdpvalidate check forest.py:model --html soft.html",
        "mdpvalidate check forest.py:model --candidate answers.csv --junit answers.csv",
        "mdpvalidate cases forest.py:model -o forest.py",
    ],
)
@pytest.mark.slow
def test_an_input_is_not_written_over(run, tmp_path, inputs, line):
    run(line).refused("also reads or writes it")
    assert contents(tmp_path) == inputs


@pytest.mark.parametrize("protected", ["m.tra", "m.lab"])
def test_a_write_protected_output_is_refused(tmp_path, protected):
    mdpbuild.export(table_mdp(PUMP), tmp_path / "m.tra")
    (tmp_path / protected).chmod(0o444)
    before = contents(tmp_path)
    with pytest.raises(mdpbuild.InputError, match=f"{protected}: .* write-protected"):
        mdpbuild.export(table_mdp({0: PUMP[0], 1: PUMP[0]}), tmp_path / "m.tra")
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_paths_keep_their_meaning_if_a_model_changes_directory(run, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "m.py").write_text(WANDERING)
    for name in ("v.csv", "m.tra", "m.trew", "g.json", "r.html"):
        (tmp_path / "elsewhere" / name).write_text("Someone else's.")
    before = contents(tmp_path / "elsewhere")
    for line in [
        "mdpbuild solve m.py:model --table v.csv",
        "mdpbuild export m.py:model m.tra",
        "mdpvalidate compare m.tra m.py:model",
        "mdpvalidate check m.py:model --candidate v.csv --html r.html",
        "mdpvalidate record m.py:model g.json",
        "mdpvalidate regress g.json --model m.py:model --candidate m.py:solve",
    ]:
        done = run(line)
        assert done.status == 0, f"{line}\n{done.out}{done.err}"
    assert contents(tmp_path / "elsewhere") == before


@pytest.mark.slow
def test_check_takes_a_model_file_and_names_what_it_does_not_take(run, tmp_path):
    write_pump(tmp_path, ".drn")
    assert run("mdpvalidate check pump.drn --horizon 3").status == 0
    (tmp_path / "model.nm").write_text("mdp")
    run("mdpvalidate check model.nm").refused("a program in PRISM's language", ".drn")
