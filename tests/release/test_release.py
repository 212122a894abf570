"""What the releases stored, and what their manual shows, which every later version must keep.

`stored/` was written by the first release, `stored/second/` by the second and `stored/third/` by
the third, whose `.py` files are the programs of its manual. None is ever written again. A later
version may add keys, arguments and flags, and may word its messages differently.
"""

import csv
import importlib
import json
import math
import shlex
import shutil
import subprocess
import sys

import click
import pytest

import mdpbuild
import mdpvalidate
from mdpvalidate.golden.file import read_golden
from places import EXAMPLES, STORED
from reference_values import EMPTY_AT_1000

SECOND = STORED / "second"
THIRD = STORED / "third"
WORDED = {"note", "notes", "diagnosis_note", "error", "reason", "coverage"}
UP_TO_THE_METHOD = {"stopped_at", "error_bound", "memory_bytes", "wider_box"}
"""Figures that tell of the work that was done, and not of its answer."""
NAMES = {
    "mdpbuild": """Model Outcome RepeatedStep build MDP from_toolbox from_quantecon from_gymnasium
        load export solve Solution solve_constrained whittle_indices evaluate Evaluation sweep
        load_scenario Scenario use_limits InputError LimitError InputWarning""",
    "mdpvalidate": """check check_structure record regress Report compare grid_graph
        adjacency_graph solve_lean LeanSolution""",
    "mdpvalidate.testing": "case_tests golden_tests structure_tests assert_passed",
}
TRUNCATED = [
    "mdpbuild solve models.py:queue --within n=0:20 --state 3",
    "mdpbuild evaluate models.py:queue --within n=0:30 --policy optimal always:4",
    "mdpbuild solve examples/speeds.py:make --within n=0:5",
]
"""These printed the truncated model's answers. The changelog's upgrade step gives them still."""
SWEEPS = {
    "grown": (THIRD, "sweep_grow.csv", "shop.py:make --grow --vary price=10,20 --as-cut"),
    "scenario": (
        STORED,
        "sweep.csv",
        "fig4 --set T=20 --vary mu=0.2:0.6:0.2 --vary p_a=1/3,1 --policy optimal threshold",
    ),
    "family": (
        SECOND,
        "sweep.csv",
        "models.py:machine --vary price=2,6,9 --vary horizon=5,inf --policy optimal models.py:late",
    ),
    "rates": (
        THIRD,
        "sweep.csv",
        "examples/admission.py:make --vary arrival=0.5:2:0.5 "
        "--policy optimal examples/admission.py:selfish",
    ),
    "truncated": (
        THIRD,
        "sweep_within.csv",
        "shop.py:make --within n=0:6 --vary price=10,20 --policy optimal random --as-cut",
    ),
}


def for_each(name, *releases):
    """Run a test on each entry of the file `name` of each of `releases`."""
    entries = [
        pytest.param(release, key, then, id=f"{release.name}: {key}")
        for release in releases
        for key, then in json.loads((release / f"{name}.json").read_text()).items()
    ]
    return pytest.mark.parametrize(("release", "key", "then"), entries)


@pytest.fixture
def stored(tmp_path, release):
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    if not (release / "examples").exists():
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


def figures_alone(then):
    """The box on which a figure converges is a matter of method."""
    keys = ("state", "value", "average", "relative_value", "action")
    results = [{key: each[key] for key in keys} for each in then["json"]["results"]]
    return {"status": then["status"], "json": {"results": results}}


def as_estimated_today(then, now):
    """A scenario now draws its random numbers as any model does, so a seed gives another sample.

    The two intervals must overlap. Any other model no longer has a scenario's three counts as None.
    """
    for old, new in zip(then["results"], now["results"], strict=True):
        estimate = {key: each for key, each in old["simulation"].items() if each is not None}
        if "offloaded" in estimate:
            assert new["simulation"].keys() >= estimate.keys()
            assert new["simulation"]["low"] < estimate["high"]
            assert new["simulation"]["high"] > estimate["low"]
            estimate = {key: estimate[key] for key in ("runs", "seed", "confidence")}
        old["simulation"] = estimate


def assert_same_answer(run, line, then):
    if line in TRUNCATED:
        line += " --as-cut"
    if "--grow" in line:
        then = figures_alone(then)
    done = run("", *shlex.split(line), "--json")
    assert done.status == then["status"], done.err
    now = done.json
    if "--simulate" in line:
        as_estimated_today(then["json"], now)
    if "structure" in line and "--claim" not in line:  # A survey may try further shapes.
        names = [each["name"] for each in then["json"]["checks"]]
        now["checks"] = [each for each in now["checks"] if each["name"] in names]
    assert list(differences(then["json"], now)) == []


