"""One column of a sweep, as a figure and as a LaTeX table."""

import csv
import math
import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx

import mdpbuild
from mdpbuild import InputError, InputWarning, Model
from mdpbuild.sources import to_problem
from mdpbuild.sweeping.computing import run_here
from mdpbuild.sweeping.latex import latex_table
from mdpbuild.sweeping.outputs import Outputs, prepared
from mdpbuild.sweeping.rows import sweep_of
from mdpbuild.sweeping.running import run_sweep
from mdpbuild.sweeping.view import view_of_rows
from places import EXAMPLES

LABELS = ["R&D_1 100% \\", "_$x^$ #{~}", "[a] <b> |c|", "*λ é ß 中 --", 'say "so"\nnow']


@pytest.fixture(autouse=True)
def in_a_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def machine(price=5, kind="plain"):
    """Mending at wear w costs (price + w (w - 1) / 2) / (w + 1) for each step."""
    if price < 0:
        raise InputError("the price is negative")

    def outcomes(wear, action):
        if action == "mend":
            return [(1, 0, {"amount": price, "mended": 1})]
        return [(1, min(wear + 1, 9), wear)]

    options = {"horizon": math.inf, "weights": {"mended": 0}}
    return Model.from_functions(0, lambda wear: ["run", "mend"], outcomes, **options)


def mend_at(parameters, wear, horizon, limit=1):
    return "mend" if wear >= limit else "run"


def orders(price=0):
    """The best pair is (price, 2 - price)."""

    def outcomes(state, order):
        return [(1, 0, 1 + abs(order[0] - price) + abs(order[1] + price - 2))]

    pairs = [(fast, slow) for fast in range(3) for slow in range(3)]
    return Model.from_functions(0, lambda state: pairs, outcomes, horizon=2)


def body(text=None):
    """The cells of each row of figures."""
    text = text or Path("t.tex").read_text()
    lines = text.partition("\\midrule\n")[2].partition("\\bottomrule")[0].splitlines()
    return [line.removesuffix(" \\\\").split(" & ") for line in lines if " & " in line]


def column(figures, show="value", **others):
    rows = [{"k": k, "policy": "p", **others, show: each} for k, each in enumerate(figures)]
    return [cell for _, cell in body(latex_table(view_of_rows(rows, show)))]


def test_gaps_are_in_percent():
    """At the price 2 the best average is 1, at 5 it is 2, and at 9 it is 3."""
    policies = {"Best": "optimal", "Early": mend_at}
    rows = mdpbuild.sweep(
        machine, {"price": [9, 2, 5]}, policies, show="relative_gap", latex="t.tex"
    )
    assert body() == [["9", "0.00", "50.00"], ["2", "0.00", "0.00"], ["5", "0.00", "25.00"]]
    assert "price & Best & Early \\\\" in Path("t.tex").read_text()
    (axes,) = mdpbuild.plot_sweep(rows, "relative_gap").axes
    assert axes.lines[1].get_ydata() == approx([0, 25, 50])
    assert axes.get_xticks().tolist() == [2, 5, 9]
    assert mdpbuild.plot_sweep(rows, "mended").axes[0].lines[1].get_ydata() == approx([0.5] * 3)


def test_a_tuned_key_and_the_end_of_its_range():
    options = {"tune": {"limit": [1, 2, 3]}, "show": "limit", "latex": "t.tex", "plot": "p.png"}
    rows = mdpbuild.sweep(machine, {"price": [4, 20]}, ["optimal", mend_at], **options)
    assert body() == [["4", "--", "2"], ["20", "--", r"3\rlap{$^\dagger$}"]]
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    (axes,) = mdpbuild.plot_sweep(rows, "limit").axes
    assert [line.get_xydata().tolist() for line in axes.lines] == [[[4, 2], [20, 3]], [[20, 3]]]


def test_a_failed_row_and_several_keys():
    with pytest.warns(InputWarning, match="2 rows of 4 failed"):
        rows = mdpbuild.sweep(machine, {"price": [-1, 2.25], "kind": ["a", "b"]}, latex="t.tex")
    assert body()[1:3] == [["$-$1.00", "b", r"\textit{failed}"], ["2.25", "a", "1.083"]]
    figure = mdpbuild.plot_sweep(rows, "average")
    assert [axes.get_title() for axes in figure.axes] == ["kind = a", "kind = b"]
    assert "2 failed" in figure.get_suptitle()
    assert figure.axes[0].get_xlim()[0] < -1


