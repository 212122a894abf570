"""`clock=` and `per=`, in every command."""

import math
import runpy
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

import mdpbuild
import papers
from mdpbuild import InputError, Model
from mdpvalidate import check, check_structure, record, regress
from places import EXAMPLES
from reports import failed

SEATS, SMALL = f"{EXAMPLES}/seats.py:make", {"seats": 3, "stages": 8}
EXAMPLE = runpy.run_path(f"{EXAMPLES}/seats.py")


def test_seats():
    assert mdpbuild.evaluate(SEATS).value == approx(6763.6655811537, rel=1e-13)
    assert check(SEATS, EXAMPLE["solve"])
    assert check_structure(SEATS, ["value submodular in seats,t", "policy increasing in t"])
    assert not check_structure(SEATS, "policy decreasing in t")


@pytest.mark.slow
def test_a_missing_clock_is_suggested():
    def make(seats=3, stages=8):
        return replace(EXAMPLE["make"](seats, stages), clock=None)

    def to_the_end(parameters, state, horizon):
        return EXAMPLE["solve"](parameters, state, 8 - state[1])

    report = check(make, to_the_end)
    assert not report and 'clock="t"' in str(report)


FADING = pytest.mark.filterwarnings("ignore:an end state has a terminal value")


def clocked(seed, start=0, **fields):
    """A random model whose state 2 is an end, and a recursion for its values."""
    draw = np.random.default_rng(seed)
    chances, costs = (
        (draw.multinomial(5, [1 / 3] * 3, (9, 3, 2)) + 1) / 8,
        draw.integers(0, 9, (9, 3, 2)),
    )

    def outcomes(state, action):
        n, t = state
        return [
            (p, (m, t + 1), int(costs[t, n, action])) for m, p in enumerate(chances[t, n, action])
        ]

    def terminal(state):
        return 3 * state[0] + state[1]

    @cache
    def value(state, end=5):
        if state[1] == end or state[0] == 2:
            return terminal(state) * 0.5 ** (end - state[1])
        return min(
            sum(p * (cost + 0.5 * value(after, end)) for p, after, cost in outcomes(state, action))
            for action in (0, 1)
        )

    fields = {"horizon": 5, "discount": 0.5, "clock": "t", "variables": ["n", "t"]} | fields
    fields |= {"absorbing": lambda state: state[0] == 2, "terminal": terminal}
    return Model.from_functions((0, start), lambda s: [0, 1], outcomes, **fields), value


@FADING
@pytest.mark.parametrize(("seed", "start", "end"), [(0, 0, 5), (1, 2, 5), (2, 0, 3), (3, 1, 7)])
def test_random_clocks_agree_with_a_recursion(seed, start, end, tmp_path):
    model, value = clocked(seed, start)
    right = approx(value((0, start), end), rel=1e-12)
    for solver in "toolbox", "native", "exact":
        assert mdpbuild.solve(mdpbuild.build(model), end, solver).value() == right
    assert mdpbuild.evaluate(model, horizon=end).value == right
    asked = set()

    def solve(parameters, state, horizon):
        asked.add(state[1] + horizon)
        return value(state, end)

    assert check(model, solve, horizon=end) and check(model, solve, horizon=end, sample=20)
    assert asked == {end}
    record(model, path := tmp_path / "g.json", horizon=end)
    assert regress(path, solve) and asked == {end}
    assert not regress(path, lambda p, s, t: value(s, end) + 1e-6 * (s == (0, start)))


@FADING
def test_a_whole_stage_function_is_called_once():
    (model, value), calls = clocked(0), []

    def solve(parameters, horizon):
        calls.append(horizon)
        return {state: value(state) for state in mdpbuild.build(model).states}

    assert check(model, solve) and calls == [5]


@pytest.mark.parametrize("source", [f"{SEATS} --set seats=3 --set stages=8", "{}:update_or_wait"])
@pytest.mark.slow
def test_a_table_goes_round(run, source):
    source = source.format(papers.__file__)
    assert run(f"mdpbuild solve {source} --table t.csv").status == 0
    assert run(f"mdpvalidate check {source} --candidate t.csv").status == 0
    best, same = run(f"mdpbuild evaluate {source} --policy optimal --policy t.csv --json").json[
        "results"
    ]
    assert (same["value"], same["average"]) == approx((best["value"], best["average"]))
    assert run(f"mdpvalidate record {source} g.json").status == 0
    assert run("mdpvalidate regress g.json --candidate t.csv").status == 0
    assert run(f"mdpvalidate cases {source} -o c.csv").status == 0
    assert run(f"mdpbuild export {source} m.npz").status == 0
    (again,) = run("mdpbuild solve m.npz --json").json["results"]
    figure = "average" if best["value"] is None else "value"
    assert again[figure] == approx(best[figure], rel=1e-9)
    assert run(f"mdpvalidate compare m.npz {source}").status == 0


@pytest.mark.parametrize("build", [True, False])
def test_simulating_with_a_clock(build):
    exact = mdpbuild.evaluate(SEATS, "random", parameters=SMALL).value
    found = mdpbuild.evaluate(SEATS, "random", parameters=SMALL, simulate=4000, build=build)
    assert found.simulation.low < exact < found.simulation.high


