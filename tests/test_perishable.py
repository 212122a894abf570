"""The perishable stock of De Moor, Gijsbrechts and Boute (2022)."""

import runpy

import pytest
from pytest import approx

import mdpbuild
from places import EXAMPLES

make = runpy.run_path(str(EXAMPLES / "perishable.py"))["make"]


@pytest.mark.parametrize("solver", ["toolbox", "native"])
def test_the_published_orders(solver):
    solution = mdpbuild.solve(mdpbuild.build(make(life=2)), solver=solver)
    for older in range(11):
        assert [solution.action((newest, older)) for newest in range(6)] == [3, 3, 3, 2, 1, 0]
    assert solution.value() == approx(1603.5974267624, rel=1e-11)


@pytest.mark.slow
def test_a_life_of_four_periods():
    mdp = mdpbuild.build(make(life=4))
    assert len(mdp.states) == 11**4
    assert mdpbuild.solve(mdp, solver="native").value() == approx(1512.8552769289, rel=1e-11)


def test_it_runs_as_a_script(capsys):
    runpy.run_path(str(EXAMPLES / "perishable.py"), run_name="__main__")
    assert (
        "cost 1603.5974\norders for 0 to 5 of the newest: [3, 3, 3, 2, 1, 0]"
        in capsys.readouterr().out
    )
