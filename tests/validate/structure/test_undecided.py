"""A claim passes only where it was decided."""

import math

import networkx as nx
import numpy as np
import pytest
from scipy.stats import betabinom

from classics import built
from mdpbuild import Model
from mdpvalidate import check_structure
from mdpvalidate.testing import structure_tests

WAGES = np.arange(10, 61)
OFFERS = betabinom(50, 200, 100).pmf(np.arange(51))


def job_search(benefit=25.0):
    """McCall's model. Those who have a job have one action, which no other state lists."""

    def actions(state):
        return ["work"] if state[1] else ["reject", "accept"]

    def outcomes(state, action):
        if action == "reject":
            return [(p, (int(wage), 0), benefit) for wage, p in zip(WAGES, OFFERS, strict=True)]
        return [(1, (state[0], 1), state[0])]

    return Model.from_functions(
        (10, 0), actions, outcomes, maximize=True, discount=0.99, variables=["wage", "employed"]
    )


def least_accepted_wage(benefit):
    waiting = 0
    for _ in range(3000):
        waiting = benefit + 0.99 * np.maximum(100 * WAGES, waiting) @ OFFERS
    return math.ceil(waiting / 100)


def test_only_the_actions_that_meet_need_an_order():
    claims = ["policy increasing in benefit", "policy decreasing in benefit"]
    claims += ["policy increasing in wage", "q supermodular in wage"]
    report = check_structure(job_search, claims, horizon=math.inf, vary={"benefit": [10, 20, 30]})
    assert [each.status for each in report.checks] == ["fail", "pass", "pass", "pass"]
    assert report.checks[0].counterexample.state == (least_accepted_wage(10), 0) == (47, 0)
    assert "reject < accept" in str(report)


@pytest.mark.parametrize(
    "claim", ["policy increasing in employed", "value convex in employed", "theorem1"]
)
def test_a_claim_that_cannot_be_tested_is_no_pass_beside_one_that_holds(claim):
    report = check_structure(job_search, ["value increasing in wage", claim], horizon=2)
    assert report.verdict == "inconclusive"
    assert report.reason.startswith(f"{claim} could not be tested")


def test_numbers_keep_their_order_beside_an_action_of_text():
    table = {n: {a: [(1, 9, abs(a - n))] for a in (2, 1, 0)} for n in range(3)}
    model = built({**table, 9: {"rest": [(1, 9, 1)]}}, horizon=1)
    assert check_structure(model, "policy increasing in state", {"state": (0, 2)}).passed
    assert check_structure(model, "policy increasing in state").verdict == "inconclusive"


def test_a_claim_that_cannot_be_tested_at_one_point():
    def make(is_ordered=1):
        def actions(n):
            return ["a", "b"] if is_ordered or n else ["a", "c"]

        return Model.from_functions(
            0, actions, lambda n, a: [(1, 1 - n, int(a == "a"))], variables=["n"], horizon=1
        )

    options = {"vary": {"is_ordered": [1, 0]}}
    report = check_structure(make, "policy increasing in n", **options)
    assert report.verdict == "inconclusive"
    assert [point["status"] for point in report.checks[0].points] == ["pass", "inconclusive"]
    with pytest.raises(pytest.fail.Exception, match="ambiguous"):
        structure_tests(make, "policy increasing in n", **options)("policy increasing in n")


def test_a_near_tie_is_left_to_fractions():
    table = {
        0: {0: [(1, 1, 10**10 + 1)], 1: [(1, 1, 10**10)]},
        1: {0: [(1, 0, 1)], 1: [(1, 0, 2)]},
    }
    model = built(table, horizon=1)
    assert "--reference exact" in check_structure(model, "policy increasing in state").reason
    exactly = check_structure(model, "policy increasing in state", reference="exact")
    assert exactly.verdict == "failed"


def times_to_go(times):
    """A state with an infinite time never reaches the goal."""
    table = {
        n: {"go": [(1, n, 1) if time == math.inf else (1, "home", time)]}
        for n, time in enumerate(times)
    }
    return built(
        {**table, "home": {"go": [(1, "home", 0)]}}, labels={"home": lambda s: s == "home"}
    )


@pytest.mark.parametrize(
    ("times", "shape", "verdict"),
    [
        ([1, 2, math.inf, math.inf], "increasing", "passed"),
        ([1, math.inf, 2], "increasing", "failed"),
        ([2, 1, math.inf], "decreasing", "failed"),
        ([math.inf, 2, 1, 2, math.inf], "convex", "passed"),
        ([2, 1, math.inf, math.inf, 9], "convex", "inconclusive"),
        ([2, 1, math.inf, 9], "3-convex", "inconclusive"),
        ([1, 3, 4, math.inf], "concave", "inconclusive"),
    ],
)
def test_infinite_values(times, shape, verdict):
    report = check_structure(times_to_go(times), f"value {shape} in state", goal="home")
    assert report.verdict == verdict


def test_relative_values_that_are_not_unique_decide_no_claim_about_values():
    """Each state stays where it is, so any numbers are relative values."""
    table = {n: {0: [(1, n, 1)], 1: [(1, n, 2)]} for n in range(3)}
    claims = ["value increasing in state", "policy increasing in state"]
    report = check_structure(built(table, horizon=math.inf), claims)
    assert [each.status for each in report.checks] == ["inconclusive", "pass"]
    assert "not unique" in report.reason


def test_a_misspelt_state_in_an_own_claim():
    table = {(n, mode): {"on": [(1, (n, mode), n)]} for n in range(3) for mode in ("up", "down")}
    model = built(table, horizon=1)

    def rises(at, state):
        return at.value(state) <= at.value((state[0] + 1, state[1]))

    def misspelt(at, state):
        return state[1] == "up" or at.value((state[0], "Up")) < 0

    assert check_structure(model, rises).passed
    assert "(0,Up)" in check_structure(model, misspelt).reason.replace(", ", ",")
    graph = nx.DiGraph([((0, "up"), (1, "up")), ((1, "up"), 2)])
    assert check_structure(model, lambda at, s, t: True, graph=graph).verdict == "inconclusive"
