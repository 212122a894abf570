"""`--run`: what a command must print, how it is found, and how it is ended."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

from mdpbuild import InputError, Model
from mdpvalidate import check
from mdpvalidate.candidates import command


def ladder(top=4, end=None, horizon=6):
    """Each step costs 1 and may climb a rung, so the value is the horizon, or 0 at the `end`."""
    return Model.from_functions(
        0,
        lambda rung: ["climb"],
        lambda rung, action: [(0.5, rung, 1), (0.5, min(rung + 1, top), 1)],
        absorbing=lambda rung: rung == end,
        horizon=horizon,
    )


def printing(*lines):
    return [sys.executable, "-S", "-c", "import sys; print(sys.argv[1])", "\n".join(lines)]


def rows(states, horizon=6):
    return [f"{state},{horizon},{horizon}" for state in states]


def verdict_on(model, lines, *words, **options):
    return check(model, run=[*printing("state,horizon,value", *lines), *words], **options)


@pytest.mark.parametrize("lacking", range(5))
def test_a_state_that_is_left_out_is_named(lacking):
    report = verdict_on(ladder, rows({*range(5)} - {lacking}))
    assert report.verdict == "inconclusive"
    assert f"no answer for state {lacking} at horizon 6" in report.reason


@pytest.mark.parametrize("states", [[0], range(5)])
def test_the_start_alone_or_all_states_pass(states):
    assert verdict_on(ladder, rows(states)).passed


def test_a_wrong_value_fails_even_if_a_state_is_left_out():
    assert verdict_on(ladder, [*rows(range(3)), "3,6,7"]).verdict == "failed"


def test_a_state_may_be_left_out_until_it_can_be_reached():
    lines = [row for step in range(6) for row in rows(range(min(step, 4) + 1), 6 - step)]
    assert verdict_on(ladder, lines).passed
    lines.remove("2,4,4")
    assert "state 2 at horizon 4" in verdict_on(ladder, lines).reason


def test_a_state_beyond_the_whole_horizon_may_be_left_out():
    assert verdict_on(ladder, rows(range(3), 2), horizon=2).passed
    assert not verdict_on(ladder, rows(range(2), 2), horizon=2).passed


def test_a_walk_may_leave_out_the_states_of_the_other_parity():
    moves = lambda place, action: [(0.5, place - 1, 1), (0.5, place + 1, 1)]  # noqa: E731
    walk = Model.from_functions(0, lambda place: ["go"], moves, horizon=3)
    lines = [*rows([0], 3), *rows([-1, 1], 2), *rows([-2, 0, 2], 1)]
    assert verdict_on(walk, lines).passed
    assert "state 2 at horizon 1" in verdict_on(walk, lines[:-1]).reason


def test_an_end_may_be_left_out():
    # From the last rung before the end, the second step is paid for half of the time.
    lines = ["0,2,2", "1,2,1.5"]
    assert verdict_on(ladder(end=2, horizon=2), lines).passed


def test_only_the_states_in_the_box_are_due():
    options = {"parameters": {"top": 30}, "within": {"state": (0, 2)}}
    assert verdict_on(ladder, rows(range(3)), **options).passed
    assert "state 2" in verdict_on(ladder, rows(range(2)), **options).reason


def test_a_state_is_due_at_an_infinite_horizon():
    lines = [f"{state},inf,2" for state in range(5)]
    options = {"horizon": "inf", "discount": 0.5}
    assert verdict_on(ladder, lines, **options).passed
    assert "state 4" in verdict_on(ladder, lines[:-1], **options).reason


def test_a_command_must_answer_the_horizon_that_it_was_told():
    report = verdict_on(ladder, rows(range(5), 5), "{horizon}")
    assert report.verdict == "inconclusive"
    assert "never answered horizon 6. The longest that it did is 5" in report.reason


def shelf():
    """Selling is best with stock, and waiting without."""
    costs = {"wait": [0, 2], "sell": [1, 0], "burn": [5, 5]}
    outcomes = lambda stock, action: [(1, 1 - stock, costs[action][stock])]  # noqa: E731
    return Model.from_functions(0, lambda stock: [*costs], outcomes, horizon=1)


@pytest.mark.parametrize("numbers", [("0", "1"), ("0.0", "1.000e+00"), ("wait", "1")])
def test_numbers_from_0_stand_for_actions(numbers):
    report = check(shelf, run=printing("state,action", f"0,{numbers[0]}", f"1,{numbers[1]}"))
    assert report.passed
    assert "numbers from 0 for: wait, sell, burn" in str(report)


def test_numbers_from_1_are_diagnosed():
    report = check(shelf, run=printing("state,action", "0,1", "1,2"))
    assert report.diagnosis == ["actions counted from 1"]


def test_a_wrong_number_fails():
    report = check(shelf, run=printing("state,action", "0,0", "1,2"))
    assert report.verdict == "failed"
    assert "actions counted from 1" not in report.diagnosis


def test_a_number_is_no_position_if_an_action_is_a_number():
    outcomes = lambda state, action: [(1, 0, action != "stop")]  # noqa: E731
    model = Model.from_functions(0, lambda state: ["stop", 5], outcomes, horizon=1)
    assert check(model, run=printing("state,action", "0,0")).verdict == "failed"


@pytest.mark.parametrize("text", ["Elapsed time is 0.5 seconds.", "done", "iterations=12"])
def test_a_closing_line_of_text_is_named(text):
    with pytest.raises(InputError, match=f"line 7: '{text}' is a line of text"):
        verdict_on(ladder, [*rows(range(5)), text])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (r"C:\tools\solver.exe {price}", [r"C:\tools\solver.exe", "{price}"]),
        (r'"C:\My Tools\solver.exe" ""', [r"C:\My Tools\solver.exe", ""]),
        (r"solver 'C:\My Data\in.txt' #1", ["solver", r"C:\My Data\in.txt", "#1"]),
        (r'\\server\share\solver --to="D:\a b\"', [r"\\server\share\solver", "--to=D:\\a b\\"]),
    ],
)
def test_a_backslash_escapes_nothing_on_windows(monkeypatch, line, words):
    monkeypatch.setattr(command, "_IS_WINDOWS", True)
    assert command._split(line) == words


@pytest.mark.skipif(os.name != "posix", reason="needs a shell script")
def test_only_windows_finds_a_bare_name_in_the_current_directory(monkeypatch, tmp_path):
    script = tmp_path / "my-solver"
    script.write_text("#!/bin/sh\necho state,value; echo 0,6\n")
    script.chmod(0o755)
    monkeypatch.chdir(tmp_path)
    assert check(ladder, run="./my-solver").passed
    with pytest.raises(InputError, match="cannot start 'my-solver'"):
        check(ladder, run="my-solver")
    monkeypatch.setattr(command, "_IS_WINDOWS", True)
    assert check(ladder, run="my-solver").passed


WAITING = """
import os, sys
from mdpbuild import Model
model = Model.from_functions(0, lambda s: [0], lambda s, a: [(1, 0, 1)], horizon=1)
if __name__ == "__main__":
    with open("started", "w") as pipe:
        pipe.write(str(os.getpid()))
    open("go").readline()
    print("state,value\\n0,1")
