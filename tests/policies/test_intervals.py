"""A simulation's interval holds the value where amounts grow, come late or are rare."""

import math

import pytest
from pytest import approx

from mdpbuild import InputError, Model, evaluate


def counter(amount, discount=0.9, horizon=math.inf, **options):
    """The state counts the stages, and stage n costs `amount(n)`."""

    def outcomes(n, action):
        return [(1, min(n + 1, horizon), amount(n))]

    return Model.from_functions(
        0, lambda n: ["go"], outcomes, discount=discount, horizon=horizon, **options
    )


def simulated(model, build=False, runs=3, **options):
    return evaluate(model, "always:go", simulate=runs, build=build, **options).simulation


def assert_holds(found, value):
    rounding = 1e-13 * value
    assert found.low - rounding <= value <= found.high + rounding
    assert found.high - found.low < 1e-5 * value


@pytest.mark.parametrize("growth", [0.5, 1, 1.02, 1.05, 1.07, 1.09, 1.1])
def test_a_geometric_series(growth):
    assert_holds(simulated(counter(lambda n: growth**n)), 1 / (1 - 0.9 * growth))


@pytest.mark.parametrize("growth", [1.11, 1 / 0.9, 1.15])
def test_a_series_that_fades_too_slowly_is_refused(growth):
    with pytest.raises(InputError, match="grown too much"):
        simulated(counter(lambda n: growth**n))


@pytest.mark.parametrize("build", [False, True])
@pytest.mark.parametrize(
    ("amount", "terminal"),
    [
        (lambda n: 1.09**n, lambda n: 0),
        (lambda n: n**6, lambda n: 0),
        (lambda n: 1e20 * (n == 400), lambda n: 0),
        (lambda n: 1, lambda n: 1.111**n),
    ],
)
def test_a_long_finite_horizon(build, amount, terminal):
    value = math.fsum(0.9**n * amount(n) for n in range(1100)) + 0.9**1100 * terminal(1100)
    assert_holds(simulated(counter(amount, horizon=1100, terminal=terminal), build), value)


@pytest.mark.parametrize("build", [False, True])
def test_a_count_may_grow_too(build):
    model = counter(lambda n: {"amount": 1, "load": 1.08**n}, horizon=1100, weights={"load": 0})
    assert simulated(model, build).counters["load"] == approx(1 / (1 - 0.9 * 1.08), rel=1e-8)


def gamble():
    """One run in ten thousand wins."""

    def outcomes(state, action):
        return [(1e-4, "won", 1e6), (1 - 1e-4, "lost", 0)]

    return Model.from_functions(
        "start",
        lambda state: ["go"],
        outcomes,
        absorbing=lambda state: state != "start",
        labels={"won": lambda state: state == "won"},
        horizon=1,
    )


@pytest.mark.parametrize("build", [False, True])
def test_a_goal_that_no_run_reaches(build):
    found = simulated(gamble, build, runs=50, goal="won", probability=True)
    assert (found.mean, found.low) == (0, 0)
    assert found.high == approx(1 - 0.005 ** (1 / 50))


def test_runs_that_miss_all_the_variance_are_refused():
    with pytest.raises(InputError, match="all 50 runs gave 0"):
        simulated(gamble, runs=50)
