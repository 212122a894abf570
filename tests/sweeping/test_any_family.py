"""Sweeps of a user's own family of models."""

import csv
import math
import shutil

import pytest
from pytest import approx

import mdpbuild
from mdpbuild import InputError, InputWarning, Model, sweep
from mdpbuild.sources import to_problem
from mdpbuild.sweeping.computing import run_here
from mdpbuild.sweeping.plot import draw_sweep
from mdpbuild.sweeping.rows import sweep_of
from mdpbuild.sweeping.running import run_sweep
from mdpbuild.sweeping.view import view_of_sweep
from places import EXAMPLES

SHORT = "admission.py:short_queue"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    shutil.copy(EXAMPLES / "admission.py", tmp_path)
    monkeypatch.chdir(tmp_path)


def gain(limit, reward, service=1.25):
    weights = [service**-n for n in range(limit + 1)]
    return (reward * sum(weights[:-1]) - sum(n * w for n, w in enumerate(weights))) / sum(weights)


def into_file(vary, policies=("optimal",), source="admission.py:make", state=None, **fixed):
    point = to_problem(source, **fixed)
    grid = sweep_of(point, vary, policies, state)
    return grid, run_sweep(grid, "out.csv", run_here)


def shop(rent=2, value=1, mode="open"):
    if rent < 0:
        raise ValueError("rent must not be negative")
    outcome = (1, 0, {"rent": value * (mode == "open")})
    return Model.from_functions(
        0, lambda s: ["pay"], lambda s, a: [outcome], weights={"rent": rent}
    )


