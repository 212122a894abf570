"""Every command gives a hard model the same figure, or the same doubt."""

import json

import pytest
from pytest import approx

import agreeing
import mdpbuild
from mdpbuild import InputWarning, LimitError
from mdpvalidate import check, check_structure, record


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


def test_the_same_doubt(run, tmp_path):
    source, box = f"{agreeing.__file__}:drifting_away", {"n": (0, 10)}
    assert "the cut may matter" in run("mdpbuild solve --within n=0:10", source).err
    with mdpbuild.use_limits(max_states=1000):
        for command in (
            lambda: mdpbuild.evaluate(source, "always:go", within=box),
            lambda: mdpbuild.sweep(source, {"idle": [1]}, within=box),
        ):
            with pytest.warns(InputWarning, match="the cut may matter"):
                command()
        with pytest.warns(InputWarning, match="the cut may matter"):
            assert check_structure(source, "value increasing in n", within=box).reason
        for command in (
            lambda: check(source, lambda p, n, t: 1, within=box),
            lambda: record(source, tmp_path / "g.json", within=box),
            lambda: mdpbuild.evaluate(source, grow=True),
        ):
            with pytest.raises(LimitError, match="does not settle"):
                command()
