"""Every command gives a hard model the same figure, or the same doubt."""

import json
import re

import pytest
from pytest import approx

import agreeing
import mdpbuild
from mdpbuild import InputError, LimitError
from mdpvalidate import check, check_structure, record, regress
from places import EXAMPLES


def figure(row):
    return (
        row["average"]
        if row.get("kind", "total") != "total" or row["value"] is None
        else row["value"]
    )


@pytest.mark.parametrize("name", agreeing.FIGURES)
def test_the_same_figure(name, run, tmp_path):
    source, (box, right) = f"{agreeing.__file__}:{name}", agreeing.FIGURES[name]
    flags = [f"--within={key}={low}:{high}" for key, (low, high) in box.items()]
    record(source, path := tmp_path / "g.json", within=box)
    (solved,) = run("mdpbuild solve --json", source, *flags).json["results"]
    recorded = json.loads(path.read_text())["answers"]
    horizon = max(row["horizon"] for row in recorded if row["state"] == solved["state"])
    rows = [
        solved,
        vars(mdpbuild.evaluate(source, within=box)),
        vars(mdpbuild.evaluate(source, "random", within=box)),
        *mdpbuild.sweep(source, {"idle": [1]}, within=box),
        *(r for r in recorded if (r["state"], r["horizon"]) == (solved["state"], horizon)),
    ]
    assert [figure(row) for row in rows] == [approx(right, rel=1e-11)] * 5

    start = tuple(state) if isinstance(state := solved["state"], list) else state
    column = "average" if solved["value"] is None else "value"
    names, cells = ",".join(agreeing.variables(name)), str(start).strip("()")
    for factor, verdict in (1, "passed"), (1 + 1e-7, "failed"):
        (table := tmp_path / "t.csv").write_text(f"{names},{column}\n{cells},{right * factor:.16e}")
        assert check(source, table, within=box).verdict == verdict

    def has_the_figure(at, state):
        own = solved.get("relative_value", solved["value"])
        return state != start or at.value(state) == approx(own, rel=1e-11)

    assert check_structure(source, has_the_figure, within=box)
    assert check_structure(source, has_the_figure, within=box, ranges={"idle": (1, 2, 1)})


@pytest.mark.parametrize("name", agreeing.FIGURES)
@pytest.mark.parametrize("layout", [[], ["--relative"]])
def test_our_own_table_passes(name, layout, run):
    source = f"{agreeing.__file__}:{name}"
    box = [f"--within={key}={low}:{high}" for key, (low, high) in agreeing.FIGURES[name][0].items()]
    (solved,) = run("mdpbuild solve --json --table t.csv", source, *box, *layout).json["results"]
    done = run("mdpvalidate check --candidate t.csv", source, *box)
    # Where there are totals, relative values are not the values.
    is_right = solved["value"] is None or not layout
    assert done.status == (0 if is_right else 1), done.out


@pytest.mark.parametrize("name", agreeing.FIGURES)
def test_a_commands_json_is_that_of_the_python_call(name, run):
    source = f"{agreeing.__file__}:{name}"
    box = agreeing.FIGURES[name][0]
    flags = ["--json", *(f"--within={key}={low}:{high}" for key, (low, high) in box.items())]
    problem = mdpbuild.Problem(source, within=box)
    assert run("mdpbuild solve", source, *flags).json == mdpbuild.solve(problem).to_dict()
    printed = run("mdpbuild evaluate", source, *flags, "--policy", "random").json
    assert printed == mdpbuild.evaluate(problem, "random").to_dict()
    assert run("mdpvalidate structure", source, *flags).json == check_structure(problem).to_dict()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "right"), agreeing.EXPECTATIONS.items())
def test_the_same_expectation_over_a_start_distribution(name, right, run, tmp_path):
    source = f"{agreeing.__file__}:{name}"
    report = run("mdpbuild solve --json --table t.csv", source).json
    first, *others = report["results"]
    assert first["state"] is None
    assert [each["state"] for each in others] == mdpbuild.Problem(source).starts
    simulated = mdpbuild.evaluate(source, "random", simulate=2000)
    assert simulated.to_dict()["state"] is None
    rows = [
        first,
        vars(mdpbuild.evaluate(source)),
        vars(simulated),
        *mdpbuild.sweep(source, {"idle": [1]}),
    ]
    assert [figure(row) for row in rows] == [approx(right, rel=1e-9)] * 4
    assert simulated.simulation.low < right < simulated.simulation.high

    assert check(source)
    assert check(source, tmp_path / "t.csv")
    assert check(source, "always:go", guarantee=0)
    last_start = others[-1]["state"]
    assert check_structure(source, lambda at, state: state != last_start).verdict == "failed"
    record(source, tmp_path / "g.json")
    assert regress(tmp_path / "g.json", model=source)


