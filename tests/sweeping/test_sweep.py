"""`mdpbuild sweep`: its grid, its file, and its workers here and on a cluster."""

import csv
import io
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from fractions import Fraction
from functools import partial

import psutil
import pytest

from brute_force import BruteForce
from manual import console_commands
from mdpbuild import InputError, InputWarning, LimitError, load_scenario
from mdpbuild.problems.grid import to_axis
from mdpbuild.sources import to_problem
from mdpbuild.sweeping import cluster
from mdpbuild.sweeping.computing import run_here
from mdpbuild.sweeping.outputs import Outputs, write_outputs
from mdpbuild.sweeping.plot import draw_sweep
from mdpbuild.sweeping.rows import sweep_of
from mdpbuild.sweeping.running import run_sweep
from mdpbuild.sweeping.view import view_of_sweep
from places import EXAMPLES, STORED
from programs import TRIP

posix = pytest.mark.skipif(os.name != "posix", reason="it sends signals to process groups")

GATED = """
import pathlib, time

def policy(scenario, state, horizon):
    if not any(state):
        with open("asked", "a") as log:
            print(scenario.mu, file=log)
    while scenario.mu > 0.45 and not pathlib.Path("open").exists():
        time.sleep(0.02)
    return state[0]
"""
GATED_SWEEP = "mdpbuild sweep fig4 --vary mu=0.1:0.9:0.1 --policy gated.py:policy -o out.csv"


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def make_sweep(source, overrides, varied, policies, state=None, discount=None):
    point = to_problem(source, parameters=overrides, discount=discount)
    return sweep_of(point, varied, policies, state)


def small(
    scenario="fig4", varied=(("mu", "1/3,0.5,1"),), policies=("optimal", "threshold"), **more
):
    return make_sweep(scenario, more.pop("overrides", [("T", "5")]), varied, policies, **more)


@pytest.fixture
def done(tmp_path):
    """The file of a finished sweep."""
    run_sweep(small(), tmp_path / "out.csv", run_here)
    return tmp_path / "out.csv"


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextmanager
def started(words, directory):
    """A command in a process group of its own, which is gone afterwards."""
    environment = {**os.environ, "DASK_TEMPORARY_DIRECTORY": str(directory)}
    with open(directory / f"{words[1]}.log", "w") as log:
        streams = {"stdout": log, "stderr": log, "start_new_session": True}
        command = [sys.executable, "-m", *words]
        process = subprocess.Popen(command, cwd=directory, env=environment, **streams)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.mark.parametrize(
    ("name", "text", "values"),
    [
        ("mu", "0.1:0.5:0.1", ["0.1", "0.2", "0.3", "0.4", "0.5"]),
        ("mu", "1:0:-0.4", ["1", "0.6", "0.2"]),
        ("mu", "0:1:1/3", ["0", "1/3", "2/3", "1"]),
        ("mu", "0.5:0.5:0.1", ["0.5"]),
        ("p_a", "[0.10, 50%]", ["0.1", "0.5"]),
        ("T", "1:3,1e3,Inf", ["1", "2", "3", "1000", "inf"]),
        ("p", "uniform,[0.5, 1/4, 0.25]", ["uniform", "[0.5 1/4 0.25]"]),
    ],
)
def test_values_of_an_axis(name, text, values):
    assert list(to_axis(to_problem(None), name, text).values) == values


@pytest.mark.parametrize(
    ("varied", "message"),
    [
        ("muu=0.1", "Did you mean mu"),
        ("mu=", "no values"),
        ("mu=0.1,=cmd", "finite number"),
        ("mu=0.5,1/2", "0.5 is given twice"),
        ("mu=0.1:0.9", "needs a step"),
        ("mu=0.1:0.9:0", "FIRST:LAST:STEP"),
        ("mu=0.9:0.1:0.1", "FIRST:LAST:STEP"),
        ("mu=0.1:0.1:0.9", "FIRST:LAST:STEP"),
        ("mu=0:1:1:1", "FIRST:LAST:STEP"),
        ("p=0.5,0.2,0.3", "brackets"),
        ("mu=0.1 service_probability=0.2", "twice"),
        ("p_0=0.1 p=uniform", "both p and p_0"),
        ("T=1,2", "both --set and --vary"),
        ("mu=2,3", "fig4 with mu=2: service_probability"),
    ],
)
def test_bad_grids(varied, message):
    with pytest.raises(InputError, match=message):
        small(varied=[text.split("=", 1) for text in varied.split()])