@pytest.mark.parametrize("jobs", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_naors_gains(jobs):
    policies = {"best": "optimal", "two": lambda p, n, horizon: "admit" if n < 2 else "refuse"}
    rows = sweep("admission.py:make", {"reward": [6, 20], "service": "1,5/4"}, policies, jobs=jobs)
    grid = [(r, s, name) for r in (6, 20) for s in (1, 1.25) for name in policies]
    assert [(row["reward"], row["service"], row["policy"]) for row in rows] == grid
    for row, (reward, service, name) in zip(rows, grid, strict=True):
        best = max(gain(limit, reward, service) for limit in range(30))
        own = best if name == "best" else gain(2, reward, service)
        assert (row["value"], row["average"], row["gap"]) == (None, approx(own), approx(best - own))
        assert reward * row["admitted"] - row["present"] == approx(own)


def test_the_horizon_the_discount_and_names_that_clash():
    vary = {"rent": [3], "value": [2], "horizon": [1, 3, math.inf], "discount": [0.5]}
    rows = sweep(shop, vary)
    assert [row["value"] for row in rows] == approx([6, 10.5, 12])
    assert [(r["rent"], r["parameter:value"], r["count:rent"]) for r in rows[:1]] == [(3, 2, 2)]


def test_a_scenario_from_python():
    never, best = sweep("fig4", {"mu": [0.5]}, ["never", "optimal"], horizon=9)
    assert never["value"] == approx(3 * never["expired"])
    assert never["gap"] == approx(never["value"] - best["value"]) and never["gap"] > 0


def test_failures():
    with pytest.warns(InputWarning, match="1 row of 2 failed, such as rent=-1"):
        bad, good = sweep(shop, {"rent": [-1, 1]}, horizon=4)
    assert (bad["value"], good["value"]) == (None, 4) and "negative" in bad["error"]
    for arguments, message in [
        (({"rent": [-1, -2]},), "rent=-1.*negative"),
        (({"rent": [1]}, ["always:leave"]), "state 0 it gives leave"),
        (({"rnt": [1]},), "Did you mean rent"),
        (({},), "something to vary"),
        (
            ({"rent": [1]}, [lambda p, s, h: "pay", lambda p, s, h: "pay"]),
            "two policies are called",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            sweep(shop, *arguments, horizon=4)


def test_rows_are_those_of_the_untruncated_model_unless_as_cut(tmp_path):
    fixed = {"within": {"n": (0, 4)}, "parameters": {"room": math.inf}}
    _, summary = into_file({"reward": [2, 20]}, **fixed)
    assert "wider" not in summary.finished[0]
    assert summary.finished[1]["average"] == float(f"{28104272 / 1690981:.10g}")
    (tmp_path / "out.csv").unlink()
    _, summary = into_file({"reward": [2, 20]}, **fixed, as_cut=True)
    assert summary.finished[0]["wider"] == approx(gain(1, 2))
    assert summary.finished[1]["average"] > 17  # Whoever is admitted at the edge pays and vanishes.


def test_an_extended_grid_keeps_its_rows(tmp_path):
    into_file({"reward": "20,10"}, [SHORT])
    larger = {"reward": "5:20:5"}, ["optimal", SHORT]
    assert into_file(*larger)[1].resumed == 2
    extended = (tmp_path / "out.csv").rename(tmp_path / "extended.csv")
    into_file(*larger)
    assert extended.read_bytes() == (tmp_path / "out.csv").read_bytes()


@pytest.mark.parametrize(
    "change", [{"vary": {"reward": [10]}}, {"parameters": {"room": 5}}, {"state": 1}, "edit"]
)
def test_rows_of_another_model_are_never_taken(tmp_path, change):
    into_file({"reward": [10, 20]})
    before = (tmp_path / "out.csv").read_bytes()
    if change == "edit":
        model, change = tmp_path / "admission.py", {}
        model.write_text(model.read_text().replace("-holding", "-2 * holding"))
    with pytest.raises(InputError, match="different sweep"):
        into_file(**{"vary": {"reward": [10, 20]}, **change})
    assert (tmp_path / "out.csv").read_bytes() == before


def test_an_infinite_figure_resumes_and_leaves_a_gap_in_the_plot(tmp_path):
    (tmp_path / "walk.py").write_text(
        "import mdpbuild\n"
        "def make(kind='sure'):\n"
        "    step = lambda s, a: [(0.5, s or 1, 2), (0.5, s or 1 + (kind != 'sure'), 2)]\n"
        "    labels = {'end': lambda s: s == 1}\n"
        "    return mdpbuild.Model.from_functions(0, lambda s: ['go'], step, labels=labels)\n"
    )
    arguments = {"vary": {"kind": "sure,=stuck"}, "source": "walk.py:make", "goal": "end"}
    into_file(**arguments)
    grid, summary = into_file(**arguments)
    assert summary.resumed == 2 and "'=stuck,optimal,inf," in (tmp_path / "out.csv").read_text()
    (axes,) = draw_sweep(view_of_sweep(grid, summary.finished)).axes
    assert axes.lines[0].get_ydata() == approx([2, math.nan], nan_ok=True)


@pytest.mark.slow
def test_a_model_file_and_a_table_by_the_command(run, tmp_path):
    mdpbuild.export(mdpbuild.build(shop()), "shop.npz")
    (tmp_path / "pay.csv").write_text("state,action\n0,pay\n")
    line = "mdpbuild sweep shop.npz --vary T=1:3 --policy pay.csv --jobs 1 -o"
    run(line, "pay.csv").refused("also reads or writes it")
    assert run(line, "out.csv").status == 0
    with open("out.csv") as stream:
        assert [float(row["value"]) for row in csv.DictReader(stream)] == [2, 4, 6]


@pytest.mark.slow
def test_a_changed_module_of_a_policy_is_not_resumed(run, tmp_path):
    line = (
        "mdpbuild sweep admission.py:make --vary reward=5,9 --policy rule:act --jobs 1 -o out.csv"
    )
    (tmp_path / "rule.py").write_text("def act(p, n, t):\n    return 'refuse'\n")
    assert run(line).status == 0 and "2 resumed" in run(line).out
    (tmp_path / "rule.py").write_text("def act(p, n, t):\n    return 'refuse' if n else 'admit'\n")
    assert "2 resumed" not in run(line).out


def test_a_panel_without_the_usual_figure_shows_the_other():
    grid, summary = into_file({"rent": "1,2", "discount": "0.5,1"}, source=shop, horizon=math.inf)
    panels = draw_sweep(view_of_sweep(grid, summary.finished)).axes
    assert [list(axes.lines[0].get_ydata()) for axes in panels] == [approx([2, 4]), approx([1, 2])]
    assert panels[0].get_ylabel() != panels[1].get_ylabel()
