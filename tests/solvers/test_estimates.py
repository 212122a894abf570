"""Figures without bounds, for boxes that are only compared."""

import math

import numpy as np
import pytest

import mdpbuild
from mdpbuild.solvers.long_run.optimum import from_earlier_policies
from mdpbuild.solvers.stream import rough_stage


def queue(arrival):
    """M/M/1 with service rate 1, room for 80, and a slower server that is never worth taking."""

    def rates(length, service):
        return [(arrival, min(length + 1, 80), 0), (service, max(length - 1, 0), 0)]

    model = mdpbuild.Model.from_rates(0, lambda n: [0.9, 1], rates, lambda n, service: n)
    return mdpbuild.build(model)


@pytest.mark.parametrize("arrival", [0.2, 0.5])
def test_an_estimate_has_the_figures_and_claims_no_accuracy(arrival):
    memory = {}
    with from_earlier_policies(memory):
        rough_stage(queue(0.4))
    assert len(memory) == 1
    mdp = queue(arrival)
    with from_earlier_policies(memory):
        estimate = rough_stage(mdp)
    assert estimate.average(0) == pytest.approx(arrival / (1 - arrival), rel=1e-10)
    assert estimate.answers[mdp.index(3)] == pytest.approx(6 / (1 - arrival), rel=1e-10)
    assert estimate.optimal_actions(mdp.index(3)) == [1]
    assert estimate.bounds(0) == (-math.inf, math.inf)


def swapping(costs, discount):
    def outcomes(state, action):
        return [(0.5, 0, costs[state]), (0.5, 1, costs[state])]

    options = {"discount": discount, "horizon": math.inf}
    return mdpbuild.build(mdpbuild.Model.from_functions(0, lambda s: ["go"], outcomes, **options))


def test_an_estimate_under_a_discount():
    assert rough_stage(swapping([1, 3], 0.5)).values == pytest.approx([3, 5])


def test_an_average_of_zero_is_left_to_the_certified_solver():
    stage = rough_stage(swapping([1, -1], 1))
    assert stage.values == pytest.approx([1, -1])
    assert np.isfinite(stage.bounds(0)).all()