@pytest.mark.parametrize("varied", ["mu=0:1:1e-200", "mu=0:1:0.001 p_a=0:1:0.001 C_p=2:1000"])
def test_a_huge_grid_is_refused(varied):
    with pytest.raises(LimitError, match="limit of 100,000"):
        small(varied=[text.split("=") for text in varied.split()])


@pytest.mark.slow
def test_rows_agree_with_brute_force(run, tmp_path):
    line = "mdpbuild sweep fig4 --set T=4 --discount 0.9 --vary MU=0.2:0.6:0.2 --vary N=2,3"
    result = run(line, "-o", "out.csv", "--plot", "out.png", "--jobs", 2, "--json")
    assert (result.status, result.json["rows"], result.json["failures"]) == (0, 6, [])
    rows = rows_of(tmp_path / "out.csv")
    assert list(rows[0])[:5] == ["MU", "N", "policy", "value", "average"]
    assert [(r["MU"], r["N"]) for r in rows] == [
        (m, n) for m in ("0.2", "0.4", "0.6") for n in "23"
    ]
    for row in rows:
        scenario = load_scenario("fig4", mu=row["MU"], N=row["N"])
        expected = BruteForce(scenario, Fraction(9, 10)).value((0,) * scenario.N, 4)
        assert (float(row["value"]), row["average"]) == (pytest.approx(expected, rel=1e-12), "")
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_arrivals_and_a_start(tmp_path):
    sweep = small(varied=[("p", "uniform,[0.1,0.2,0.3,0.4]")], policies=["optimal"], state="1,0,2")
    run_sweep(sweep, tmp_path / "out.csv", run_here)
    arrivals = ["uniform", [0.1, 0.2, 0.3, 0.4]]
    expected = [BruteForce(load_scenario("fig4", p=p)).value((1, 0, 2), 5) for p in arrivals]
    assert [float(row["value"]) for row in rows_of(tmp_path / "out.csv")] == pytest.approx(expected)


@pytest.mark.slow
def test_failed_points_are_reported_and_the_others_kept(run, tmp_path):
    (tmp_path / "frail.py").write_text(
        "import os\n"
        "def policy(scenario, state, horizon):\n"
        "    print('noise')\n"
        "    if scenario.mu == 0.3 and not os.path.exists('mended'):\n"
        "        os._exit(9)\n"
        "    return 1 // 0 if scenario.mu == 0.2 else 0\n"
    )
    line = (
        "mdpbuild sweep fig4 --vary mu=0.1:0.4:0.1,1.5 --policy frail.py:policy -o out.csv --json"
    )
    result = run(line, "--jobs", 1)
    causes = {each["point"]["mu"]: each["error"] for each in result.json["failures"]}
    assert (result.status, list(causes)) == (2, ["0.2", "0.3", "1.5"])
    for mu, phrase in {"0.2": "ZeroDivisionError", "0.3": "status 9", "1.5": "0 to 1"}.items():
        assert phrase in causes[mu] and f"mu={mu}, policy frail.py:policy" in result.err
    assert [row["mu"] for row in rows_of(tmp_path / "out.csv")] == ["0.1", "0.4"]
    (tmp_path / "mended").touch()
    assert run(line).json["resumed"] == 2
    assert [row["mu"] for row in rows_of(tmp_path / "out.csv")] == ["0.1", "0.3", "0.4"]


def test_limits_reach_the_workers(run, tmp_path):
    result = run("mdpbuild sweep fig8 --vary N=3,10 --max-memory 0.1 -o out.csv --jobs 1")
    assert result.status == 2 and "N=10" in result.err and "0.1 GB" in result.err
    assert "1 of 2 rows" in result.out


