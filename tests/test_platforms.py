"""What differs on other machines: an old Python, the shells and consoles of Windows, notebooks."""

import os
import shutil
import subprocess
import sys
import time

import pytest

from mdpbuild import InputError
from mdpbuild._support.files import atomic_write
from mdpbuild.sweeping import locking
from places import EXAMPLES, ROOT

LIKE_WINDOWS = """
import os, signal, sys
sys.modules["fcntl"] = sys.modules["resource"] = None
for name in "killpg", "fork", "sched_getaffinity", "getloadavg", "sysconf":
    delattr(os, name) if hasattr(os, name) else None
for name in "SIGALRM", "SIGHUP", "SIGPIPE", "setitimer", "alarm", "pthread_kill":
    delattr(signal, name) if hasattr(signal, name) else None
"""


def python(folder, *arguments, **settings):
    environment = {**os.environ, **settings}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, timeout=120)


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_an_old_python_is_refused_before_it_makes_anything(tmp_path):
    for name in "Makefile", "setup.cfg":
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "old.py").write_text("import sys\nsys.version_info = 3, 9\nexec(sys.argv[2])\n")
    line = ["make", "check", f"PYTHON={sys.executable} old.py"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode and "needs Python 3.11" in done.stderr
    assert not (tmp_path / ".venv").exists()


@pytest.mark.slow
def test_a_check_with_what_windows_has(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(LIKE_WINDOWS)
    (tmp_path / "m.py").write_text(
        "from mdpbuild import Model\n"
        "m = Model.from_functions('π', lambda s: ['é'], lambda s, a: [(1, s, 1)], horizon=2)\n"
        "def right(p, s, t): return t, 'é'\n"
        "def wrong(p, s, t): return 0, 'é'\n"
        "def stuck(p, s, t):\n    while True: pass\n",
        encoding="utf-8",
    )
    path = os.pathsep.join([str(tmp_path), *sys.path])

    def run(line):
        done = python(tmp_path, "-m", *line.split(), PYTHONPATH=path, PYTHONIOENCODING="cp1252")
        assert b"Traceback" not in done.stderr, done.stderr
        return done

    for name, status in ("right", 0), ("wrong", 1), ("stuck --time-limit 1", 1):
        assert run(f"mdpvalidate check m.py:m --candidate m.py:{name}").returncode == status
    assert "π" in run("mdpvalidate cases m.py:m").stdout.decode()


@pytest.mark.slow
def test_regress_expands_a_pattern(run):
    for name in "ab":
        assert run(f"mdpvalidate record fig5 --set T=2 {name}.json").status == 0
    assert (
        run("mdpvalidate regress --json *.json").json
        == run("mdpvalidate regress --json a.json b.json").json
    )
    run("mdpvalidate regress *.jsn").refused("*.jsn")


def test_a_device_has_no_file_name(monkeypatch):
    """Windows resolves NUL to a path that is all drive, as the root is here."""
    monkeypatch.setattr(os.path, "realpath", lambda path: os.sep)
    with atomic_write(os.devnull) as stream:
        assert stream.write("text") == 4


def test_a_lock_leaves_nothing_behind(tmp_path):
    with locking.locked(tmp_path / "t.csv"):
        assert [*tmp_path.iterdir()]
        with pytest.raises(InputError, match="another sweep"), locking.locked(tmp_path / "t.csv"):
            pass
        assert [*tmp_path.iterdir()]
    assert not [*tmp_path.iterdir()]


@pytest.mark.slow
def test_a_child_ends_with_a_killed_parent_on_any_system(tmp_path):
    """The child holds the parent's error output, so that closes only once it has ended."""
    (tmp_path / "sitecustomize.py").write_text(
        "import ctypes, os, subprocess, sys\nsys.platform, os.getppid = 'other', lambda: 1\n"
    )
    (tmp_path / "parent.py").write_text(
        "import os, time\nfrom mdpbuild._support.child import Child\n"
        "Child(lambda link: (link.send(1), time.sleep(100))).receive()\nos._exit(3)\n"
    )
    started = time.monotonic()
    done = python(tmp_path, "parent.py", PYTHONPATH=os.pathsep.join([str(tmp_path), *sys.path]))
    assert done.returncode == 3 and time.monotonic() - started < 100


@pytest.mark.slow
def test_a_cached_helper_of_a_notebook_goes_to_workers(tmp_path):
    cell = """
import functools, mdpbuild
@functools.cache
def cost(n):
    return n and n + cost(n - 1)
def make(n=1):
    return mdpbuild.Model.from_functions(0, lambda s: [0], lambda s, a: [(1, 0, cost(n))])
print([row["value"] for row in mdpbuild.sweep(make, {"n": [3, 4]}, horizon=1, jobs=2)])
"""
    assert python(tmp_path, "-c", cell).stdout.strip() == b"[6.0, 10.0]"


@pytest.mark.slow
def test_case_tests_in_a_class(tmp_path):
    (tmp_path / "test_mine.py").write_text(
        "from mdpbuild import Model\nfrom mdpvalidate.testing import case_tests\n"
        "def make(n=1):\n"
        "    return Model.from_functions(0, lambda s: [0], lambda s, a: [(1, 0, n)], horizon=2)\n"
        "class TestMine:\n"
        "    test_it = case_tests(lambda p, s, t: t, make, vary={'n': [1, 2]})\n"
    )
    assert b"1 failed, 1 passed" in python(tmp_path, "-m", "pytest", "-q").stdout


def test_a_sweep_is_a_table_and_a_state_is_no_range(run, tmp_path):
    run("mdpbuild sweep fig5 --vary T=1,2 -o out.tex").refused("writes CSV")
    run(f"mdpbuild solve {EXAMPLES}/arm.py:make --horizon 2 --state 0:200").refused("range")
    assert not [*tmp_path.iterdir()]