def test_a_clock_must_tick_and_end():
    model = Model.from_functions(
        (0, 0),
        lambda s: [0],
        lambda s, a: [(1, (0, min(s[1] + 1, 2)), 1)],
        variables=["n", "t"],
        clock="t",
        horizon=5,
    )
    with pytest.raises(InputError, match=r"\(0,2\)"):
        mdpbuild.evaluate(model)
    with pytest.raises(InputError, match="clock"):
        mdpbuild.evaluate(SEATS, horizon=math.inf)


def test_update_or_wait():
    mdp = mdpbuild.build(papers.update_or_wait())
    for solver in "toolbox", "native":
        solution = mdpbuild.solve(mdp, solver=solver)
        assert solution.average() == approx(64 / 35, rel=1e-12)
        assert (solution.action(0), solution.action(2)) == (8, 0)
    never = mdpbuild.evaluate(papers.update_or_wait, "always:0")
    assert (never.average, never.counters["time"]) == approx((2, 1))


@pytest.mark.parametrize("options", [{}, {"sample": 10}])
def test_a_semi_markov_solver_is_checked(options):
    def solver(average, wait):
        """The relative value of 2 is what its stage costs more, less the average of the time."""
        cost = {y: sum((y + z + n) ** 2 - n**2 for n in (0, 2)) / 4 for y, z in [(0, 0.8), (2, 0)]}
        more = cost[2] - cost[0] + 0.8 * 64 / 35
        return lambda p, y, t: (more * (y == 2), wait * (y == 0), average)

    assert check(papers.update_or_wait, solver(Fraction(64, 35), 8), **options)
    assert "decisions" in failed(check(papers.update_or_wait, solver(64 / 35, 0), **options))
    assert not check(papers.update_or_wait, solver(64 / 35 * 1.8, 8), **options)


def test_durations_are_positive_and_never_discounted():
    def outcomes(state, action):
        return [(1, 0, {"amount": 1, "time": action})]

    model = Model.from_functions(0, lambda s: [1, 0], outcomes, per="time")
    with pytest.raises(InputError, match="action 0"):
        mdpbuild.evaluate(model)
    for options in {"horizon": 5}, {"discount": 0.9}:
        with pytest.raises(InputError, match="per"):
            mdpbuild.evaluate(papers.update_or_wait, **options)


def short_or_long():
    amounts = {"short": {"time": 1, "x": 1}, "long": {"amount": 9, "time": 9}}
    return Model.from_functions(
        0, lambda s: [*amounts], lambda s, a: [(1, 0, amounts[a])], weights={"x": 0}, per="time"
    )


def test_lots_are_drawn_for_each_decision_however_long_it_lasts():
    """With even chances a decision costs 4.5 and lasts 5."""
    found = mdpbuild.evaluate(short_or_long, "random", simulate=500)
    assert (found.average, found.counters["x"]) == approx((0.9, 0.1))
    assert found.simulation.mean == approx(0.9, abs=0.02)
    best = mdpbuild.solve_constrained(short_or_long, ["x <= 0.5"])
    assert (best.average, best.probabilities()) == (
        approx(0.5),
        approx({"short": 0.9, "long": 0.1}),
    )
    for chance in 0.9, 0.5:
        lots = {"short": chance, "long": 1 - chance}
        report = check(short_or_long, lambda p, s, t, lots=lots: lots, subject_to=["x <= 0.5"])
        assert report.passed == (chance == 0.9)


@pytest.mark.parametrize("seed", range(10))
def test_random_lots_agree_with_the_ratio_of_means(seed):
    chances, counts = papers.random_counts(seed)
    chain = np.linalg.matrix_power(chances.mean(axis=1), 500)[0]
    counts[1] += 1
    model = replace(papers.with_counts(chances, counts), per="x", horizon=math.inf)
    cost, time = counts[:2].mean(axis=2) @ chain
    assert mdpbuild.evaluate(model, "random").average == approx(cost / time)


def test_durations_under_a_constraint_whose_prices_need_fractions():
    """The optimum is that of the whole linear program."""
    chances = np.array([[[0, 1], [0.5, 0.5]], [[1, 0], [0.25, 0.75]]])
    costs, counts, times = np.array([[[2, -1], [-1, 0]], [[1, 2], [2, 0]], [[1, 1], [2, 3]]])

    def outcomes(state, action):
        named = {"amount": costs, "x": counts, "time": times}
        amount = {name: int(each[state, action]) for name, each in named.items()}
        return [(p, at, amount) for at, p in enumerate(chances[state, action])]

    model = Model.from_functions(0, lambda s: [0, 1], outcomes, weights={"x": 0}, per="time")
    flows = (np.repeat(np.eye(2), 2, axis=0) - chances.reshape(4, 2))[:, 0]
    for bound in 0.676, 0.6:
        right = linprog(costs.ravel(), [counts.ravel()], [bound], [flows, times.ravel()], [0, 1])
        assert mdpbuild.solve_constrained(model, [f"x <= {bound}"]).average == approx(right.fun)