@posix
@pytest.mark.parametrize(("name", "status"), [("SIGKILL", -9), ("SIGTERM", 143), ("SIGINT", 130)])
@pytest.mark.slow
def test_a_killed_sweep_leaves_no_worker_and_resumes(run, tmp_path, monkeypatch, name, status):
    (tmp_path / "gated.py").write_text(GATED)
    out, asked = tmp_path / "out.csv", tmp_path / "asked"
    with started([*GATED_SWEEP.split(), "--jobs", "2"], tmp_path) as sweep:
        wait_until(lambda: asked.exists() and {"0.5", "0.6"} <= set(asked.read_text().split()))
        workers = psutil.Process(sweep.pid).children(recursive=True)
        send = os.killpg if name == "SIGINT" else os.kill  # Ctrl-C goes to the whole group.
        send(sweep.pid, getattr(signal, name))
        assert sweep.wait() == status and len(workers) >= 2
        wait_until(lambda: not any(map(is_running, workers)))
    assert "Traceback" not in (tmp_path / "sweep.log").read_text()
    assert sorted(row["mu"] for row in rows_of(out)) == ["0.1", "0.2", "0.3", "0.4"]

    asked.unlink()
    (tmp_path / "open").touch()
    assert "5 computed, 4 resumed" in run(GATED_SWEEP, "--jobs", 1).out
    assert set(asked.read_text().split()) == {"0.5", "0.6", "0.7", "0.8", "0.9"}
    monkeypatch.chdir(tmp_path)
    fresh = make_sweep("fig4", [], [("mu", "0.1:0.9:0.1")], ["gated.py:policy"])
    run_sweep(fresh, "fresh.csv", run_here)
    assert out.read_bytes() == (tmp_path / "fresh.csv").read_bytes()


@pytest.mark.parametrize("seed", range(25))
def test_any_rows_in_any_order_resume_even_if_the_last_is_torn(done, seed):
    rng, whole = random.Random(seed), done.read_text()
    header, *lines = whole.splitlines(keepends=True)
    *kept, torn = rng.sample(lines, rng.randint(1, len(lines)))
    cut = rng.choice([rng.randrange(12), rng.randrange(len(torn) - 1), len(torn) - 2])
    done.write_text("".join([header, *kept, torn[:cut]]))
    assert run_sweep(small(), done, run_here).resumed == len(kept)
    assert done.read_text() == whole


def resaved(path, edit=lambda cell: cell, encoding="utf-8", **dialect):
    """The file without its last row, as another program might save it."""
    rows, text = list(csv.reader(path.read_text().splitlines()))[:-1], io.StringIO()
    csv.writer(text, **dialect).writerows([*([*map(edit, row), ""] for row in rows), [""] * 5])
    return text.getvalue().encode(encoding)


def rounded(cell):
    return f"{float(cell):.9G}" if cell[:1].isdigit() else cell


@pytest.mark.parametrize(
    "style",
    [
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16", "delimiter": "\t"},
        {"delimiter": ";", "quoting": csv.QUOTE_ALL},
        {"lineterminator": "\r"},
        {"edit": rounded},
        {"edit": lambda cell: cell.title() if cell in ("mu", "value") else cell},
    ],
)
def test_a_resaved_file_resumes(done, style):
    before = rows_of(done)
    done.write_bytes(resaved(done, **style))
    assert run_sweep(small(), done, run_here).resumed == 5
    for row, old in zip(rows_of(done), before, strict=True):
        assert list(map(rounded, row.values())) == list(map(rounded, old.values()))


def test_a_file_with_its_columns_in_another_order_resumes(done):
    before = done.read_text()
    rows = [line.split(",") for line in before.splitlines()]
    done.write_text("sep=;\n" + "".join(";".join([r[-1], *r[:-1]]) + "\n" for r in rows))
    assert run_sweep(small(), done, run_here).resumed == 6 and done.read_text() == before


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            partial(resaved, edit=lambda c: c.replace(".", ","), delimiter=";"),
            "line 2: it has '0,3",
        ),
        (partial(resaved, edit=lambda c: "0.6" if c == "0.5" else c), "line 4: it has '0.6'"),
        (partial(resaved, edit=lambda c: c or "#N/A"), "threshold is '#N/A'"),
        (lambda path: path.read_bytes().replace(b"row_id", b"row_id,notes"), "line 1: .*columns"),
        (lambda path: path.read_bytes() + b"my conclusion", "line 8: it has 1 cells"),
        (lambda path: b"PK\x03\x04\x00" + bytes(range(256)), "line 1"),
        (lambda path: b"x" * 200_000, "not CSV"),
    ],
)
def test_a_file_that_cannot_be_resumed_is_left_alone(done, spoil, message):
    done.write_bytes(spoiled := spoil(done))
    with pytest.raises(InputError, match=message):
        run_sweep(small(), done, run_here)
    assert done.read_bytes() == spoiled


