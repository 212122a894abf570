"""Candidates that exit, crash, hang, print or recurse deeply."""

import os
import signal
import subprocess
import sys
import threading
import time
from functools import cache

import mdptoolbox.example
import mdptoolbox.mdp
import psutil
import pytest

import mdpbuild
from mdpbuild import InputError, Model
from mdpvalidate import check

MODEL = """
import ctypes, os, sys, time
import mdpbuild
def make(rent=2):
    return mdpbuild.Model.from_functions(
        0, lambda s: ["pay"], lambda s, a: [(1, min(s + 1, 4), rent)], horizon=3
    )
def by_state(p, state, t):
    if (state, t) == (2, 3):
        {trouble}
    return p.rent * t
def by_stage(p, t):
    return [by_state(p, state, t) for state in range(5)]
"""


@pytest.mark.slow
@pytest.mark.parametrize("function", ["by_state", "by_stage"])
@pytest.mark.parametrize(
    ("trouble", "words"),
    [
        ("os._exit(0)", "ended with status 0"),
        ("ctypes.CDLL(None).exit(0)", "ended with status 0"),
        ("ctypes.string_at(0)", "signal 11"),
        ("sum(range(10**15))", "no answer within 1 s"),
    ],
)
def test_an_exit_a_crash_or_a_hang_fails_with_its_question(run, tmp_path, function, trouble, words):
    (tmp_path / "m.py").write_text(MODEL.format(trouble=trouble))
    done = run(f"mdpvalidate check m.py:make --candidate m.py:{function} --time-limit 1 --json")
    found = done.json["checks"][1]["counterexample"]
    assert (done.status, found["horizon"]) == (1, 3) and words in found["note"]
    assert found["state"] == 2 or function == "by_stage"


def test_an_exit_while_loading_is_no_pass(tmp_path):
    (tmp_path / "gone.py").write_text("import os\nos._exit(0)\n")
    with pytest.raises(InputError, match="while it was loading, its process ended with status 0"):
        check("fig4", f"{tmp_path / 'gone.py'}:solve")


@pytest.mark.slow
@pytest.mark.parametrize(("ending", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_candidate_stuck_in_c_ends_with_the_command(tmp_path, ending, status):
    trouble = "print(os.getpid(), file=sys.stderr, flush=True); sum(range(10**15))"
    (tmp_path / "m.py").write_text(MODEL.format(trouble=trouble))
    command = [
        sys.executable,
        "-m",
        "mdpvalidate",
        "check",
        "m.py:make",
        "--candidate",
        "m.py:by_state",
    ]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE) as process:
        child = psutil.Process(int(process.stderr.readline()))
        process.send_signal(ending)
        assert process.wait() == status
    while child.is_running() and child.status() != psutil.STATUS_ZOMBIE:
        time.sleep(0.02)


@pytest.mark.filterwarnings("ignore")
def test_a_solver_built_on_stock_pymdptoolbox_passes_with_a_note(capfd):
    def solve(parameters, horizon):
        solver = mdptoolbox.mdp.FiniteHorizon(*mdptoolbox.example.forest(), 1, horizon)
        solver.run()
        return solver.V[:, 0], solver.policy[:, 0]

    report = check(mdpbuild.from_toolbox(*mdptoolbox.example.forest()), solve, horizon=8)
    assert report.passed and "printed 'WARNING" in str(report) and capfd.readouterr().out == ""


RENT = Model.from_functions(0, lambda s: ["pay"], lambda s, a: [(1, s, 1)], horizon=2000)


def recursive():
    @cache
    def solve(p, state, t):
        return t and 1 + solve(p, state, t - 1)

    return solve


def test_recursion_and_timeouts_off_the_main_thread():
    def spins(p, state, t):
        while True:
            pass

    reports = []
    calls = lambda: reports.extend([check(RENT, recursive()), check(RENT, spins, time_limit=0.2)])  # noqa: E731
    thread = threading.Thread(target=calls)
    thread.start()
    thread.join()
    assert reports[0].passed and "ran out of time" in reports[1].reason


def test_recursion_without_sigalrm(monkeypatch):
    monkeypatch.delattr(signal, "SIGALRM")
    limit = sys.getrecursionlimit()
    assert check(RENT, recursive()).passed and sys.getrecursionlimit() == limit


@pytest.mark.slow
def test_paths_mean_what_they_did_when_typed(run, tmp_path):
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "v.csv").write_text("keep")
    (tmp_path / "m.py").write_text(MODEL.format(trouble="pass") + "os.chdir('other')\n")
    assert run("mdpbuild solve m.py:make --table v.csv").status == 0
    assert run("mdpvalidate check m.py:make --candidate v.csv --html r.html").status == 0
    assert run("mdpvalidate check m.py:make --candidate m.py:by_state").status == 0
    assert run("mdpbuild export m.py:make m.tra").status == 0
    assert os.listdir(tmp_path / "other") == ["v.csv"] and (tmp_path / "r.html").exists()
    assert (tmp_path / "other" / "v.csv").read_text() == "keep"