def test_constraints_show_what_is_infeasible_and_what_is_randomised():
    """To mend in a third of the steps, run twice. To do so in 0.4, stop early half the time."""
    options = {"subject_to": ["mended <= 0.4"], "show": "action", "latex": "t.tex", "state": 1}
    rows = mdpbuild.sweep(machine, {"price": [1]}, ["optimal", "always:mend"], **options)
    assert dict(rows[0]["action"]) == approx({"run": 0.5, "mend": 0.5})
    assert body()[0][2] == r"\textit{infeasible}"
    assert "mended \\textless{}= 0.4" in Path("t.tex").read_text()
    (axes,) = mdpbuild.plot_sweep(rows, "action").axes
    assert math.isnan(axes.lines[1].get_ydata()[0])


def test_the_action_is_that_of_the_first_time_step():
    """At wear 3, mending for 5 pays only if two steps are left."""
    rows = mdpbuild.sweep(machine, {"horizon": [1, 2]}, state=3, show="action")
    assert [row["action"] for row in rows] == ["run", "mend"]


def test_the_action_with_a_clock():
    def timed(price=0):
        def outcomes(time, action):
            return [(1, time + 1, 1 + abs(action - time - price))]

        options = {"variables": ["t"], "clock": "t", "horizon": 3}
        return Model.from_functions(0, lambda time: range(5), outcomes, **options)

    policies = {"best": "optimal", "left": lambda parameters, time, horizon: horizon}
    rows = mdpbuild.sweep(timed, {"price": [0, 2]}, policies, state=1, show="action")
    assert [row["action"] for row in rows] == [1, 2, 3, 2]
    assert mdpbuild.sweep(timed, {"price": [0]}, state=3, show="action")[0]["action"] is None


def test_a_start_distribution_has_no_action():
    def spread(price=1):
        return Model.from_functions(
            {0: 0.5, 1: 0.5}, lambda s: [s], lambda s, a: [(1, s, price)], horizon=1
        )

    with pytest.raises(InputError, match=r"^--show action.*--state"):
        mdpbuild.sweep(spread, {"price": [1]}, show="action")
    assert mdpbuild.sweep(spread, {"price": [1]}, show="action", state=1)[0]["action"] == 1


def test_a_parameter_may_be_called_action():
    rows = mdpbuild.sweep(lambda action=0: orders(action), {"action": [2]}, show="start:action")
    assert (rows[0]["action"], rows[0]["start:action"]) == (2, (2, 0))


def resumed(show, prices=(0, 1, 2), run=run_here):
    grid = sweep_of(to_problem(orders), {"price": prices}, ["optimal"])
    return run_sweep(prepared(grid, Outputs(show)), "t.csv", run)


def test_a_stored_table_gains_the_action_and_keeps_it():
    def stopped(grid, numbers):
        yield from run_here(grid, numbers[:1])
        raise KeyboardInterrupt

    resumed(None, [0, 1])
    with pytest.raises(KeyboardInterrupt):
        resumed("action", [0, 1], stopped)
    assert resumed("action", [0, 1]).resumed == 1
    assert resumed(None).resumed == 2
    assert resumed("action").resumed == 3
    with open("t.csv") as stream:
        records = list(csv.DictReader(stream))
    for rows in (
        records,
        pd.read_csv("t.csv"),
        mdpbuild.sweep(orders, {"price": "0:2"}, show="action"),
    ):
        panels = mdpbuild.plot_sweep(rows, "action").axes
        assert [list(axes.lines[0].get_ydata()) for axes in panels] == [[0, 1, 2], [2, 1, 0]]


def test_a_scenario_gains_its_gaps():
    base = to_problem("fig4", parameters={"N": 2}, horizon=3)
    grid = sweep_of(base, {"mu": [0.5]}, ["optimal", "random"])
    run_sweep(grid, "t.csv", run_here)
    best, random = run_sweep(prepared(grid, Outputs("gap")), "t.csv", run_here).finished.values()
    assert random["relative_gap"] == approx(random["value"] / best["value"] - 1)
    assert run_sweep(grid, "t.csv", run_here).resumed == 2


@pytest.mark.parametrize(
    ("figures", "cells"),
    [
        ([9.87654321, 10.5, -0.25], ["9.877", "10.500", "$-$0.250"]),
        ([1234.5678, math.inf, None], ["1234.57", r"$\infty$", "--"]),
        ([0.5, 2.5e-9, 0.0], [r"$5.00\times10^{-1}$", r"$2.50\times10^{-9}$", "0"]),
        ([123456.0, 234567.8], ["123456", "234568"]),  # The first may be 123456.4.
    ],
)
def test_a_column_has_one_precision(figures, cells):
    assert column(figures) == cells