@pytest.mark.parametrize(
    "change",
    [
        {"scenario": "fig5"},
        {"overrides": [("T", "6")]},
        {"varied": [("mu", "1/3,0.5,0.9")]},
        {"varied": [("p_a", "1/3,0.5,1")]},
        {"policies": ["optimal", "never"]},
        {"state": "0,0,1"},
        {"discount": "0.9"},
    ],
)
def test_another_sweeps_file_is_not_overwritten(done, change):
    before = done.read_bytes()
    with pytest.raises(InputError, match="different sweep"):
        run_sweep(small(**change), done, run_here)
    assert done.read_bytes() == before


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_an_extended_grid_keeps_its_rows_even_if_the_first_run_was_stopped(tmp_path, seed):
    rng, out, fresh = random.Random(seed), tmp_path / "out.csv", tmp_path / "fresh.csv"
    mu, policies = rng.choice(["0.2:0.6:0.2", "0.1:0.3:0.1", "0.7"]), ["never", "on-the-spot"]
    run_sweep(small(varied=[("mu", mu), ("p_a", "1/3,1")], policies=policies), out, run_here)
    header, *lines = out.read_text().splitlines(keepends=True)
    kept = lines[: rng.randint(1, len(lines))]
    out.write_text("".join([header, *rng.sample(kept, len(kept))]))
    varied = [("mu", "0.1:0.7:0.1"), ("p_a", "1/3,1")]
    larger = small(varied=varied, policies=[*policies, "optimal"][: 2 + seed % 2])
    assert run_sweep(larger, out, run_here).resumed == len(kept)
    run_sweep(larger, fresh, run_here)
    assert out.read_bytes() == fresh.read_bytes()


def test_a_released_file_can_be_extended(tmp_path):
    out = shutil.copy(STORED / "sweep.csv", tmp_path)
    varied = [("mu", "0.2:0.8:0.2"), ("p_a", "0.5,1,1/3")]
    with pytest.raises(InputError, match="different sweep"):
        run_sweep(small(overrides=[("T", "21")], varied=varied), out, run_here)
    summary = run_sweep(small(overrides=[("T", "20")], varied=varied), out, run_here)
    assert (summary.resumed, len(summary.finished)) == (12, 24)


@posix
@pytest.mark.slow
def test_a_second_sweep_on_one_file_is_refused(run, tmp_path):
    (tmp_path / "gated.py").write_text(GATED)
    with started([*GATED_SWEEP.replace("0.1:0.9:0.1", "0.9").split()], tmp_path) as first:
        wait_until((tmp_path / "asked").exists)  # Its file has only the header, which fits both.
        run("mdpbuild sweep fig5 --vary mu=0.1,0.2 -o out.csv").refused("another sweep is writing")
        (tmp_path / "open").touch()
        assert first.wait() == 0
    assert [row["mu"] for row in rows_of(tmp_path / "out.csv")] == ["0.9"]
    assert not list(tmp_path.glob(".*"))


def test_another_spelling_is_the_same_sweep_and_another_policy_file_is_not(done, tmp_path):
    respelled = small(overrides=[("horizon", "5.0"), ("p_a", "7/10")], discount="1")
    assert run_sweep(respelled, done, run_here).resumed == 6
    mine, out = tmp_path / "mine.py", tmp_path / "mine.csv"
    mine.write_text("f = lambda scenario, state, horizon: 0")
    run_sweep(small(policies=[f"{mine}:f"]), out, run_here)
    mine.write_text("f = lambda scenario, state, horizon: state[0]")
    with pytest.raises(InputError, match="different sweep"):
        run_sweep(small(policies=[f"{mine}:f"]), out, run_here)


