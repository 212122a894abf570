"""Bugs as public solvers have them: what is named, where they lie, and how right the rest is."""

import math
import random
import sys
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import classics
import mdpbuild
import worn
from mdpbuild import Model
from mdpvalidate import check
from mdpvalidate.report.html import to_html
from reports import by_name, example


def values(p, horizon, **changes):
    return worn.solve(p, horizon, **changes)[0]


@pytest.mark.parametrize("horizon", [8, math.inf])
@pytest.mark.parametrize("lost", [1e-7, 1e-4, 0.02])
def test_lost_probability(lost, horizon):
    report = check(worn.make, lambda p, t: values(p, t, kept=1 - lost), horizon=horizon)
    assert report.diagnosis == ["probability lost"] and report.passes_at_rtol is None
    assert f"about {lost:g} of the probability of action 0" in report.diagnosis_note


def test_a_poisson_tail_that_is_dropped():
    def make(most=60):
        chances = np.array([classics.poisson(n, 3) for n in range(most)])

        def outcomes(x, y):
            return [
                (p, max(y - d, 0), (y - x) + 0.1 * y - 4 * min(d, y)) for d, p in enumerate(chances)
            ]

        return Model.from_functions(0, lambda x: range(x, 9), outcomes, discount=0.9)

    def solve(p, horizon):
        found = np.zeros(9)
        for _ in range(400):
            after = [
                sum(
                    classics.poisson(d, 3) * (1.1 * y - 4 * min(d, y) + 0.9 * found[max(y - d, 0)])
                    for d in range(11)
                )
                for y in range(9)
            ]
            found = np.array([min(after[x:]) - x for x in range(9)])
        return found

    report = check(make, cache(solve), horizon=math.inf)
    assert "of the probability" in report.diagnosis_note and report.passes_at_rtol is None


@pytest.mark.parametrize("horizon", [1, 8, math.inf])
@pytest.mark.parametrize(
    "wrong", [lambda v: 0.97 * v, lambda v: v**1.1, lambda v: v + np.arange(10) % 3]
)
def test_what_matches_no_mistake_gets_no_name(wrong, horizon):
    assert check(worn.make, lambda p, t: wrong(values(p, t)), horizon=horizon).diagnosis == []


def test_a_mistake_beside_a_smaller_one():
    report = check(
        worn.make, lambda p, t: values(p, t, fee=0, kept=0.9999), horizon=4, vary={"fee": [0, 3]}
    )
    assert (
        report.diagnosis == ["parameter fee ignored"] and "smaller fault" in report.diagnosis_note
    )
    assert report.passes_at_rtol is None


@pytest.mark.parametrize("horizon", [12, math.inf])
def test_actions_alone(horizon):
    options = {"horizon": horizon, "vary": {"fee": [0, 4, 9]}}
    report = check(worn.make, lambda p, t: (None, worn.solve(p, t, fee=0)[1]), **options)
    assert report.diagnosis == ["parameter fee ignored"]
    assert check(worn.make, lambda p, t: (None, np.arange(10) % 2), **options).diagnosis == []


def bold(prize_in_amount=0):
    def outcomes(s, bet):
        return [(0.4, s + bet, prize_in_amount * (s + bet == 30)), (0.6, s - bet, 0)]

    return Model.from_functions(
        1,
        lambda s: range(1, min(s, 30 - s) + 1),
        outcomes,
        absorbing=lambda s: s in (0, 30),
        terminal=lambda s: (1 - prize_in_amount) * (s == 30),
        maximize=True,
        horizon=math.inf,
    )


def in_place(p, horizon):
    found, moved = [0.0] * 30 + [1.0], 1
    while moved >= 1e-9:
        before = found[:]
        for s in range(1, 30):
            found[s] = max(
                0.4 * found[s + a] + 0.6 * found[s - a] for a in range(1, min(s, 30 - s) + 1)
            )
        moved = np.abs(np.subtract(found, before)).max()
    return found


def test_an_iteration_that_stops_early_in_few_states():
    report = check(bold, in_place)
    assert report.diagnosis == ["stopped before convergence"] and report.passes_at_rtol < 1e-8
    assert check(bold, in_place, rtol=report.passes_at_rtol)


