"""`check --sample` on values that pass each step of the equation, and yet are wrong."""

import math

import numpy as np
import pytest

from mdpbuild import Model
from mdpvalidate import check
from reports import example

pytestmark = pytest.mark.slow

IDLE = (0,) * 5
"""Further variables that never change. With so many, no truncation is tried."""

both_ways = pytest.mark.parametrize("padding", [(), IDLE], ids=["truncated", "by growth"])


def queue(padding, arrivals, discount_rate=0):
    """M/M/1 with a service rate of 1, in which each customer costs 1 for each unit of time."""

    def rates(state, action):
        n = state[0]
        return [(arrivals, (n + 1, *padding), 0), (min(n, 1), (n - 1, *padding), 0)]

    return Model.from_rates(
        (0, *padding), lambda s: ["serve"], rates, lambda s, a: s[0], discount_rate=discount_rate
    )


def walk(padding, up, cost=1, **options):
    """A random walk from 3, which ends at 0."""

    def outcomes(state, action):
        return [(up, (state[0] + 1, *padding), cost), (1 - up, (state[0] - 1, *padding), cost)]

    return Model.from_functions(
        (3, *padding), lambda s: ["go"], outcomes, absorbing=lambda s: s[0] == 0, **options
    )


def verdict(model, answer, horizon=math.inf, **options):
    return check(
        model, lambda p, state, t: answer(state[0]), horizon=horizon, sample=40, **options
    ).verdict


def no_pass(padding):
    return "inconclusive" if padding else "failed"


def poisson_solution(arrivals, excess):
    """The solution of the queue's equation whose average is too high by `excess`."""
    idle = 1 - arrivals

    def answer(n):
        spurious = excess * ((arrivals**-n - 1) / idle - n) / idle
        return n * (n + 1) / 2 / idle + spurious, "serve", arrivals / idle + excess

    return answer


@both_ways
@pytest.mark.parametrize(("arrivals", "excess"), [(0.8, 1e-12), (0.98, -5)])
def test_a_wrong_average(padding, arrivals, excess):
    model = queue(padding, arrivals)
    assert verdict(model, poisson_solution(arrivals, 0)) == "passed"
    assert verdict(model, poisson_solution(arrivals, excess)) == no_pass(padding)


def test_the_formula_of_a_queue_under_overload():
    assert verdict(queue(IDLE, 1.25), poisson_solution(1.25, 0)) == "inconclusive"


@both_ways
def test_a_box_does_not_hide_the_growth(padding):
    model = queue(padding, 0.9)
    box = {"x1": (0, 8)}
    assert verdict(model, poisson_solution(0.9, 0), within=box) == "passed"
    assert verdict(model, poisson_solution(0.9, 1), within=box) == no_pass(padding)


@both_ways
def test_the_wrong_root_under_a_discount(padding):
    def by_root(z):
        return lambda n: 100 * n - 1000 + 100 * z ** (n + 1) / (1 - z)

    small, large = sorted(np.roots([0.9, -1.91, 1]).tolist())
    model = queue(padding, 0.9, discount_rate=0.01)
    assert verdict(model, by_root(small)) == "passed"
    assert verdict(model, by_root(large)) == no_pass(padding)


@both_ways
def test_a_wrong_constant_in_a_time_to_go(padding):
    model = walk(padding, 0.45)
    assert verdict(model, lambda n: 10 * n) == "passed"
    assert verdict(model, lambda n: 10 * n + 5 * ((11 / 9) ** n - 1)) == no_pass(padding)


def test_the_ruin_of_a_gambler_who_is_likely_to_win():
    model = walk(IDLE, 0.75, cost=0, terminal=lambda s: float(s[0] == 0), maximize=True)
    assert verdict(model, lambda n: 3.0**-n) == "passed"
    report = check(model, lambda p, s, t: 1, horizon=math.inf, sample=1)
    assert "reached no end state" in report.reason


def test_a_geometric_series_that_diverges():
    def growing(discount):
        return Model.from_functions(
            (1, *IDLE),
            lambda s: ["keep"],
            lambda s, a: [(1, (s[0] + 1, *IDLE), 1.1 ** s[0])],
            discount=discount,
        )

    assert verdict(growing(0.8), lambda n: 1.1**n / (1 - 0.88)) == "passed"
    assert verdict(growing(0.95), lambda n: 1.1**n / (1 - 1.045)) == "inconclusive"


def rent(is_small, discount=1, end=0):
    """Each stage costs 1, or 1.05 by the wrong action, and ends the run with the chance `end`."""

    def outcomes(state, action):
        cost = 1.05 if action == "wrong" else 1
        following = ((state[0] + 1) % 3 if is_small else state[0] + 1, *IDLE)
        return [(1 - end, following, cost), (end, (-1, *IDLE), cost)]

    return Model.from_functions(
        (0, *IDLE),
        lambda s: ["right", "wrong"],
        outcomes,
        discount=discount,
        absorbing=lambda s: s[0] < 0,
    )


@pytest.mark.parametrize("is_small", [True, False])
@pytest.mark.parametrize(("by", "stages"), [("discount", 2**27), ("end", 2**10)])
def test_residuals_add_up_over_an_infinite_horizon(is_small, stages, by):
    model = rent(is_small, **{by: 1 - 1 / stages if by == "discount" else 1 / stages})
    shifted = stages * (1 + 5e-10 * stages)
    assert verdict(model, lambda n: stages if n >= 0 else 0) == "passed"
    assert verdict(model, lambda n: shifted if n >= 0 else 0) == no_pass(not is_small)


@pytest.mark.parametrize("is_small", [True, False])
def test_the_losses_of_an_action_add_up(is_small):
    model = rent(is_small, discount=1 - 2**-27)
    assert verdict(model, lambda n: (2**27, "right")) == "passed"
    assert verdict(model, lambda n: (2**27, "wrong")) == no_pass(not is_small)


@pytest.mark.parametrize("is_small", [True, False])
def test_residuals_add_up_over_a_long_horizon(is_small):
    def drifting(drift):
        return lambda p, state, t: t * (1 + drift * t)

    assert check(rent(is_small), drifting(0), horizon=2000, sample=4).passed
    report = check(rent(is_small), drifting(2e-10), horizon=2000, sample=4)
    assert report.verdict == no_pass(not is_small)
    if is_small:
        found = example(report, "solution")
        assert found.expected == pytest.approx(found.horizon, rel=1e-12)
    else:
        assert "add up to" in report.reason