def test_a_gap_has_no_more_digits_than_have_converged():
    assert column([0.13, 0.5], "gap", value=1.0) == ["0.1300", "0.5000"]
    assert column([0.13, 0.27], "gap", value=1e5) == ["0.13", "0.27"]


@pytest.mark.parametrize(
    ("values", "scale", "ticks"),
    [
        ([0.1, 0.25, 0.7], "linear", ["0.1", "0.25", "0.7"]),
        ([1, 10, 1000], "log", ["1", "10", "1000"]),
        (range(1, 101), "linear", [str(each) for each in range(1, 101, 9)]),
        ([5, math.inf], "linear", ["5", "inf"]),
    ],
)
def test_ticks_fall_on_swept_values(values, scale, ticks):
    rows = [{"k": value, "policy": "p", "value": 1.0} for value in values]
    (axes,) = mdpbuild.plot_sweep(rows, "value").axes
    assert axes.get_xscale() == scale
    assert [each.get_text() for each in axes.get_xticklabels()] == ticks


def test_drawing_on_given_axes():
    figure = Figure()
    left, right = figure.subplots(1, 2)
    rows = mdpbuild.sweep(machine, {"price": [2, 5], "kind": ["a", "b"]})
    assert mdpbuild.plot_sweep(rows, "average", right) is figure
    assert not left.lines
    names = [text.get_text() for text in right.get_legend().texts]
    assert names == ["optimal, kind = a", "optimal, kind = b"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"show": "mendd"}, "Did you mean mended"),
        ({"latex": "t.pdf"}, r"end in \.tex"),
        ({"latex": "missing/t.tex"}, "no directory"),
        ({"plot": "t.tex"}, r"\.png"),
    ],
)
def test_refusals_come_before_the_work(options, message):
    asked = []
    with pytest.raises(InputError, match=message):
        mdpbuild.sweep(machine, {"price": [1]}, [lambda p, s, h: asked.append(s)], **options)
    assert not asked


def test_rows_that_cannot_be_drawn():
    rows = mdpbuild.sweep(machine, {"price": [5]})
    for given, show, message in [
        (rows, "value", "Try --show average"),
        (rows, "action", 'show="action"'),
        (rows * 2, "gap", "two rows"),
        ([], "gap", "rows of a sweep"),
        ("t.csv", "gap", "rows of a sweep"),
    ]:
        with pytest.raises(InputError, match=message):
            mdpbuild.plot_sweep(given, show)


@pytest.fixture
def odd_labels(in_a_directory):
    policies = dict.fromkeys(LABELS, "optimal")
    return mdpbuild.sweep(machine, {"kind": LABELS, "price": [1]}, policies, latex="t.tex")


@pytest.mark.filterwarnings("ignore:Glyph")
def test_labels_are_no_markup_to_matplotlib(odd_labels):
    mdpbuild.plot_sweep(odd_labels, "average").savefig("p.svg")
    drawn = re.findall(r"<!-- (.*?) -->", Path("p.svg").read_text())
    assert drawn.count("_$x^$ #{~}") == 2  # In the legend, and on the axis.


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="no LaTeX")
@pytest.mark.slow
def test_the_table_compiles_and_prints_its_labels(odd_labels):
    preamble = r"\documentclass{article}\usepackage{booktabs}\pdfpagewidth=40cm"
    Path("d.tex").write_text(preamble + r"\begin{document}\input{t}\end{document}")
    subprocess.run(["pdflatex", "-halt-on-error", "d.tex"], check=True, stdin=subprocess.DEVNULL)
    printed = subprocess.check_output(["pdftotext", "-layout", "d.pdf", "-"], text=True)
    for part in ("R&D", "100% \\", "[a] <b> |c|", "*λ", "[U+4E2D] --"):
        assert printed.count(part) == 2, printed


@pytest.mark.slow
def test_the_command_in_several_processes(run):
    line = f"mdpbuild sweep {EXAMPLES}/admission.py:make --vary reward=0,9 -o t.csv --jobs 2"
    run(line, "--show", "admited").refused("Did you mean admitted")
    assert not Path("t.csv").exists()
    assert run(line, "--show", "action", "--latex", "t.tex", "--json").json["latex"] == "t.tex"
    assert body() == [["0", "refuse"], ["9", "admit"]]