@pytest.mark.slow
@for_each("commands", STORED, SECOND)
def test_json(run, stored, key, then):
    assert_same_answer(run, key, then)


@pytest.mark.slow
@for_each("manual", THIRD)
def test_a_command_of_the_manual(run, stored, key, then):
    """Its figures and verdicts are kept. Some of these commands open the stored golden files."""
    assert_same_answer(run, key, then)


@pytest.mark.slow
@pytest.mark.parametrize("release", [THIRD])
def test_the_python_calls_of_the_manual(stored):
    pages = sorted(map(str, stored.glob("calls/*.txt")))
    assert len(pages) == 5
    command = [sys.executable, "-m", "doctest", "-o", "ELLIPSIS", *pages]
    done = subprocess.run(command, cwd=stored, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@for_each("options", THIRD)
def test_the_options_of_the_manual(release, key, then):
    package, name = key.split()
    command = importlib.import_module(f"{package}.cli").cli.commands[name]
    options = [each for each in command.params if isinstance(each, click.Option)]
    assert {flag for each in options for flag in each.opts + each.secondary_opts} >= {*then}


@pytest.mark.parametrize("module", NAMES)
def test_the_names_of_the_manual(module):
    found = importlib.import_module(module)
    assert [name for name in NAMES[module].split() if not hasattr(found, name)] == []


@pytest.mark.parametrize("preset", ["fig4", "fig6b"])
def test_a_golden_file_of_version_1_is_read_as_it_would_be_recorded_today(tmp_path, preset):
    old = STORED / "golden" / f"{preset}.json"
    assert json.loads(old.read_text())["version"] == 1
    then = read_golden(old)
    mdpvalidate.record(then.parameters, tmp_path / "new.json")
    assert json.loads((tmp_path / "new.json").read_text())["version"] == 2
    now = read_golden(tmp_path / "new.json")
    assert then.origin == now.origin
    assert then.parameters == now.parameters
    rows = {(row.state, row.horizon): row for row in now.rows}
    for row in then.rows:
        today = rows[row.state, row.horizon]
        assert row.value == pytest.approx(today.value, rel=1e-10)
        assert row.optimal_actions == today.optimal_actions
        assert row.no_choice == today.no_choice


@pytest.mark.parametrize(
    ("name", "horizon", "discount"),
    [("scenario_discounted.json", 12, 0.9), ("scenario_average.json", math.inf, 1)],
)
def test_a_scenarios_golden_file_of_version_2_still_holds(name, horizon, discount):
    golden = read_golden(THIRD / name)
    assert golden.parameters == mdpbuild.load_scenario("fig4", T=horizon)
    assert float(golden.origin.discount) == discount
    assert mdpvalidate.regress(THIRD / name).passed


def test_a_golden_file_of_version_1_is_judged_and_updated_to_version_2(tmp_path):
    path = tmp_path / "fig4.json"
    data = json.loads((STORED / "golden" / "fig4.json").read_text())
    data["answers"][-1]["value"] += 0.5
    path.write_text(json.dumps(data))
    assert not mdpvalidate.regress(path).passed
    assert mdpvalidate.regress(path, update=True).passed
    assert json.loads(path.read_text())["version"] == 2
    assert len(read_golden(path).rows) == len(data["answers"])


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda data: data["scenario"].update(horizon="inf"), "must be finite"),
        (lambda data: data["answers"][1].update(optimal_actions=["x"]), "answer 2: each of"),
        (lambda data: data["answers"].insert(0, 7), "answer 1: state is missing"),
    ],
)
def test_a_damaged_golden_file_of_version_1_is_refused(tmp_path, damage, words):
    data = json.loads((STORED / "golden" / "fig4.json").read_text())
    damage(data)
    (tmp_path / "old.json").write_text(json.dumps(data))
    with pytest.raises(mdpbuild.InputError, match=words):
        read_golden(tmp_path / "old.json")


def test_a_csv_model_opens_whole():
    robot = mdpbuild.load(THIRD / "robot.csv")
    assert list(robot.states) == ["high", "low"]
    assert robot.actions == ("search", "wait", "recharge")
    assert robot.maximize
    # Searching earns 3 while the charge is high, and 0.3 recharges follow each search.
    assert mdpbuild.solve(robot, math.inf).average() == pytest.approx(3 / 1.3, rel=1e-9)