def test_users_text_stays_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["=SUM(1,2).py", "_a$^^$b&.py"]
    for name in names:
        (tmp_path / name).write_text("f = lambda scenario, state, horizon: 0")
    sweep = small(policies=[f"{name}:f" for name in names])
    write_outputs(sweep, run_sweep(sweep, "out.csv", run_here).finished, Outputs(plot="out.svg"))
    assert [row["policy"] for row in rows_of("out.csv")[:2]] == ["'=SUM(1,2).py:f", "_a$^^$b&.py:f"]
    assert "_a$^^$b&amp;.py:f" in (tmp_path / "out.svg").read_text()
    assert run_sweep(sweep, "out.csv", run_here).resumed == 6


@pytest.mark.parametrize(("horizons", "column"), [("5,9", "value"), ("5,inf", "average")])
def test_the_plot_shows_the_table(tmp_path, horizons, column):
    sweep = small(overrides=[], varied=[("mu", "0.6,0.2"), ("T", horizons)])
    figure = draw_sweep(
        view_of_sweep(sweep, run_sweep(sweep, tmp_path / "out.csv", run_here).finished)
    )
    table = {(r["mu"], r["T"], r["policy"]): r[column] for r in rows_of(tmp_path / "out.csv")}
    policies = [text.get_text() for text in figure.legends[0].texts]
    for axes, horizon in zip(figure.axes, horizons.split(","), strict=True):
        assert (axes.get_title(), axes.get_xlabel()[:2]) == (f"T = {horizon}", "mu")
        for line, policy in zip(axes.lines, policies, strict=True):
            points = [[mu, float(table[str(mu), horizon, policy])] for mu in (0.2, 0.6)]
            assert line.get_xydata().tolist() == points


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ("-o missing/out.csv", "no directory"),
        ("-o out.csv --plot out.txt", ".png"),
        ("-o out.png --plot out.png", "also reads or writes it"),
        ("-o out.csv --plot out.png --vary C_p=2:99", "98 panels"),
        ("-o out.csv --policy optimum", "Did you mean optimal"),
        ("-o out.csv --jobs 2 --scheduler tcp://127.0.0.1:1", "not both"),
        ("-o out.csv --scheduler=", "tcp://HOST:PORT"),
    ],
)
@pytest.mark.slow
def test_refusals_write_nothing(run, tmp_path, arguments, phrase):
    run(f"mdpbuild sweep fig4 --vary mu=0.1,0.2 {arguments}").refused(phrase)
    assert not list(tmp_path.iterdir())


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    address = f"tcp://127.0.0.1:{free_port()}"
    with pytest.raises(InputError, match="no Dask scheduler answered"), cluster.connect(address):
        pass


def test_a_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="cluster extra"), cluster.connect("tcp://127.0.0.1:1"):
        pass


FRAIL = """
import os, time

def policy(scenario, state, horizon):
    if scenario.mu == 0.2:
        os._exit(9)
    time.sleep(0.01)
    return 0
"""


@contextmanager
def dask_scheduler(tmp_path):
    """The manual's scheduler, with the words of its worker and its sweep, and a way to wait."""
    port, servers = str(free_port()), tmp_path / "servers"
    scheduler, worker, sweep = (
        [word.replace("8786", port) for word in words] for words in console_commands("sweeps.md")
    )
    servers.mkdir()  # The workers do not have the model's or the policies' files.

    def await_workers(count):
        log = servers / "scheduler.log"
        wait_until(lambda: log.read_text().count("Starting worker compute stream") >= count)

    with started(scheduler, servers) as head:
        yield head, worker, sweep, await_workers


