"""What the released versions printed, took and wrote, which every later version must keep.

`stored/` was written by the first release and `stored/second/` by the second. Neither is ever
written again. A later version may add keys, arguments and flags, and may word its messages
differently.
"""

import dataclasses
import hashlib
import importlib
import inspect
import json
import shlex
import shutil

import click
import pytest

import mdpbuild
import mdpvalidate
from places import EXAMPLES, STORED
from reference_values import EMPTY_AT_1000

SECOND = STORED / "second"
WORDED = {"note", "notes", "diagnosis_note", "error"}
UP_TO_THE_METHOD = {"stopped_at", "error_bound", "memory_bytes", "wider_box"}
"""Figures that tell of the work that was done, and not of its answer."""


def for_each(name):
    """Run a test on each entry of the file `name` of each release."""
    entries = [
        pytest.param(release, key, then, id=f"{release.name}: {key}")
        for release in (STORED, SECOND)
        for key, then in json.loads((release / f"{name}.json").read_text()).items()
    ]
    return pytest.mark.parametrize(("release", "key", "then"), entries)


@pytest.fixture
def stored(tmp_path, release):
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    return tmp_path


def differences(then, now, place="json"):
    if isinstance(then, dict) and isinstance(now, dict):
        for key, each in then.items():
            if key not in now:
                yield f"{place}.{key} is missing"
            elif key not in WORDED | UP_TO_THE_METHOD:
                yield from differences(each, now[key], f"{place}.{key}")
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for number, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, f"{place}[{number}]")
    elif now != (pytest.approx(then, rel=1e-9, abs=1e-9) if isinstance(then, float) else then):
        yield f"{place} was {then!r}, and is {now!r}"


def test_the_comparison_sees_a_change():
    assert not list(differences({"a": [1.0]}, {"a": [1.0], "new": 2}))
    for changed in ({}, {"a": []}, {"a": [1.001]}, {"a": [None]}):
        assert list(differences({"a": [1.0]}, changed))


@pytest.mark.slow
@for_each("commands")
def test_json(run, stored, key, then):
    done = run("", *shlex.split(key), "--json")
    assert done.status == then["status"], done.err
    now = done.json
    if "structure" in key and "--claim" not in key:  # A survey may try further shapes.
        names = [each["name"] for each in then["json"]["checks"]]
        now["checks"] = [each for each in now["checks"] if each["name"] in names]
    assert list(differences(then["json"], now)) == []


@for_each("cases")
@pytest.mark.slow
def test_the_bytes_of_cases(run, stored, key, then):
    assert hashlib.sha256(run(key).out.encode()).hexdigest() == then


@for_each("signatures")
def test_signatures(release, key, then):
    """An argument keeps its name, kind and place. Its default stays, or None stands for it."""
    module, _, path = key.partition(":")
    found = importlib.import_module(module)
    for part in path.split("."):
        fields = dataclasses.fields(found) if dataclasses.is_dataclass(found) else ()
        found = None if part in [each.name for each in fields] else getattr(found, part)
    if then is None:
        return
    now = dict(inspect.signature(found).parameters)
    now.pop("self", None)
    places = list(now)
    for place, (name, kind, default) in enumerate(then):
        argument = now.pop(name)
        assert argument.kind.name == kind
        assert kind not in ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD") or places[place] == name
        assert default is None or repr(argument.default) in (default, "None")
    assert all(each.default is not each.empty for each in now.values())


@for_each("flags")
def test_flags(release, key, then):
    package, name = key.split()
    command = importlib.import_module(f"{package}.cli").cli.commands[name]
    options = [each for each in command.params if isinstance(each, click.Option)]
    assert {flag for each in options for flag in each.opts + each.secondary_opts} >= {*then}


@pytest.mark.parametrize("suffix", ["npz", "mat", "drn", "tra", "umb"])
def test_exports_open_whole(suffix):
    offloading, robot = (mdpbuild.load(STORED / f"{name}.{suffix}") for name in ("fig4", "robot"))
    assert mdpbuild.solve(offloading).value() == pytest.approx(EMPTY_AT_1000["fig4"], abs=1e-9)
    assert mdpbuild.load_scenario(offloading.scenario) == mdpbuild.load_scenario("fig4")
    assert offloading.states.variables == ("n1", "n2", "n3")
    assert (list(robot.states), robot.maximize, robot.horizon) == (["high", "low"], True, 10)
    assert mdpbuild.solve(robot).policy() == ["search", "recharge"]


def test_a_golden_file_is_written_as_it_was(tmp_path):
    mdpvalidate.record("fig4", tmp_path / "fig4.json")
    then, now = (json.loads((at / "fig4.json").read_text()) for at in (STORED / "golden", tmp_path))
    assert list(differences(then, now)) == list(differences(now, then)) == []


@pytest.mark.parametrize("suffix", ["npz", "mat", "drn", "tra", "umb"])
def test_exports_keep_their_labels(suffix):
    gamble = mdpbuild.load(SECOND / f"gamble.{suffix}")
    assert (list(gamble.labels["rich"]), list(gamble.labels["broke"])) == ([6], [0])
    boldly = mdpbuild.solve(gamble, goal="rich", probability=True)
    assert boldly.value() == pytest.approx(0.4**2 / (1 - 0.4 * 0.6), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("release", [SECOND])
def test_a_familys_sweep_resumes(run, stored):
    lines = (stored / "sweep.csv").read_text().splitlines(keepends=True)
    (stored / "sweep.csv").write_text("".join(lines[:-1]))
    grid = "--vary price=2,6,9 --vary horizon=5,inf --policy optimal models.py:late"
    done = run(f"mdpbuild sweep models.py:machine {grid} -o sweep.csv --json")
    assert (done.json["rows"], done.json["resumed"]) == (12, 11)
    resumed = (stored / "sweep.csv").read_text().splitlines(keepends=True)
    assert resumed[:-1] == lines[:-1] and resumed[-1].split(",")[-1] == lines[-1].split(",")[-1]


@pytest.mark.slow
@pytest.mark.parametrize("release", [STORED])
def test_a_sweep_resumes(run, stored):
    lines = (stored / "sweep.csv").read_text().splitlines(keepends=True)
    (stored / "sweep.csv").write_text("".join(lines[:-1]))
    grid = "--vary mu=0.2:0.6:0.2 --vary p_a=1/3,1 --policy optimal threshold"
    done = run(f"mdpbuild sweep fig4 --set T=20 {grid} -o sweep.csv --json")
    assert (done.json["rows"], done.json["resumed"]) == (12, 11)
    resumed = (stored / "sweep.csv").read_text().splitlines(keepends=True)
    assert resumed[:-1] == lines[:-1] and resumed[-1].split(",")[-1] == lines[-1].split(",")[-1]