@pytest.mark.parametrize("suffix", ["npz", "mat", "drn", "tra", "umb"])
def test_exports_open_whole(suffix):
    offloading, robot = (mdpbuild.load(STORED / f"{name}.{suffix}") for name in ("fig4", "robot"))
    assert mdpbuild.solve(offloading).value() == pytest.approx(EMPTY_AT_1000["fig4"], abs=1e-9)
    assert mdpbuild.load_scenario(offloading.scenario) == mdpbuild.load_scenario("fig4")
    assert offloading.states.variables == ("n1", "n2", "n3")
    assert (list(robot.states), robot.maximize, robot.horizon) == (["high", "low"], True, 10)
    assert mdpbuild.solve(robot).policy() == ["search", "recharge"]


@pytest.mark.parametrize("suffix", ["npz", "mat", "drn", "tra", "umb"])
def test_exports_keep_their_labels(suffix):
    gamble = mdpbuild.load(SECOND / f"gamble.{suffix}")
    assert (list(gamble.labels["rich"]), list(gamble.labels["broke"])) == ([6], [0])
    boldly = mdpbuild.solve(gamble, goal="rich", probability=True)
    assert boldly.value() == pytest.approx(0.4**2 / (1 - 0.4 * 0.6), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name", "grid"), SWEEPS.values(), ids=SWEEPS)
def test_a_sweep_resumes(run, stored, name, grid):
    table = stored / name
    lines = table.read_text().splitlines(keepends=True)
    table.write_text("".join(lines[:-1]))
    done = run(f"mdpbuild sweep {grid} -o {name} --json")
    assert done.status == 0, done.err
    assert done.json["rows"] == len(lines) - 1
    assert done.json["resumed"] == len(lines) - 2
    then = read_rows(lines)
    now = read_rows(table.read_text().splitlines())
    for row in then:
        if row["row_id"].startswith("s"):  # Such ids are migrated.
            del row["row_id"]
    assert list(differences(then, now)) == []


def swept_again(run, options):
    return run(
        f"mdpbuild sweep fig4 {options} --policy optimal threshold -o sweep.csv --jobs 1 --json"
    )


def keep_lines(table, numbers):
    lines = table.read_text().splitlines(keepends=True)
    table.write_text("".join(lines[number] for number in numbers))


@pytest.mark.slow
@pytest.mark.parametrize("release", [STORED])
@pytest.mark.parametrize("kept", [range(13), [0, 6, 1, 2]], ids=["finished", "unfinished"])
def test_a_scenarios_table_is_extended_to_any_grid(run, stored, kept):
    keep_lines(stored / "sweep.csv", kept)
    larger = "--set T=20 --vary mu=0.6,0.1,0.2,0.4 --vary p_a=1,1/3"
    assert swept_again(run, larger).json["resumed"] == len(kept) - 1
    rows = read_rows((stored / "sweep.csv").read_text().splitlines())
    assert {row["row_id"][0] for row in rows} == {"r"}


@pytest.mark.parametrize("release", [STORED])
@pytest.mark.parametrize("kept", [range(13), [0, 1, 2]], ids=["finished", "unfinished"])
@pytest.mark.parametrize(
    "other", ["--set T=21", "--set T=20 --set C_p=3.0000001", "--set T=20 --state 0,0,1"]
)
def test_a_scenarios_table_of_other_settings_is_refused(run, stored, kept, other):
    keep_lines(stored / "sweep.csv", kept)
    before = (stored / "sweep.csv").read_bytes()
    grid = "--vary mu=0.2:0.6:0.2 --vary p_a=1/3,1"
    swept_again(run, f"{other} {grid}").refused("different sweep")
    assert (stored / "sweep.csv").read_bytes() == before


@pytest.mark.parametrize("release", [THIRD])
def test_truncated_rows_are_not_mixed_with_converged_ones(run, stored):
    _, name, grid = SWEEPS["truncated"]
    converged = grid.removesuffix(" --as-cut")
    before = (stored / name).read_bytes()
    run(f"mdpbuild sweep {converged} -o {name}").refused("truncated model", "add --as-cut")
    assert (stored / name).read_bytes() == before
    assert run(f"mdpbuild sweep {converged} -o new.csv").status == 0
    run(f"mdpbuild sweep {grid} -o new.csv").refused("leave --as-cut out")


@pytest.mark.parametrize("release", [THIRD])
def test_rows_that_had_converged_resume(run, stored):
    then = read_rows((stored / "sweep_grow.csv").read_text().splitlines())
    done = run("mdpbuild sweep shop.py:make --grow --vary price=10,20,30 -o sweep_grow.csv --json")
    assert (done.json["rows"], done.json["resumed"]) == (3, 2)
    now = read_rows((stored / "sweep_grow.csv").read_text().splitlines())
    assert [row["average"] for row in now[:2]] == [row["average"] for row in then]


def read_rows(lines):
    return [{name: read_cell(cell) for name, cell in row.items()} for row in csv.DictReader(lines)]


def read_cell(text):
    try:
        return float(text)
    except ValueError:
        return text