def test_the_same_refusal(run, tmp_path):
    source = f"{agreeing.__file__}:drifting_away"
    box = {"n": (0, 10)}
    run("mdpbuild solve --within n=0:10 --max-states 1000", source).refused("--as-cut")
    with mdpbuild.use_limits(max_states=1000):
        report = check_structure(source, "value increasing in n", within=box)
        assert report.verdict == "inconclusive"
        for command in (
            lambda: mdpbuild.solve(source),
            lambda: mdpbuild.evaluate(source, "always:go", within=box),
            lambda: mdpbuild.evaluate(source, grow=True),
            lambda: check(source, lambda p, n, t: 1, within=box),
            lambda: record(source, tmp_path / "g.json", within=box),
        ):
            with pytest.raises(LimitError, match=r"does not converge.*--as-cut"):
                command()
        with pytest.raises(InputError, match=r"does not converge.*--as-cut"):
            mdpbuild.sweep(source, {"idle": [1]}, within=box)


def test_the_json_of_indices_constraints_and_checks(run):
    source = f"{EXAMPLES}/budget.py:make"
    problem = mdpbuild.Problem(source, within={"age": (1, 6)})
    flags = [source, "--within", "age=1:6", "--json"]
    indices = mdpbuild.whittle_indices(problem, "send")
    assert run("mdpbuild index --active send", *flags).json == indices.to_dict()
    best = mdpbuild.solve(problem, subject_to=["tx <= 0.3"])
    assert run("mdpbuild solve --subject-to tx<=0.3", *flags).json == best.to_dict()
    assert best.to_dict() == mdpbuild.solve_constrained(problem, ["tx <= 0.3"]).to_dict()
    assert run("mdpvalidate check", *flags).json == check(problem).to_dict()


@pytest.mark.parametrize("name", agreeing.FIGURES)
def test_a_tuned_policy_has_the_same_figure(name):
    def rule(parameters, state, horizon, unused=0):
        return "go"

    box, right = agreeing.FIGURES[name]
    source = f"{agreeing.__file__}:{name}"
    options = {"within": box, "tune": {"unused": [2, 1]}}
    result = mdpbuild.evaluate(source, rule, reach="init", **options)
    (row,) = mdpbuild.sweep(source, {"idle": [1]}, [rule], **options)
    report = check(source, rule, guarantee=0, **options)
    assert [figure(vars(result)), figure(row)] == [approx(right, rel=1e-11)] * 2
    assert [result.relative_gap, row["relative_gap"]] == [0, 0]
    assert [result.tuned["unused"], row["unused"], report.tuned[0]["tuned"]["unused"]] == [1, 1, 1]
    assert result.reach.probability == 1
    assert report.passed


@pytest.mark.parametrize("name", agreeing.FIGURES)
def test_a_sweeps_table_and_plot_show_the_same(name, tmp_path):
    source = f"{agreeing.__file__}:{name}"
    box, right = agreeing.FIGURES[name]
    table = tmp_path / "t.tex"
    rows = mdpbuild.sweep(source, {"idle": [1]}, within=box, show="action")
    assert rows[0]["action"] == mdpbuild.solve(source, within=box).action() == "go"
    rows = mdpbuild.sweep(source, {"idle": [1]}, within=box, latex=table)
    assert mdpbuild.plot_sweep(rows).axes[0].lines[0].get_ydata() == [approx(right, rel=1e-11)]
    (cell,) = re.findall(r"^1 & (.*) \\\\$", table.read_text(), re.M)
    assert float(cell.strip("$}").replace(r"\times10^{", "e")) == approx(right, rel=5e-4)


def test_a_search_agrees_with_its_grid_and_with_the_python_call(run):
    source = f"{EXAMPLES}/machine.py:make"
    flags = [source, "--horizon", "3", "--range", "price=0:4:1", "--assume", "price != 2", "--json"]
    options = {"horizon": 3, "ranges": {"price": (0, 4, 1)}, "assume": "price != 2"}
    for command, function in ("check", check), ("structure", check_structure):
        searched = function(source, **options)
        assert run(f"mdpvalidate {command}", *flags).json == searched.to_dict()
        listed = function(source, horizon=3, vary={"price": [0, 1, 3, 4]})
        for one, other in zip(searched.checks, listed.checks, strict=True):
            assert one.status == other.status
            assert one.failures or one.cases == other.cases
