"""Policies from tables, as programs and people save them."""

import math

import pytest
from pytest import approx

from both_ways import assert_read_the_same
from mdpbuild import InputError, InputWarning, Model, evaluate
from places import EXAMPLES

STOCK = f"{EXAMPLES / 'stock.py'}:make"
CLEAN = "wear,shift,action\n0,0,run\n1,1,run\n2,0,mend\n0,1,run\n1,0,mend\n"


def machine():
    """`CLEAN` takes five stages at the costs 0, 1, 5, 0 and 5."""

    def outcomes(state, action):
        wear, shift = state
        return (
            [(1, (0, 1 - shift), 5)]
            if action == "mend"
            else [(1, (min(wear + 1, 3), 1 - shift), wear)]
        )

    options = {"variables": ["wear", "shift"], "horizon": 5}
    return Model.from_functions((0, 0), lambda state: ["run", "mend"], outcomes, **options)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN.replace(",", ";").replace("\n", ";\r\n"), "utf-8-sig"),
        (CLEAN.replace(",", "\t").upper(), "utf-16"),
        ("# " + CLEAN.replace(",", "  ").replace("1 ", "1.0e+00 "), "ascii"),
        ("Ma règle\n\n" + CLEAN.replace("0,1,", "\n# night\n0,1,") + CLEAN + ",,\n", "cp1252"),
        (
            ',state,policy\n0,"(0, 0)",run\n1,1 1,run\n2,[2 0],mend\n3,"0,1",run\n4,"1,0",mend',
            "ascii",
        ),
    ],
)
def test_a_table_however_it_was_saved(saved, text, encoding):
    assert evaluate(machine, saved(text, encoding)).value == 11
    assert_read_the_same(machine, saved(text, encoding))


def test_a_random_table_may_be_rounded(saved):
    rows = "".join(f"{x};{order};0,333\n" for x in range(-8, 9) for order in range(3))
    table = saved(f"x;action;probability\n{rows}")
    thirds = {x: dict.fromkeys(range(3), 1 / 3) for x in range(-8, 9)}
    assert evaluate(STOCK, table).value == approx(evaluate(STOCK, thirds).value, rel=1e-14)
    assert_read_the_same(STOCK, table)


@pytest.mark.slow
@pytest.mark.parametrize("source", [STOCK, f"{EXAMPLES / 'robot.py'}:model", "fig4"])
def test_what_solve_writes_is_optimal(run, source):
    run(f"mdpbuild solve {source} --horizon 3 --horizons 1:3 --table all.csv")
    done = run(f"mdpbuild evaluate {source} --horizon 3 --policy all.csv --json")
    assert (done.json["results"][0]["gap"], done.err) == (0, "")


def test_horizons(saved):
    rows = "x,horizon,action\n0,2,3\n1,1,0\n2,1,0\n3,1,0\n"
    assert evaluate(STOCK, saved(rows), horizon=2).value == 4 + 2 + 1.25
    assert_read_the_same(STOCK, saved(rows))
    with pytest.raises(InputError, match="reaches state 1 at horizon 1"):
        evaluate(STOCK, saved(rows.replace("1,1,0\n", "")), horizon=2)
    with pytest.raises(InputError, match="none for 2"):
        evaluate(STOCK, saved(rows.replace("0,2,3", "0,3,3")))


@pytest.mark.parametrize(
    ("named", "horizon", "lacking"),
    [([3], 3, 1), ([1], 3, 2), ([1, 2], 3, 3), ([3], 1, 1), ([1, 2], math.inf, math.inf)],
)
def test_rows_for_a_finite_horizon_hold_at_no_other(saved, named, horizon, lacking):
    rows = "".join(f"{x},{left},0\n" for x in range(-8, 1) for left in named)
    with pytest.raises(InputError, match=f"none for {lacking}, .* leave the column horizon out"):
        evaluate(STOCK, saved(f"x,horizon,action\n{rows}"), horizon=horizon)


def test_rows_for_an_infinite_horizon_are_stationary(saved):
    """Nothing is ordered, so on average 1, 2 and 3 units are owed, at a cost of 3 each."""
    rows = "".join(f"{x},inf,0\n" for x in range(-8, 1))
    assert evaluate(STOCK, saved(f"x,horizon,action\n{rows}")).value == 18


def test_states_that_the_model_lacks_are_counted(saved):
    with pytest.warns(InputWarning, match="1 row for states .* line 7"):
        evaluate(machine, saved(CLEAN + "9,0,run\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no line names the columns .* wear,shift,horizon,action"),
        ("PK\x03\x04\0", "not a text table"),
        (CLEAN.replace("shift", "day"), "line 1: the column shift is missing"),
        (CLEAN[:18], "a header, but no rows"),
        (CLEAN[:18] + "9,9,run", "no row gives an action"),
        (CLEAN.replace("2,0,mend", "2,0,sell"), r"line 4: for state \(2,0\) it gives sell"),
        (CLEAN.replace("2,0,mend", "2,0,"), r"reaches state \(2,0\)"),
        (CLEAN.replace("2,0,mend", "2.5,0,mend"), "line 4: each entry"),
        (CLEAN.replace("2,0,mend", "2,0,mend,x"), "line 4: the header has 3 cells"),
        (CLEAN.replace("2,0,mend", "two,0,mend"), "line 4: each entry"),
        (CLEAN + "2,0,run\n", "line 7: .* another answer in line 4"),
        ("wear,shift,action,prob\n0,0,run,0.5\n0,0,mend,0.4\n", r"\(0,0\) .* sum to 0.9"),
    ],
)
def test_bad_tables(saved, text, message):
    with pytest.raises(InputError, match=f"policy.csv: .*{message}"):
        evaluate(machine, saved(text))
