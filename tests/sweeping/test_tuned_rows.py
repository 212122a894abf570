"""Tuned policies, labels and `relative_gap` in the rows of a sweep."""

import csv
import shutil
from pathlib import Path

import pytest
from pytest import approx

import heuristics
from heuristics import shop_gain
from mdpbuild import InputError, sweep
from mdpbuild.sources import to_problem
from mdpbuild.sweeping.computing import run_here
from mdpbuild.sweeping.rows import sweep_of
from mdpbuild.sweeping.running import run_sweep

LIMIT = "Limit=models.py:admit_below"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    shutil.copy(heuristics.__file__, tmp_path / "models.py")
    monkeypatch.chdir(tmp_path)


def into_file(rewards, policies, **tune):
    grid = sweep_of(to_problem("models.py:shop"), {"reward": rewards}, policies, tune=tune)
    return run_sweep(grid, "out.csv", run_here)


def stored():
    return list(csv.DictReader(Path("out.csv").read_text().splitlines()))


def test_a_tuned_table_resumes_with_the_same_values_only():
    into_file("5", ["optimal", LIMIT], limit="1:6")
    assert into_file("5,20", ["optimal", LIMIT], limit="6,5,4,3,2,1").resumed == 2
    cells = [[row[name] for name in ("policy", "limit", "at_end", "unstable")] for row in stored()]
    assert cells[1:] == [
        ["Limit", "3", "", "0"],
        ["optimal", "", "", ""],
        ["Limit", "6", "limit", "0"],
    ]
    assert float(stored()[3]["relative_gap"]) == approx(1 - shop_gain(6) / shop_gain(8))
    before = Path("out.csv").read_bytes()
    for tune in {"limit": "1:7"}, {}:
        with pytest.raises(InputError, match="different sweep"):
            into_file("5,20", ["optimal", LIMIT], **tune)
    assert Path("out.csv").read_bytes() == before


def test_values_of_any_kind_are_read_back():
    Path("rule.py").write_text(
        "def rule(p, n, t, gap=0.5, mode='a', on=False, reward=(0, 0)):\n"
        "    return int(n < 3 and (gap, mode, on, reward) == (1 / 3, '=b', True, (1, 2)))\n"
    )
    tune = {"gap": "1/3,1", "mode": "a,=b", "on": "no,yes", "reward": "[0,0],[1,2]"}
    into_file("5", ["rule.py:rule"], **tune)
    table = Path("out.csv")
    assert "'=b" in table.read_text()
    table.write_text(table.read_text().replace(str(1 / 3), "0.3333333").replace("True", "TRUE"))
    again = into_file("5", ["rule.py:rule"], **tune)
    assert again.resumed == 1
    values = [again.finished[0][name] for name in ("tuned:gap", "mode", "on", "tuned:reward")]
    assert values == [1 / 3, "=b", True, (1, 2)]
    table.write_text(table.read_text().replace("'=b", "c"))
    with pytest.raises(InputError, match="no value of --tune"):
        into_file("5", ["rule.py:rule"], **tune)


def test_a_label_stands_for_one_policy():
    into_file("5", ["Mine=optimal"])
    with pytest.raises(InputError, match="different sweep"):
        into_file("5", ["Mine=random"])
    with pytest.raises(InputError, match="two policies are called Mine"):
        sweep("models.py:shop", {"reward": "5"}, ["Mine=optimal", "Mine=random"])


def test_a_table_without_relative_gaps_gains_them():
    policies = ["optimal", "models.py:admit_below", "always:0"]
    into_file("0,20", policies)
    then = stored()
    with open("out.csv", "w", newline="") as stream:
        names = [name for name in then[0] if name != "relative_gap"]
        writer = csv.DictWriter(stream, names, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(then)
    # Two rows do not tell their optimum: one beside an optimum of 0, and one with a total of 0.
    assert into_file("0,20", policies).resumed == 4
    shares = [float(row["relative_gap"]) if row["relative_gap"] else None for row in stored()]
    assert shares == [None, None, None, 0, approx(1 - shop_gain(3) / shop_gain(8)), 1]


@pytest.mark.slow
def test_other_processes_give_the_same_rows():
    arguments = ("models.py:shop", {"reward": "5,20"}, [LIMIT])
    tune = {"limit": "1:9"}
    rows = sweep(*arguments, tune=tune)
    assert [row["limit"] for row in rows] == [3, 8]
    assert sweep(*arguments, tune=tune, jobs=2) == rows
