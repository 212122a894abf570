"""The second tests of constrained optima and of indices refuse wrong answers."""

import math
import sys
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

import mdpbuild
import papers
from mdpbuild import LimitError, Model
from mdpbuild.policies.rules import Plan, Rule
from mdpbuild.pricing.arm import Arm, Changeover
from mdpbuild.pricing.confirming import confirm
from mdpbuild.pricing.constraints import Constraint
from mdpbuild.pricing.evaluating import Evaluator
from mdpbuild.pricing.figures import cost_of
from mdpbuild.pricing.master import cheapest_mix
from mdpbuild.pricing.mixing import require_dual_bound
from mdpvalidate import check
from places import EXAMPLES


@pytest.mark.parametrize("solver", ["native", "toolbox"])
@pytest.mark.parametrize(
    ("horizon", "discount", "steps"), [(3, 1, 3), (math.inf, 0.5, 2), (math.inf, 1, 1)]
)
def test_a_feasible_policy_that_is_not_optimal_misses_the_dual_bound(
    solver, horizon, discount, steps
):
    """With one unit of fuel a step, the middle action is best, at any price from 1 to 3."""

    def outcomes(state, action):
        return [(1, state, {"amount": [5, 2, 1, 2.00001][action], "fuel": [0, 1, 2, 1][action]})]

    model = Model.from_functions(0, lambda s: range(4), outcomes, weights={"fuel": 0})
    mdp = replace(mdpbuild.build(model), horizon=horizon, discount=discount)

    def require(action, price):
        plan = Plan(mdp, (Rule(np.array([action])),))
        limits = [Constraint("fuel", 1, steps)]
        require_dual_bound(plan, cost_of(plan, 0), 0, limits, np.array([price]), solver)

    require(1, 2.0)
    for action, price in (3, 2.0), (0, 2.0), (1, 0.5):
        with pytest.raises(LimitError, match="dual bound"):
            require(action, price)


def test_the_master_program_agrees_with_highs():
    are_feasible = set()
    for seed in range(60):
        draw = np.random.default_rng(seed)
        excess = draw.integers(-3, 4, (draw.integers(1, 8), draw.integers(1, 4))).astype(float)
        costs = draw.integers(0, 5, len(excess)).astype(float)
        ones = np.ones(excess.shape[1])
        right = linprog(costs, excess.T, 0 * ones, [np.ones(len(costs))], [1])
        found = cheapest_mix(costs, excess, ones)
        assert (found.shortfall == 0) == right.success
        are_feasible.add(right.success)
        if right.success:
            assert found.shares @ costs == approx(right.fun)
            assert (costs + excess @ found.prices).min() == approx(right.fun)
    assert are_feasible == {True, False}


@pytest.fixture(params=[0.5, 1])
def rested(request):
    """An arm that earns 6 once and then 1 for ever, at the charges between these two indices."""
    model = papers.arm([np.eye(2), [[0, 1], [0, 1]]], [[0, 0], [6, 1]], request.param)
    arm = Arm(mdpbuild.build(model), 1)
    return arm, Evaluator(arm).evaluate(np.array([True, False]))


def test_an_index_is_confirmed_only_where_the_actions_tie(rested):
    confirm(*rested, [Changeover(1), Changeover(6)], tied=[0])
    with pytest.raises(LimitError, match="do not tie"):
        confirm(*rested, [Changeover(1), Changeover(5.9999)], tied=[0])


@pytest.mark.parametrize("ends", [(0.9999, 6), (1, 6.0001), (-math.inf, 6), (1, math.inf)])
def test_a_missed_changeover_is_refused(rested, ends):
    with pytest.raises(LimitError, match="not optimal"):
        confirm(*rested, [*map(Changeover, ends)])


def test_wrong_values_are_refused(rested):
    arm, found = rested
    found.series[-1].values[1] += 1e-6
    with pytest.raises(LimitError, match="do not solve"):
        confirm(arm, found, [Changeover(2)])


def test_actions_that_tie_without_changing_places_are_refused():
    """From state 0, being active now saves being active twice as much at half the weight."""
    passive = np.eye(3)[[1, 1, 2]]
    active = np.eye(3)[[2, 1, 2]]
    model = papers.arm([passive, active], [[0, 0, 5], [0, 5, 0]], 0.5)
    arm = Arm(mdpbuild.build(model), 1)
    found = Evaluator(arm).evaluate(np.array([True, True, False]))
    with pytest.raises(LimitError, match="do not change places"):
        confirm(arm, found, [Changeover(0)], tied=[0])


@pytest.mark.parametrize(("last", "verdict"), [(1, "passed"), (2, "inconclusive"), (3, "passed")])
def test_a_command_gives_the_start_or_every_index(tmp_path, last, verdict):
    rows = ["age,index", "1,1.000000", "2,2.600000", "3,4.800000"][: last + 1]
    script = tmp_path / "indices.py"
    script.write_text(f"print(*{rows!r}, sep='\\n')")
    command = f'"{sys.executable}" "{script}"'
    report = check(f"{EXAMPLES}/arm.py:make", run=command, index="send", within={"age": (1, 3)})
    assert report.verdict == verdict