@pytest.mark.parametrize("sweeps", [35, 70, 150])
def test_how_right_an_iteration_is(sweeps):
    def solve(p, horizon):
        return worn.solve(p, sweeps)

    report = check(worn.make, solve, horizon=math.inf)
    assert report.diagnosis[0] == "stopped before convergence"
    assert "every decision is optimal, and the values agree to" in str(report).splitlines()[-1]
    rtol = report.to_dict()["passes_at_rtol"]
    assert check(worn.make, solve, horizon=math.inf, rtol=rtol)
    assert not check(worn.make, solve, horizon=math.inf, rtol=rtol / 2.1)


def test_wrong_decisions_are_not_called_optimal():
    report = check(worn.make, lambda p, t: (values(p, 70), np.zeros(10, int)), horizon=math.inf)
    assert "every decision" not in str(report) and report.passes_at_rtol is None


@pytest.mark.parametrize("seed", range(40))
def test_the_tolerance_that_is_offered_passes(seed, undiagnosed):
    generator = random.Random(seed)
    table = {
        s: {
            a: [(0.5, generator.randrange(6), generator.randint(-2, 9)) for _ in "ab"] for a in "xy"
        }
        for s in range(6)
    }
    model = classics.from_table(
        table, discount=generator.choice([1, 0.9]), horizon=generator.choice([5, math.inf])
    )
    solution, size = mdpbuild.solve(mdpbuild.build(model)), 10 ** generator.uniform(-8, -3)
    noise = [size * generator.uniform(-1, 1) for _ in range(6)]

    def solve(p, s, t):
        if t < math.inf or model.discount < 1:
            return solution.value(s, t) * (1 + noise[s]), solution.action(s, t)
        return (
            solution.relative_value(s) + noise[s],
            solution.action(s),
            solution.average(s) * (1 + size),
        )

    report = check(model, solve)
    assert report.passed or check(model, solve, rtol=report.passes_at_rtol or 0).passed == bool(
        report.passes_at_rtol
    )


def test_a_missing_state_is_named_and_no_tolerance_is_offered():
    report = check(worn.make, lambda p, t: dict(enumerate(values(p, 110)[:9])), horizon=math.inf)
    found = by_name(report)["values"]
    assert (found.wrong, found.missing, found.raised, found.largest.state) == (9, 1, 0, 9)
    assert report.passes_at_rtol is None and "--rtol" not in str(report)
    assert "lacks this state" in str(report) and "lacks this state" in to_html(report)


def test_a_gross_error_among_tiny_ones():
    found = by_name(check(bold, in_place, parameters={"prize_in_amount": 1}))["values"]
    assert (found.largest.state, found.largest.expected, found.largest.got) == (30, 0, 1)


def solver_of(outcomes):
    """A right solver of the worn machine with other `outcomes`."""
    model = Model.from_functions(0, lambda wear: [0, 1], outcomes, discount=0.9)
    solution = mdpbuild.solve(mdpbuild.build(model, range(10)), 1)
    return lambda p, w, t: solution.value(w, t)


def worn_with(running=lambda w: w, mending=lambda w: 6, after=lambda w: min(w + 1, 9)):
    return solver_of(
        lambda w, a: (
            [(1, 0, mending(w))] if a else [(0.3, after(w), running(w)), (0.7, w, running(w))]
        )
    )


@pytest.mark.parametrize("horizon", [6, math.inf])
@pytest.mark.parametrize(
    ("change", "where"),
    [
        ({"running": lambda w: w + 0.2 * (w == 1)}, "w = 1"),
        ({"mending": lambda w: 6.01}, "action = 1"),
        ({"after": lambda w: 3 if w == 0 else min(w + 1, 9)}, "w = 0"),
        ({"mending": lambda w: 6 - 0.1 * (w >= 7)}, "w >= 7"),
        ({"mending": lambda w: 6 - 0.1 * (w in (6, 9))}, None),
    ],
)
def test_where_the_errors_begin(change, where, horizon):
    report = check(worn.make, worn_with(**change), horizon=horizon)
    assert by_name(report)["values"].where == where
    assert ("from horizon 1" in str(report)) == (horizon == 6 and "after" not in change)


