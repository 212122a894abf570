"""Families: their parameters, named variables, counts and numbers as actions."""

import math
import pickle
from collections import namedtuple
from fractions import Fraction

import numpy as np
import pytest

import mdpbuild
from mdpbuild import InputError, Model
from mdpbuild.problems.parameters import Parameters, read_value, value_text
from model_samples import READABLE


@pytest.mark.parametrize(
    ("default", "text", "value"),
    [
        (1, "3", 3),
        (1, "0.5", 0.5),
        (1, "1/3", Fraction(1, 3)),
        (1, "inf", math.inf),
        (0.5, "2", 2.0),
        (Fraction(1, 2), "0.1", Fraction(1, 10)),
        (True, "No", False),
        ("a", "1,2", "1,2"),
        ((0.5, 0.5), "[1/4 0.5 0.25]", (0.25, 0.5, 0.25)),
        ((1, "a"), "2,b", (2, "b")),
        (((1, 2),), "(1,2),(3,4)", ((1, 2), (3, 4))),
        ([1], "7", [7]),
        (None, "4", 4),
        (None, "none", None),
        (None, "fast", "fast"),
        (np.int64(2), "5", 5),
    ],
)
def test_a_value_is_read_by_the_kind_of_its_default(default, text, value):
    for spelling in (text, value_text(value)):
        assert repr(read_value(spelling, default, "x")) == repr(value)


@pytest.mark.parametrize(("default", "text"), [(1, "many"), (True, "2"), ((1,), "1,x"), (len, "1")])
def test_a_value_of_another_kind_is_refused(default, text):
    with pytest.raises(InputError, match="size"):
        read_value(text, default, "size")


def test_parameters_are_hashable_and_frozen():
    one, same, other = (Parameters({"a": np.arange(n), "b": [1]}) for n in (2, 2, 3))
    assert len({one, same, other, pickle.loads(pickle.dumps(one))}) == 2
    with pytest.raises(AttributeError):
        one.b = 2


def test_named_counts_and_real_actions():
    def outcomes(level, share):
        return [(0.5, level, {"energy": share, "late": level}), (0.5, 1 - level, 1)]

    shares = [0.75, Fraction(1, 3), 1]
    model = Model.from_functions(1, lambda s: shares, outcomes, weights={"energy": 6, "late": 10})
    mdp = mdpbuild.build(model)
    solution = mdpbuild.solve(mdp, 1, "exact")
    assert mdp.actions == (Fraction(1, 3), 0.75, 1) and solution.value() == Fraction(13, 2)
    assert solution.q() == {Fraction(1, 3): 6.5, 0.75: 7.75, 1: 8.5}
    with pytest.raises(InputError, match="'energy' is missing from the model's weights"):
        mdpbuild.build(Model.from_functions(1, lambda s: shares, outcomes))


@pytest.mark.parametrize("suffix", READABLE)
@pytest.mark.parametrize(
    ("start", "variables", "names"),
    [
        (0, ["level"], ("level",)),
        ((0, "a"), ["n", "kind"], ("n", "kind")),
        (namedtuple("S", "n m")(0, 1), [], ("n", "m")),
    ],
)
def test_variables_and_real_actions_come_back_from_files(tmp_path, suffix, start, variables, names):
    actions = [0.5, Fraction(1, 3), (1.5, "x")]
    model = Model.from_functions(
        start, lambda s: actions, lambda s, a: [(1, s, 1)], variables=variables
    )
    mdp = mdpbuild.build(model)
    mdpbuild.export(mdp, tmp_path / f"m{suffix}")
    back = mdpbuild.load(tmp_path / f"m{suffix}")
    assert (back.states.variables, list(back.states), back.actions) == (names, [start], mdp.actions)


def test_variables_must_fit_the_state():
    with pytest.raises(InputError, match="2 names for 1 state entries"):
        mdpbuild.build(Model.from_functions(0, list, list, variables=["a", "b"]))
