"""CSV with a row for each transition."""

import csv
import math
import random
import warnings
from fractions import Fraction

import pandas as pd
import pytest
from pytest import approx

import mdpbuild
from classics import built
from enumeration import random_table
from mdpbuild import InputError, InputWarning, LimitError
from mdpvalidate import compare
from model_samples import export_quietly, table_values
from places import EXAMPLES

pytestmark = pytest.mark.filterwarnings("ignore:.*states without rows are ends")

HEADER = "state,action,next_state,probability,cost\n"
ROWS = "new,run,new,0.75,1\nnew,run,worn,0.25,3\nworn,run,dead,1,10\nworn,mend,new,1,2\n"
VALUE = 1.5 + 0.75 * 1.5 + 0.25 * 2
"""Of `ROWS`, over two stages."""


@pytest.fixture
def load(tmp_path):
    def saved_and_loaded(text, encoding="utf-8", **options):
        (path := tmp_path / "m.csv").write_bytes(text.encode(encoding))
        return mdpbuild.load(path, **options)

    return saved_and_loaded


def test_a_table(load):
    mdp = load(HEADER + ROWS)
    assert (list(mdp.states), [*mdp.labels["absorbing"]]) == (["new", "worn", "dead"], ["dead"])
    assert mdpbuild.solve(mdp, 2, "exact").value() == Fraction(25, 8) == VALUE
    assert mdpbuild.solve(load(HEADER.replace("cost", "reward") + ROWS), 2).value() == 5.125


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("from,action,to,probability,cost\n" + ROWS, "utf-8-sig"),
        ("idstatefrom,idaction,idstateto,probability,cost\n" + ROWS, "utf-16"),
        ("State, Action, Next State, Probability, Cost\r\n" + ROWS.replace("\n", "\r\n"), "utf-8"),
        ((HEADER + ROWS).replace(",", ";").replace(".", ","), "cp1252"),
        ((HEADER + ROWS).replace(",", "\t").replace("0.75", "3/4").replace("0.25", "25%"), "utf-8"),
        (f"Modèle\n\n{HEADER}# a comment\n{ROWS},,,,\n", "cp1252"),
        (
            '"'
            + HEADER.replace(",", '","').replace("\n", '"\n')
            + "".join(f'"{n}",{row}\n' for n, row in enumerate(ROWS.split(), 1)),
            "utf-8",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*taken for the row's number")
def test_as_people_save_it(load, text, encoding):
    assert mdpbuild.solve(load(text, encoding), 2).value() == VALUE


def test_from_pandas_with_its_index_and_floats(tmp_path):
    rows = [(5.0, 0, 2.0, 0.5, 4), (5.0, 0, 5, 0.5, 0), (2, 0.5, -1, 1, 6)]
    pd.DataFrame(rows, columns=HEADER.strip().split(",")).to_csv(path := tmp_path / "m.csv")
    mdp = mdpbuild.load(path)
    assert (list(mdp.states), mdp.actions) == ([-1, 2, 5], (0, 0.5, "stay"))
    assert mdpbuild.solve(mdp, math.inf).value() == approx(10)


@pytest.mark.parametrize("seed", range(30))
def test_rows_come_in_any_order_and_repeats_add_up(load, seed):
    table = random_table(seed)
    rows = [
        f"{state},{action},{after},{chance},{cost}\n"
        for state, actions in table.items()
        for action, outcomes in actions.items()
        for chance, after, cost in outcomes
    ]
    random.Random(seed).shuffle(rows)
    solution = mdpbuild.solve(load(HEADER + "".join(rows)), 3, "exact")
    assert solution.value() == solution.value(int(rows[0][0]))
    assert [*map(solution.value, table)] == table_values(table, 3)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.25,3", "0.2,3", "line 2: state new, action run: .* sum to 0.95"),
        ("0.25,3", "-0.25,3", "line 3: the probability must be from 0 to 1"),
        ("0.25,3", "0.25,x", "line 3: the cost"),
        ("0.25,3", "0.25,", "line 3: the cost"),
        ("0.25,3", "0.25,inf", "line 3: the cost"),
        ("0.25,3", "nan,3", "line 3: the probability"),
        ("0.25,3", "0,25,3", "line 3: the header has 5 cells"),
        ("0.25,3", "0.25", "line 3: the header has 5 cells"),
        ("0.25,3", '0.25,"1,200"', "line 3: 1,200 can be read in two ways"),
        ("0.25,3", '"0,25",1.200', "line 3: 1.200 can be read in two ways"),
        ("dead", "", "line 4: a cell for the state is empty"),
        ("mend", "", "line 5: a cell for the action is empty"),
        ("dead", "usé", "line 4: .* Save the file as UTF-8"),
        ("worn,mend", "#worn,mend", "line 5: if this row is a comment"),
        (",cost", ",price", "cost or reward"),
        ("next_state", "value", "--candidate"),
        ("state,action", "state,from,action", "both the state"),
        (ROWS, "", "no rows"),
    ],
)
def test_refusals(load, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load((HEADER + ROWS).replace(old, new), "cp1252")


def test_three_decimals_after_the_tables_own_mark(load):
    text = HEADER.replace(",", ";") + "é;a;e\u0301;0,5;1,200\né;a;end;0,5;1.000,8\n"
    assert mdpbuild.solve(load(text), 2).value() == approx(1.5 * 501)


def test_costs_and_rewards_together(load):
    text = "state,action,next_state,probability,cost,reward\n0,a,0,1,2,3\n"
    with pytest.raises(InputError, match="--rewards"):
        load(text)
    assert load(text, rewards="reward").maximize


def test_what_may_be_a_slip_is_named(load):
    with pytest.raises(InputError, match=r"'New' .* has no rows.*'new'"):
        load(HEADER + ROWS.replace("mend,new", "mend,New"))
    with pytest.warns(InputWarning, match="ignored: remark"):
        load(HEADER.replace("\n", ",remark\n") + ROWS)


def test_a_table_past_the_limit_is_refused_from_its_first_rows(load):
    rows = "".join(f"{n},a,{n},1,1\n" for n in range(10**5, 2 * 10**5))
    with mdpbuild.use_limits(max_memory=0.005), pytest.raises(LimitError, match="--max-memory"):
        load(HEADER + rows[:200_000] + "x" * 50 + "\n" + rows)


@pytest.mark.parametrize(
    "source",
    [
        "admission.py:make --within n=0:12",
        "age.py:make --within age=1:9",
        "arm.py:make --within age=1:9",
        "budget.py:make --within age=1:9",
        "forest.py:model",
        "inventory.py:model",
        "jobs.py:make --set jobs=4",
        "machine.py:make",
        "perishable.py:make --set life=2",
        "robot.py:model",
        "scenario.toml",
        "seats.py:make --set stages=5",
        "speeds.py:make --within n=0:9",
        "stock.py:make",
        "markov_agent.py:model",
        "offloading_variant.py:make",
    ],
)
@pytest.mark.slow
def test_the_examples_go_round(run, tmp_path, source):
    for name in "m.csv", "m.npz":
        assert run(f"mdpbuild export {EXAMPLES}/{source} {name}").status == 0
    assert compare(tmp_path / "m.npz", tmp_path / "m.csv")
    whole, table = (mdpbuild.load(tmp_path / name) for name in ("m.npz", "m.csv"))
    assert {*table.states} == {*whole.states}
    assert table.states[table.starts[0]] == whole.states[whole.starts[0]]


def test_the_export_says_what_it_loses(tmp_path):
    table = {0: {"a": [(1, 1, 1)]}, 1: {"a": [(1, 0, 2)]}}
    with warnings.catch_warnings(action="error"):
        mdpbuild.export(
            mdpbuild.build(mdpbuild.Model.from_functions(0, table.get, lambda s, a: table[s][a])),
            tmp_path / "m.csv",
        )
    mdp = built(table, discount=0.5, terminal=lambda s: s, labels={"odd": bool}, variables=["n"])
    with pytest.warns(InputWarning, match="discount of 0.5, the terminal .* labels, the names"):
        mdpbuild.export(mdp, tmp_path / "m.csv")


def test_names_stay_text(tmp_path):
    names = ["=1+2", "+a", "-b", "@c", 'a,"b"', "#1", "é\nß", "007", "state", (("x", 1), 2), ()]
    table = {name: {name: [(1, names[at - 1], at)]} for at, name in enumerate(names)}
    export_quietly(built(table), path := tmp_path / "m.csv")
    with open(path, encoding="utf-8", newline="") as stream:
        assert not [cell for row in csv.reader(stream) for cell in row if cell[0] in "=+-@"]
    again = mdpbuild.load(path)
    assert list(again.states) == list(again.actions) == names


@pytest.mark.parametrize("names", [[1, "1"], ["a", " a"], ["", "a"], ["# a", "a"]])
def test_names_that_cannot_be_told_apart_are_refused(tmp_path, names):
    mdp = built({name: {"a": [(1, name, 1)]} for name in names})
    with pytest.raises(InputError, match="Rename it"):
        mdpbuild.export(mdp, tmp_path / "m.csv")
    assert not [*tmp_path.iterdir()]


def test_regress_keeps_a_direction_that_was_given_and_names_one_that_changed(run, tmp_path):
    (tmp_path / "m.csv").write_text(HEADER + ROWS)
    assert run("mdpvalidate record m.csv g.json --horizon 3 --maximize").status == 0
    assert run("mdpvalidate regress g.json --model m.csv").status == 0
    assert run("mdpvalidate record m.csv g.json --horizon 3").status == 0
    (tmp_path / "m.csv").write_text(HEADER.replace("cost", "reward") + ROWS)
    assert "The direction has changed" in run("mdpvalidate regress g.json --model m.csv").out
