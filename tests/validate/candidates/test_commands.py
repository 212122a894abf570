"""`--run`: a solver that is a command."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import time

import pytest

import worn
from mdpbuild import InputError, Model
from mdpvalidate import check, record, regress
from places import EXAMPLES
from reports import by_name, example, failed

C_SOLVER = r"""
#include <stdio.h>
#include <stdlib.h>
int main(int count, char **words) {
    double price = atof(words[1]), fading = atof(words[2]), v[10] = {0};
    for (int left = atoi(words[3]); left > 0; left--) {
        double mend = price + fading * v[0];
        for (int w = 0; w < 10; w++) {
            double run = w + fading * (0.7 * v[w] + 0.3 * v[w < 9 ? w + 1 : 9]);
            v[w] = run < mend ? run : mend;
        }
    }
    FILE *out = count > 4 ? fopen(words[4], "w") : stdout;
    fprintf(out, "w,value\n");
    for (int w = 0; w < 10; w++) fprintf(out, "%d,%.17g\n", w, v[w]);
    return 0;
}
"""


@pytest.fixture(scope="module")
def solver(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("no C compiler")
    path = tmp_path_factory.mktemp("a folder") / "solver"
    subprocess.run(["cc", "-x", "c", "-o", path, "-"], input=C_SOLVER, text=True, check=True)
    return shlex.quote(str(path))


def python(code, *words):
    return [sys.executable, "-S", "-c", code, *words]


@pytest.mark.parametrize("output", ["", "{out.csv}"])
def test_a_c_program_at_each_point(solver, output):
    options = {"vary": {"price": "1/3,6", "horizon": [2, 9]}, "discount": 0.8}
    report = check(
        worn.make, run=f"{solver} {{price}} {{discount}} {{horizon}} {output}", **options
    )
    assert report.passed and by_name(report)["values"].cases == 40
    report = check(worn.make, run=f"{solver} 6 {{discount}} {{horizon}} {output}", **options)
    assert report.diagnosis == ["parameter price ignored"]


def test_regress_runs_each_recorded_horizon(solver, tmp_path, run):
    record(worn.make, path := tmp_path / "g.json", horizon=8, parameters={"price": 4})
    line = f"{solver} {{price}} {{discount}} {{horizon}}"
    assert run("mdpvalidate regress g.json --run", line).status == 0
    assert regress(path, run=line, model=worn.make)
    assert failed(regress(path, run=line.replace("{price}", "4.1"))) == {"values"}
    assert by_name(regress(path, run=line.replace("{horizon}", "8")))["values"].missing > 0


def test_no_golden_file_can_name_a_command(tmp_path):
    record(worn.make, path := tmp_path / "g.json", horizon=2)
    data, line = json.loads(path.read_text()), f"touch {tmp_path / 'ran'}"
    path.write_text(
        json.dumps({**data, "run": line, "model": {**data["model"], "run": line, "name": line}})
    )
    assert regress(path, worn.right) and not (tmp_path / "ran").exists()


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="no Octave")
def test_the_octave_example(run):
    script = 'machine_solver({price}, {risk}, {horizon}, "{out.csv}")'
    line = shlex.join(["octave-cli", "--path", str(EXAMPLES), "--eval", script])
    done = run(f"mdpvalidate check {EXAMPLES}/machine.py:make --vary price=2,6 --json --run", line)
    assert done.json["passed"] and done.json["checks"][2]["cases"] == 20


def test_a_parameter_stays_one_word_and_other_braces_stay(tmp_path):
    def make(name="", flag=True, sizes=(1, 2.5)):
        return Model.from_functions(0, lambda s: [0], lambda s, a: [(1, 0, 1)], horizon=1)

    code = "import sys; open(sys.argv[1], 'w').write(repr(sys.argv[2:]))"
    code += "; print('state,value\\n0,1')"
    name = f"a b; 'c\" $(touch {tmp_path}/ran) {{flag}}"
    line = (
        shlex.join(python(code, str(tmp_path / "words"))) + " x={name} {flag} {sizes} {1:2} {else}"
    )
    assert check(make, run=line, parameters={"name": name})
    assert (tmp_path / "words").read_text() == repr([f"x={name}", "1", "1,2.5", "{1:2}", "{else}"])
    assert os.listdir(tmp_path) == ["words"]


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat"])
def test_arrays(suffix):
    save = {
        "npy": "np.save(to, v)",
        "npz": "np.savez(to, value=v)",
        "mat": "import scipy.io; scipy.io.savemat(to, {'value': v[:, None]})",
    }
    code = "import sys, numpy as np; to, v = sys.argv[1], np.minimum(np.arange(10.), 6); "
    code += save[suffix]
    assert check(worn.make, horizon=1, run=[sys.executable, "-c", code, f"{{out.{suffix}}}"])


def test_an_error_fails_with_its_last_words():
    report = check(
        worn.make,
        horizon=2,
        run=python("print('w,value\\n0,0'); raise SystemExit('x' * 5000 + ' no licence')"),
    )
    note = example(report).note
    assert "status 1" in note and note.endswith("no licence") and len(note) < 1000


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("no-such-solver {price}", "cannot start 'no-such-solver'"),
        (python("pass"), "no table to its standard output"),
        (
            python("print('done')", "{out.csv}"),
            "nothing to {out.csv}, and its last words were: done",
        ),
        (python("print('w,value\\n0,x')"), "line 2"),
        (python("", "{out.csv}", "{out.mat}"), "one file"),
        ("solver 'open", "cannot be split"),
        (" ", "needs a command"),
    ],
)
def test_what_gives_no_table_is_refused(words, phrase, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(InputError) as error:
        check(worn.make, horizon=2, run=words)
    assert phrase in str(error.value) and os.listdir(tmp_path) == []


def test_a_command_that_hangs_is_stopped_with_its_children(tmp_path):
    line = f"sh -c '(sleep 1; touch {tmp_path}/late) & sleep 60'"
    report = check(worn.make, horizon=2, vary={"price": [1, 2, 3]}, run=line, time_limit=0.3)
    time.sleep(1.2)
    assert "--time-limit" in report.reason and os.listdir(tmp_path) == []


def test_a_command_and_a_candidate_exclude_each_other():
    with pytest.raises(InputError, match="give one of them"):
        check(worn.make, worn.right, horizon=2, run="true")
