"""Rows are not resumed once a module that the model or a policy imports has changed."""

import pytest

from mdpbuild import InputError
from mdpbuild.sources import to_problem
from mdpbuild.sweeping.computing import run_here
from mdpbuild.sweeping.imports import imported_digests
from mdpbuild.sweeping.rows import sweep_of
from mdpbuild.sweeping.running import run_sweep

FILES = {
    "kiosk.py": (
        "from mdpbuild import Model\n"
        "from kiosk_tariffs.city import RENT\n"
        "def make(days=1):\n"
        "    pay = lambda s, a: [(1, 0, RENT)]\n"
        "    return Model.from_functions(0, lambda s: [0], pay, horizon=days)\n"
    ),
    "kiosk_tariffs/city.py": "from .basic import RENT\n",
    "kiosk_tariffs/basic.py": "RENT = 2\n",
    "kiosk_rule.py": "def act(p, s, t):\n    import kiosk_habit\n    return kiosk_habit.ACTION\n",
    "kiosk_habit.py": "ACTION = 0\n",
    "unused.py": "",
}
MODEL = "kiosk.py:make", {"days": [1, 2]}
SCENARIO = "fig4", {"T": [1, 2]}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kiosk_tariffs").mkdir()
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)


def swept(source, vary):
    return run_sweep(sweep_of(to_problem(source), vary, ["kiosk_rule.py:act"]), "out.csv", run_here)


@pytest.mark.parametrize(
    ("sweep", "edited"),
    [(MODEL, "kiosk_tariffs/basic.py"), (MODEL, "kiosk_habit.py"), (SCENARIO, "kiosk_habit.py")],
)
def test_an_edited_module_is_another_sweep(tmp_path, sweep, edited):
    assert len(swept(*sweep).finished) == 2
    (tmp_path / "unused.py").write_text("RENT = 3\n")
    assert swept(*sweep).resumed == 2
    (tmp_path / edited).write_text(FILES[edited] + "RENT = 3\n")
    with pytest.raises(InputError, match="module that they import"):
        swept(*sweep)


@pytest.mark.parametrize("sweep", [MODEL, SCENARIO])
def test_a_table_whose_ids_leave_out_imports_still_resumes(monkeypatch, sweep):
    with monkeypatch.context() as earlier:
        earlier.setattr("mdpbuild.sweeping.rows.imported_digests", lambda file: [])
        swept(*sweep)
    assert swept(*sweep).resumed == 2


def test_libraries_are_left_out(tmp_path):
    (tmp_path / "a.py").write_text("import json, absent, numpy.linalg, mdpbuild, unused, a\n")
    assert len(imported_digests("a.py")) == 1