def test_where_among_parameters_and_horizons(undiagnosed):
    def narrow(p, horizon):
        return values(SimpleNamespace(**{**vars(p), "price": min(p.price, 1.5)}), horizon)

    report = check(worn.make, narrow, horizon=5, vary={"price": [0.5, 1, 2, 3], "risk": [0.2, 0.3]})
    assert by_name(report)["values"].where == "price >= 2"
    report = check(worn.make, lambda p, t: values(p, min(t, 3)), horizon=6)
    assert by_name(report)["values"].where == "horizon >= 4"


def test_amounts_in_another_actions_column():
    report = check(worn.make, worn_with(mending=lambda w: w), horizon=5)
    assert report.diagnosis == ["amounts of 0 used for 1"]


SHAPES = {
    "values and actions swapped": lambda q: (q.argmin(-1), q.min(-1)),
    "actions returned as values": lambda q: q.argmin(-1),
    "q returned for values": lambda q: q,
    "one-hot actions": lambda q: (q.min(-1), np.eye(2)[q.argmin(-1)]),
}


@pytest.mark.parametrize("name", SHAPES)
def test_other_shapes_of_answer(name):
    report = check(worn.make, lambda p, t: SHAPES[name](worn.q_table(p, t)), horizon=5)
    assert report.diagnosis == [name] and "called as f(parameters, horizon)" in str(report)
    report = check(worn.make, lambda p, w, t: SHAPES[name](worn.q_table(p, t)[w]), horizon=5)
    assert report.diagnosis == [name] and "would pass" in report.diagnosis_note
    assert (
        name
        not in check(
            worn.make, lambda p, t: SHAPES[name](worn.q_table(p, t)[::-1]), horizon=5
        ).diagnosis
    )


def test_a_third_item_a_third_argument_and_a_column():
    assert (
        "third item"
        in check(worn.make, lambda p, t: (*worn.solve(p, t), 600), horizon=3).diagnosis_note
    )
    report = check(worn.make, lambda p, t, tol=1e-9: values(p, t), horizon=3)
    assert "called as f(parameters, horizon), it would pass" in report.diagnosis_note
    assert check(worn.make, lambda p, t: values(p, t)[:, None], horizon=3)


def test_a_grid_that_is_listed_by_columns():
    def outcomes(state, action):
        return [
            (0.5, ((state[0] + 1) % 2, state[1]), 10 * state[0] + state[1]),
            (0.5, (state[0], (state[1] + 1) % 3), 10 * state[0] + state[1]),
        ]

    model, grid = (
        Model.from_functions((0, 0), lambda s: [0], outcomes, horizon=1),
        np.array([[0.0, 1, 2], [10, 11, 12]]),
    )
    for candidate in (lambda p, t: grid.ravel("F")), grid.ravel("F"):
        assert check(model, candidate).diagnosis == ["column-major order"]


def test_an_exception_in_a_library_shows_the_solvers_line():
    def solve(p, horizon):
        return np.max([])

    line = solve.__code__.co_firstlineno + 1
    assert example(check(worn.make, solve, horizon=2)).note.endswith(
        f"test_real_bugs.py, line {line}"
    )


@pytest.mark.parametrize("remembers", [True, False])
def test_a_deep_recursion_is_no_wrong_answer(remembers, monkeypatch):
    monkeypatch.setattr("mdpvalidate.candidates.guarding._RECURSION_LIMIT", sys.getrecursionlimit())

    def solve(p, state, horizon):
        return horizon and 1 + solve(p, state, horizon - 1)

    solve = cache(solve) if remembers else solve
    report = check(
        Model.from_functions(0, lambda s: [0], lambda s, a: [(1, 0, 1)], horizon=2000),
        solve,
        time_limit=2,
    )
    assert report.verdict == ("passed" if remembers else "inconclusive")
    assert ("past Python's limit" in str(report)) != remembers
    assert not check(worn.make, lambda p, w, t: (f := lambda: f())(), horizon=200, time_limit=0.2)


def test_a_wrong_average_is_still_an_average_and_a_lone_error_has_its_own_place():
    def outcomes(n, action):
        return [(1, (n + 1) % 5, 5)]

    ring = Model.from_functions(0, lambda n: [0], outcomes, variables=["n"], horizon=math.inf)
    report = check(ring, lambda p, n, t: (0, 0, 5.00001))
    assert not report and "third item" not in str(report)
    report = check(ring, lambda p, n, t: 10 + (n == 3), discount=0.5)
    assert report.checks[1].where == "n = 3"