@posix
@pytest.mark.slow
def test_the_manuals_cluster(run, tmp_path):
    """It gives the local rows, loses only a row that kills, and keeps what was finished."""
    out = tmp_path / "out.csv"
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    (tmp_path / "gated.py").write_text(GATED)
    (tmp_path / "frail.py").write_text(FRAIL)
    with (
        dask_scheduler(tmp_path) as (head, worker, sweep, await_workers),
        started(worker, tmp_path / "servers"),
    ):
        await_workers(2)
        assert run(" ".join(sweep)).status == 0
        remote = (tmp_path / "cluster.csv").rename(tmp_path / "remote.csv")
        assert "18 computed" in run(" ".join(sweep[:-2])).out
        assert remote.read_bytes() == (tmp_path / "cluster.csv").read_bytes()

        tuned = "mdpbuild sweep examples/lost_sales.py:make --vary penalty=4,9 --tune level=15:20"
        labelled = "--policy=Base=examples/lost_sales.py:base_stock"
        assert run(tuned, labelled, "-o", "tuned.csv", *sweep[-2:]).status == 0
        rows = csv.DictReader((tmp_path / "tuned.csv").read_text().splitlines())
        assert [(row["policy"], row["level"]) for row in rows] == [("Base", "16"), ("Base", "19")]
        shown = ["--show", "action", "--latex", "first.tex"]
        assert run(tuned, labelled, "-o", "tuned.csv", *shown, *sweep[-2:]).status == 0
        assert "4 & 16 \\\\\n9 & 19 " in (tmp_path / "first.tex").read_text()

        (tmp_path / "trip.py").write_text(TRIP)
        line = "mdpbuild sweep trip.py:trip --vary most=0.25,0.5 --subject-to risk<=most -o t.csv"
        assert run(line, *sweep[-2:]).status == 0
        values = [float(row["value"]) for row in rows_of(tmp_path / "t.csv")]
        assert values == pytest.approx([5.25, 4.5])

        line = "mdpbuild sweep fig4 --vary mu=0.1:0.6:0.1,2 --policy frail.py:policy -o frail.csv"
        failing = run(line, *sweep[-2:], "--json")
        causes = {each["point"]["mu"]: each["error"] for each in failing.json["failures"]}
        assert (failing.status, failing.json["rows"], list(causes)) == (2, 5, ["0.2", "2"])
        assert "was lost while it ran" in causes["0.2"] and "0 to 1" in causes["2"]

        gated = [*GATED_SWEEP.replace("0.1:0.9:0.1", "0.1,0.9").split(), *sweep[-2:]]
        with started(gated, tmp_path) as client:
            wait_until(lambda: out.exists() and rows_of(out))
            head.kill()
            assert client.wait() == 2
    message = (tmp_path / "sweep.log").read_text()
    assert "connection was lost" in message and "Traceback" not in message
    (tmp_path / "open").touch()
    assert "1 computed, 1 resumed" in run(" ".join(gated[:-2])).out


@posix
@pytest.mark.slow
def test_a_worker_that_is_unfit_or_lost_is_named(tmp_path, monkeypatch):
    servers, out = tmp_path / "servers", tmp_path / "out.csv"
    monkeypatch.setattr(cluster, "RETURN_SECONDS", 0.5)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "frail.py").write_text(FRAIL)
    grid = small(varied=[("mu", "0.1:0.3:0.1")], policies=["frail.py:policy"])
    with dask_scheduler(tmp_path) as (_, worker, sweep, await_workers):
        single = [*worker[: worker.index("--nworkers")], "--nthreads", "1", "--no-nanny"]
        (package := servers / "mdpbuild").mkdir()  # It hides the installed one from the worker.
        with started(single, servers), cluster.connect(sweep[-1]) as runner:
            await_workers(1)
            for code, cause in {"import absent": "no mdpbuild", "": "mdpbuild .* code"}.items():
                (package / "__init__.py").write_text(code)
                with pytest.raises(
                    InputError, match=f"worker tcp://127.0.0.1:.* has {cause}.*, but"
                ):
                    run_sweep(grid, out, runner)
        shutil.rmtree(package)
        with started(single, servers), cluster.connect(sweep[-1]) as runner:
            await_workers(2)
            with (
                pytest.warns(InputWarning, match="lost its last worker"),
                pytest.raises(InputError, match=r"last worker was lost.*mu=0\.2"),
            ):
                run_sweep(grid, out, runner)
    assert [row["mu"] for row in rows_of(out)] == ["0.1"]
