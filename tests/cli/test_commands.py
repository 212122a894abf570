"""`solve`, `info` and `lean`, and what all commands share."""

import csv
import os
import signal
import subprocess
import sys
from fractions import Fraction

import pytest

from brute_force import BruteForce
from mdpbuild import load_scenario
from mdpbuild._support.files import atomic_write
from places import EXAMPLES
from reference_values import EMPTY_AT_1000

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and terminals")


def test_solve(run):
    report = run("mdpbuild solve fig5 --json").json
    assert {key: report[key] for key in ("solver", "state_count", "horizon", "truncation")} == {
        "solver": "toolbox",
        "state_count": 132,
        "horizon": 1000,
        "truncation": "closed",
    }
    assert report["results"] == [
        {
            "state": [0] * 5,
            "value": pytest.approx(EMPTY_AT_1000["fig5"], abs=1e-9),
            "average": pytest.approx(EMPTY_AT_1000["fig5"] / 1000),
            "action": 0,
            "optimal_actions": [0],
            "q": {"0": pytest.approx(EMPTY_AT_1000["fig5"], abs=1e-9)},
        }
    ]
    text = run("mdpbuild solve fig5").out
    assert "317.659162562" in text and "Stopped early, after" in text
    assert run("mdpbuild solve fig5 --no-early-stop --json").json["stopped_at"] is None


def test_a_table_with_a_box(run, tmp_path):
    path = EXAMPLES / "scenario.toml"
    assert run("mdpbuild solve --box 2 --table t.csv --horizons 1,3", path).status == 0
    header, *rows = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert header == ["n1", "n2", "n3", "n4", "horizon", "value", "action"]
    assert ["2", "2", "2", "2", "3"] in [row[:5] for row in rows]
    truth = BruteForce(load_scenario(path))
    for row in rows:
        *state, horizon = map(int, row[:5])
        assert float(row[5]) == pytest.approx(float(truth.value(state, horizon)))
        assert int(row[6]) == truth.optimal_actions(state, horizon)[0]


def test_exact_fractions(run):
    (result,) = run("mdpbuild solve fig4 --set T=4 --state 1,0,2 --solver exact --json").json[
        "results"
    ]
    assert Fraction(result["fraction"]) == BruteForce(load_scenario("fig4")).value((1, 0, 2), 4)


@pytest.mark.slow
def test_a_cap_with_keys_past_64_bits(run):
    done = run("mdpbuild solve fig5 --set N=30 --cap 4 --solver native --json")
    (result,) = done.json["results"]
    assert (done.json["state_count"], done.json["truncation"]) == (45_815, "capped")
    assert (result["lower"], result["upper"]) == pytest.approx((56.7, 371.7), abs=0.05)
    assert "wide" in done.err


@pytest.mark.parametrize("command", ["mdpbuild solve", "mdpvalidate lean"])
def test_the_long_run_average(run, command):
    (long,) = run(f"{command} fig4 --set T=2000 --json").json["results"]
    report = run(f"{command} fig4 --set T=inf --json").json
    (result,) = report["results"]
    assert result["value"] is None and result["lower"] <= result["average"] <= result["upper"]
    assert result["average"] == pytest.approx((long["value"] - EMPTY_AT_1000["fig4"]) / 1000)


def test_info_builds_nothing(run):
    report = run("mdpbuild info fig8 --json").json
    assert (report["state_count"], report["pair_count"]) == (58_786, 556_206)
    assert "past the limit" in run("mdpbuild info fig8 --set N=30").out


def test_lean_explains_its_decision(run):
    (result,) = run("mdpvalidate lean fig5 --state 1,2,3,4,3 --json").json["results"]
    assert (result["lean"], result["reduced"]) == ([0, 1, 1, 1, 3], [0, 0, 0, 1, 3])
    assert result["excess"] == 9 and result["optimal_ranges"] == [[result["action"]] * 2]
    text = run("mdpvalidate lean fig6a --state 0,1,1,0,2").out
    assert "L_g + L_r = 0 + 2 = 2" in text and "F(s, L)" in text


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("mdpbuild solve fig9", ["no such preset"]),
        ("mdpbuild solve missing.toml", ["missing.toml", "cannot read"]),
        ("mdpbuild solve fig5 --set mu", ["KEY=VALUE"]),
        ("mdpbuild solve fig5 --state 1,2", ["2 entries"]),
        ("mdpbuild solve fig5 --table nowhere/t.csv", ["no directory"]),
        ("mdpbuild solve fig8 --set N=30", ["GB", "--cap", "--max-memory"]),
        ("mdpbuild solve fig8 --max-memory 0.1", ["58,786 states", "0.1 GB"]),
        ("mdpbuild solve fig5 --box 50", ["GB", "lean"]),
        ("mdpbuild solve fig4 --state 1000000,1000000,1000000", ["GB", "lean"]),
        ("mdpbuild solve fig4 --set T=1e9 --no-early-stop", ["--max-stages"]),
        ("mdpvalidate check fig8 --set N=30", ["GB", "--max-memory"]),
        ("mdpvalidate check fig8 --set N=30 --set mu=1", ["GB"]),
        ("mdpvalidate check fig5 --box 50", ["GB"]),
        ("mdpvalidate check fig4 --state 1000000,0,0", ["GB"]),
        ("mdpvalidate check fig4 --set muu=1", ["Did you mean mu"]),
        ("mdpvalidate lean fig8 --set N=30", ["GB"]),
    ],
)
@pytest.mark.slow
def test_refusals(run, line, words):
    run(line, "--json").refused(*words)


def test_an_output_never_replaces_its_input(run, tmp_path):
    (tmp_path / "s.toml").write_text((EXAMPLES / "scenario.toml").read_text())
    run("mdpbuild solve s.toml --table s.toml").refused("also reads")
    run("mdpbuild export s.toml s.toml --format npz").refused("also reads")


@pytest.mark.parametrize("package", ["mdpbuild", "mdpvalidate"])
def test_help_imports_nothing_heavy(package):
    command = [sys.executable, "-X", "importtime", "-m", package, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Usage" in done.stdout
    assert not [name for name in ("numpy", "rich", "jinja2") if name in done.stderr]


def test_an_interrupted_write_loses_nothing(tmp_path):
    (tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "kept") as stream:
        stream.write("new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@posix
@pytest.mark.slow
def test_a_closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "mdpvalidate", "cases"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@posix
@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar_and_ctrl_c_no_traceback():
    screen, terminal = os.openpty()
    command = [sys.executable, "-m", "mdpvalidate", "check", "fig5", "--set", "T=1000000"]
    process = subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=terminal,
        env={**os.environ, "TERM": "xterm"},
    )
    os.close(terminal)
    shown = b""
    while b"Solving" not in shown:
        shown += os.read(screen, 4096)
    process.send_signal(signal.SIGINT)
    while b"interrupted" not in shown:
        shown += os.read(screen, 4096)
    assert (process.communicate()[0], process.returncode) == (b"", 130)
    assert b"Traceback" not in shown
