"""Published optima, and the best parameters of published heuristics."""

import pytest
from pytest import approx

import heuristics
import mdpbuild
from places import EXAMPLES

LOST_SALES = f"{EXAMPLES}/lost_sales.py"
NEAR_THE_START = {"x": (-6, 14)}


@pytest.mark.slow
def test_the_capped_dual_index():
    tune = {"fast_level": "2:6", "slow_level": "6:12", "cap": "1:4"}
    best = mdpbuild.evaluate(
        heuristics.dual_sourcing, heuristics.capped_dual_index, tune=tune, within=NEAR_THE_START
    )
    assert best.tuned == {"fast_level": 4, "slow_level": 9, "cap": 3}
    assert best.average == approx(23.120879121, abs=1e-9)
    assert best.average - best.gap == approx(23.0714286, abs=1e-7)
    assert best.relative_gap == approx(23.120879121 / 23.0714286 - 1, rel=1e-5)
    assert best.tuning.combinations == 140
    assert best.tuning.at_end == ()


@pytest.mark.slow
def test_dual_sourcing_at_a_lower_backlog_cost():
    rows = mdpbuild.sweep(
        heuristics.dual_sourcing,
        {"premium": [5, 10, 20]},
        parameters={"backlog": 95},
        within=NEAR_THE_START,
    )
    assert [row["average"] for row in rows] == approx([16.77, 19.73, 22.82], abs=0.005)


def test_the_best_base_stocks_with_lost_sales():
    policies = [f"Base stock={LOST_SALES}:base_stock"]
    vary = {"penalty": [4, 9, 19]}
    rows = mdpbuild.sweep(f"{LOST_SALES}:make", vary, policies, tune={"level": "14:23"})
    optima = [4.395295135, 6.093642387, 7.664416428]
    costs = [4.638644112, 6.316261155, 7.842174216]
    assert [row["level"] for row in rows] == [16, 19, 21]
    assert [row["average"] for row in rows] == approx(costs, abs=1e-9)
    shares = [cost / optimum - 1 for cost, optimum in zip(costs, optima, strict=True)]
    assert [row["relative_gap"] for row in rows] == approx(shares, abs=1e-9)
    assert {(row["policy"], row["at_end"], row["unstable"]) for row in rows} == {
        ("Base stock", None, 0)
    }


def test_organ_acceptance():
    best = mdpbuild.evaluate(heuristics.organ, reach="dead")
    assert best.value == approx(72.3690002458, abs=1e-10)
    assert best.reach.probability == approx(0.0551086985, abs=1e-10)
    assert best.reach.time is None


def test_howards_car():
    solution = mdpbuild.solve(heuristics.car)
    assert solution.average() == approx(150.9458, abs=1e-4)
    for age in solution.states:
        assert solution.action(age) == ("keep" if 3 <= age <= 25 else 12)
    tune = {"buy": range(10, 15), "oldest": range(23, 28)}
    best = mdpbuild.evaluate(heuristics.car, heuristics.trade, tune=tune)
    assert best.tuned == {"buy": 12, "oldest": 25}
    assert (best.gap, best.relative_gap) == (0, 0)
