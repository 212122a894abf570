"""How `evaluate` and `sweep` read their words, and what they say that optimal means."""

import pytest

from mdpbuild.sources import to_problem
from mdpbuild.sweeping.plot import draw_sweep
from mdpbuild.sweeping.rows import sweep_of
from mdpbuild.sweeping.view import view_of_sweep

MODEL = """
from mdpbuild import Model

def make(risk=0.25):
    def outcomes(state, action):
        chance = risk if action == "careful" else 0.5
        return [(chance, "crashed", 0), (1 - chance, "home", 1)]

    return Model.from_functions(
        "road", lambda state: ["careful", "bold"], outcomes, maximize=True, horizon=1,
        absorbing=lambda state: state != "road", labels={"crashed": lambda s: s == "crashed"},
    )

rule = {"road": "bold"}
"""


@pytest.fixture(autouse=True)
def _model(tmp_path):
    (tmp_path / "m.py").write_text(MODEL)


@pytest.mark.parametrize(
    "words",
    [
        "--policy optimal m.py:rule random m.py:make",
        "--policy=optimal m.py:rule random m.py:make --horizon 1",
        "--policy optimal m.py:rule random --horizon 1 m.py:make",
        "m.py:make --policy optimal m.py:rule --policy random",
        "--policy optimal --policy m.py:rule m.py:make random",
    ],
)
def test_the_source_may_come_anywhere(run, words):
    results = run(f"mdpbuild evaluate --json {words}").json["results"]
    found = [(each["policy"], each["value"]) for each in results]
    assert found == [("optimal", 0.75), ("m.py:rule", 0.5), ("random", 0.625)]


def test_policies_alone_lack_a_source(run):
    done = run("mdpbuild evaluate --policy optimal random")
    assert done.status == 2
    assert "Missing argument 'SOURCE'" in done.err


@pytest.mark.parametrize(("flag", "aim"), [("", "greatest"), ("--minimize", "least")])
def test_the_output_says_which_chance_is_optimal(run, flag, aim):
    done = run(f"mdpbuild evaluate m.py:make --goal crashed --probability {flag}")
    assert f"optimal means the {aim} probability" in done.out


@pytest.mark.slow
def test_a_sweep_takes_the_same_words_and_says_the_same(run):
    options = "--goal crashed --probability --minimize --vary risk=0.1 -o t.csv --jobs 1"
    done = run(f"mdpbuild sweep {options} --policy optimal random m.py:make")
    assert "2 of 2 rows" in done.out
    assert "optimal means the least probability" in done.out


def test_so_does_its_plot(tmp_path):
    job = to_problem(f"{tmp_path}/m.py:make", goal="crashed", probability=True)
    grid = sweep_of(job, {"risk": [0.1]}, ["optimal"])
    figure = draw_sweep(view_of_sweep(grid, {0: {"value": 0.5, "average": None}}))
    assert "greatest probability" in figure.get_suptitle()
    assert figure.axes[0].get_ylabel() == "probability of reaching crashed"
