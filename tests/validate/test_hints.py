"""What a failing candidate is told: a tolerance that would do, or how to give its actions."""

import math

import numpy as np
import pytest

import worn
from mdpbuild import Model
from mdpvalidate import check
from reports import by_name, failed


def spoiled(change, **options):
    return check(worn.make, lambda p, t: change(worn.solve(p, t)[0]), horizon=4, **options)


@pytest.mark.parametrize("size", [1e-6, 0.01])
def test_no_tolerance_is_offered_for_errors_that_begin_somewhere(size, undiagnosed):
    report = spoiled(lambda values: values * (1 + size * (np.arange(10) >= 7)))
    assert ">= 7" in by_name(report)["values"].where
    assert report.passes_at_rtol is None
    assert "--rtol" not in str(report)


@pytest.mark.parametrize(("size", "rtol"), [(2.5e-7, 3e-7), (8.5e-4, 9e-4), (2e-3, None)])
def test_a_tolerance_is_offered_for_small_errors_all_over(size, rtol, undiagnosed):
    def noisy(values):
        return (values + 1e-3 * size) * (1 + size * (-1) ** np.arange(10))

    report = spoiled(noisy, atol=2e-3 * size)
    assert failed(report) == {"values"}
    assert report.passes_at_rtol == rtol


def test_a_named_lack_of_precision_is_offered_a_large_tolerance():
    def early(p, horizon):
        return worn.solve(p, 35)

    report = check(worn.make, early, horizon=math.inf)
    assert "stopped before convergence" in report.diagnosis
    assert report.passes_at_rtol > 1e-3


def choosing(actions):
    def outcomes(state, action):
        return [(1, 1 - state, 0.5 + (actions.index(action) + state) % 3)]

    return Model.from_functions(0, lambda state: actions, outcomes, horizon=3)


@pytest.mark.parametrize("actions", [[0, 1, 2], [0.25, 0.5, 4], [(0, 1), (1, 0), (2, 2)]])
def test_wrong_actions_that_are_read_as_values(actions):
    report = check(choosing(actions), lambda p, state, horizon: actions[1 + state])
    assert report.verdict == "failed"
    assert "return (None, action)" in str(report)
    assert "in the amounts" not in str(report)


def test_wrong_values_of_which_only_the_first_are_actions(undiagnosed):
    report = check(choosing([0, 1, 2]), lambda p, state, horizon: horizon + state)
    assert "(None, action)" not in str(report)
    assert "fault in the costs or rewards" in str(report)


@pytest.mark.parametrize("unit", [1e-18, 1, 1e12])
def test_a_bound_is_held_in_any_unit(unit, undiagnosed):
    def outcomes(state, action):
        return [(1, 0, {"fuel": unit * action, "time": 2 - action})]

    def burning(share):
        mix = {0: 1 - share, 1: share}
        limit = f"fuel <= {unit / 2}"
        return check(model, lambda p, s, t: (None, mix), subject_to=[limit], horizon=math.inf)

    model = Model.from_functions(0, lambda s: [0, 1], outcomes, weights={"time": 1, "fuel": 0})
    assert burning(0.5)
    assert failed(burning(0.6)) == {"feasible"}