"""


def start_waiting_solver(folder, *before):
    """A check whose solver has started, and waits until the pipe `go` is opened."""
    (folder / "m.py").write_text(WAITING)
    (folder / "scratch").mkdir()
    os.mkfifo(folder / "started")
    os.mkfifo(folder / "go")
    line = [*before, sys.executable, "-m", "mdpvalidate", "check", "m.py:model"]
    line += ["--time-limit", "300", "--run", f"'{sys.executable}' m.py"]
    environment = {**os.environ, "TMPDIR": str(folder / "scratch")}
    process = subprocess.Popen(line, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
    return process, int((folder / "started").read_text())


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize(("name", "status"), [("SIGHUP", 129), ("SIGTERM", 143)])
def test_a_signal_ends_the_solver_and_removes_its_folder(tmp_path, name, status):
    usual = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # The tests may be run under nohup.
    process, solver = start_waiting_solver(tmp_path)
    signal.signal(signal.SIGHUP, usual)
    process.send_signal(getattr(signal, name))
    assert process.wait() == status
    assert not psutil.pid_exists(solver)
    assert os.listdir(tmp_path / "scratch") == []


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_under_nohup_a_check_outlives_its_terminal(tmp_path):
    process, _ = start_waiting_solver(tmp_path, "nohup")
    process.send_signal(signal.SIGHUP)
    pipe = os.open(tmp_path / "go", os.O_RDWR)
    os.write(pipe, b"go\n")
    assert process.wait() == 0
    os.close(pipe)
