"""`check --sample`: the Bellman equation at sampled states of a model that is not built."""

import math
import random
import runpy
import time
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from pytest import approx

import classics
import mdpbuild
import worn
from mdpbuild import InputError, LimitError, Model
from mdpvalidate import check
from mdpvalidate.testing import case_tests
from places import EXAMPLES
from reports import by_name, example, failed

JOBS = runpy.run_path(str(EXAMPLES / "jobs.py"))
rate, weight = JOBS["rate"], JOBS["weight"]


def smith(left, key=lambda job: -weight(job) * rate(job), cost=JOBS["cost_in_order"]):
    return cost(sorted(left, key=key))


def in_whole_numbers(order, bits):
    """The weights that wait are summed in so many bits."""
    waiting = (sum(map(weight, order[at:])) % 2**bits for at in range(len(order)))
    return sum(each / rate(job) for each, job in zip(waiting, order, strict=True))


FAULTY_JOBS = {
    "by weight": lambda left: smith(left, key=lambda job: -weight(job)),
    "by rate": lambda left: smith(left, key=lambda job: -rate(job)),
    "the last job is free": lambda left: smith(left, cost=lambda o: JOBS["cost_in_order"](o[:-1])),
    "a constant": lambda left: smith(left) + 1,
    "single precision": lambda left: float(np.float32(smith(left))),
    "an overflow": lambda left: smith(left, cost=lambda order: in_whole_numbers(order, 8)),
    "a clamp": lambda left: min(smith(left), 2500),
    "a short mask": lambda left: smith([job for job in left if job < 32]),
    "a capped look ahead": lambda left: smith(left, cost=lambda o: JOBS["cost_in_order"](o[:36])),
    "a rough sort of long lists": lambda left: (
        smith(left, key=rate) if len(left) > 30 else smith(left)
    ),
}


def test_forty_jobs_pass():
    assert JOBS["solve"](None, tuple(range(40)), math.inf)[0] == approx(6377531 / 2310, rel=1e-14)
    with mdpbuild.use_limits(max_states=10):
        report = check(JOBS["make"], JOBS["solve"], sample=200)
    assert report.passed and list(by_name(report)) == ["equation", "decisions"]
    verdict = str(report).splitlines()[-1]
    assert "evidence from" in verdict
    assert "up to 40 time steps" in verdict


@pytest.mark.parametrize("name", FAULTY_JOBS)
@pytest.mark.slow
def test_faulty_solvers_of_forty_jobs_fail(name):
    def solve(parameters, left, horizon):
        return FAULTY_JOBS[name](left)

    report = check(JOBS["make"], solve, sample=100)
    assert failed(report) == {"equation"} and report.passes_at_rtol is None
    if list(FAULTY_JOBS).index(name) >= 5:
        assert check(JOBS["make"], solve, parameters={"jobs": 6}).passed


def test_a_failure_is_shrunk_and_shows_what_contradicts_it():
    found = example(check(JOBS["make"], JOBS["faulty"], sample=100), "equation")
    assert len(found.state) == 33 and set(found.q) == set(found.state)
    best = min(found.q, key=found.q.get)
    later = JOBS["faulty"](None, tuple(job for job in found.state if job != best), 0)[0]
    assert found.expected == approx(sum(map(weight, found.state)) / rate(best) + later)
    assert f"after {best}, its own values are {later:.12g}" in found.note


def herd(fading=0.9):
    """A herd doubles or trebles, or is milked. Each of the last 48 days that was sunny earns 1."""

    def outcomes(state, action):
        size, days = state
        growth = [(0.5, 2), (0.3, 3), (0.2, 1)] if action == "breed" else [(1, 1)]
        earned = days.bit_count() + size * (action == "milk")
        return [
            (chance / 2, (size * factor, (2 * days + sun) % 2**48), earned)
            for chance, factor in growth
            for sun in (0, 1)
        ]

    return Model.from_functions(
        (1, 0),
        lambda state: ["breed", "milk"],
        outcomes,
        maximize=True,
        discount=fading,
        horizon=80,
        variables=["size", "days"],
    )


@cache
def per_head(horizon, growth=2.1):
    later = 0.9 * per_head(horizon - 1, growth) if horizon else -1
    return max(1 + later, growth * later)


@cache
def per_day(age, horizon):
    return sum(0.9**stage for stage in range(min(horizon, 48 - age)))


def herd_value(size, days, horizon, growth=2.1):
    known = sum(per_day(age, horizon) for age in range(48) if days >> age & 1)
    coming = sum(0.9**stage / 2 * per_day(0, horizon - stage) for stage in range(1, horizon))
    return size * per_head(horizon, growth) + known + coming


FAULTY_HERDS = {
    "another growth": lambda size, days, t: herd_value(size, days, t, 2),
    "one stage more": lambda size, days, t: herd_value(size, days, t + 1),
    "no sun": lambda size, days, t: herd_value(size, 0, t),
    "the sun forgotten late": lambda size, days, t: herd_value(size, days // 2, t),
    "a head too few": lambda size, days, t: herd_value(size - 1, days, t),
    "an overflow": lambda size, days, t: herd_value(size % 2**64, days, t),
    "a clamp": lambda size, days, t: herd_value(min(size, 10**12), days, t),
    "a short mask": lambda size, days, t: herd_value(size, days % 2**32, t),
    "a capped horizon": lambda size, days, t: herd_value(size, days, min(t, 64)),
    "rounded when large": lambda size, days, t: herd_value(
        size >> 10 << 10 if size > 2**24 else size, days, t
    ),
}


@pytest.mark.parametrize("name", [None, *FAULTY_HERDS])
def test_a_model_with_chance_and_a_horizon(name):
    value = FAULTY_HERDS.get(name, herd_value)
    report = check(herd, lambda p, state, t: value(*state, t), sample=300)
    assert report.verdict == ("failed" if name else "passed")


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.slow
def test_enough_states_agree_with_the_full_check(seed, undiagnosed):
    generator = random.Random(seed)
    size, horizon = generator.randint(2, 12), generator.choice([1, 4, 15, math.inf])
    table = {
        s: {
            a: [(0.5, generator.randrange(size), generator.randint(-3, 9)) for _ in "ab"]
            for a in "xy"
        }
        for s in range(size)
    }
    model = classics.from_table(
        table, discount=0.8, horizon=horizon, maximize=seed % 2, terminal=lambda s: s
    )
    mdp = mdpbuild.build(model)
    solution, bad = mdpbuild.solve(mdp), generator.choice(mdp.states)
    when = horizon if horizon == math.inf else generator.randint(1, horizon)

    def solver(shift, flips):
        def solve(p, s, t):
            is_bad, action = (s, t) == (bad, when), solution.action(s, t)
            return solution.value(s, t) + shift * is_bad, "xy".replace(
                action, ""
            ) if flips and is_bad else action

        return solve

    for solve in solver(0, False), solver(1e-4, False), solver(0, True):
        for source in model, mdp:
            assert check(source, solve, sample=12).verdict == check(source, solve).verdict


def game(prize, maximize):
    table = {0: {"wait": [(1, 1, 0)], "go": [(1, 2, prize)]}, 1: {"wait": [(1, 0, 0)]}}
    return Model.from_functions(
        0,
        table.get,
        lambda s, a: table[s][a],
        absorbing=lambda s: s == 2,
        maximize=maximize,
        horizon=math.inf,
    )


@pytest.mark.parametrize(
    ("maximize", "value", "action", "passes"),
    [
        (True, 5, "go", True),
        (True, 5, None, True),
        (True, 5, "wait", False),
        (True, 7, None, False),
        (True, 7, "wait", False),
        (False, 5, "go", False),
    ],
)
def test_a_free_loop_never_passes_for_an_end(maximize, value, action, passes):
    def solve(p, s, t):
        return value * (s < 2), action and ("wait" if s else action)

    assert check(game(5, maximize), solve, sample=10).passed == passes


def test_a_free_loop_far_out_in_an_endless_model():
    def outcomes(n, action):
        return [
            (
                1,
                {"up": n + 1, "wait": n, "sell": -1}[action],
                {"up": -1, "wait": 0, "sell": 5}[action],
            )
        ]

    model = Model.from_functions(
        0,
        lambda n: ["up", "wait", "sell"],
        outcomes,
        absorbing=lambda n: n < 0,
        maximize=True,
        horizon=math.inf,
    )
    assert check(model, lambda p, n, t: 5 * (n >= 0), sample=50).passed
    report = check(model, lambda p, n, t: 5 * (n >= 0) + 0.5 * (n > 300), sample=50)
    assert "never reach an end" in report.reason


def test_an_end_must_have_its_terminal_value():
    report = check(game(5, True), lambda p, s, t: 8 - 5 * (s == 2), sample=10)
    assert example(report, "equation").state == 2


def queue_solver(average=1, constant=0):
    """M/M/1 at the load 1/2 and the rates 1 and 2."""
    return lambda p, n, t: (constant + n * (n + 1) / 2, None, average)


def test_an_average_in_continuous_time():
    from agreeing import queue

    assert check(queue, queue_solver(), sample=50) and check(queue, queue_solver(1, 1e5), sample=50)
    assert failed(check(queue, queue_solver(1.001), sample=50)) == {"equation"}
    assert not check(queue, queue_solver(1.001, 1e17), sample=50)
    assert "third item" in check(queue, queue_solver(None), sample=50).reason
    assert "without values" in check(queue, lambda p, n, t: (None, "go"), sample=50).reason


def test_averages_that_differ_between_classes():
    from agreeing import several_classes

    for first, verdict in (4, "passed"), (3, "failed"):
        averages = [first, 1, 5]
        report = check(
            several_classes,
            lambda p, n, t, g=averages: ((9 - g[0]) * (n == 0), None, g[n]),
            sample=5,
        )
        assert report.verdict == verdict


def test_far_states_a_box_and_a_grid():
    from agreeing import queue

    def clamped(p, n, t):
        return queue_solver()(p, min(n, 10**6), t)

    assert check(queue, clamped, sample=20)
    report = check(queue, clamped, sample=20, states=[10**6 + 50])
    assert example(report, "equation").state == 10**6
    assert check(queue, clamped, sample=20, states=[10**6], within={"n": (0, 99)})
    report = check(
        worn.make,
        lambda p, w, t: worn.by_state(worn.DEFAULTS, w, t),
        horizon=5,
        vary={"fee": [0, 1, 2]},
        sample=10,
    )
    assert by_name(report)["equation"].where == "fee >= 1"


def test_a_goal_in_an_endless_model():
    def outcomes(n, action):
        return [(0.75, n - 1, 1), (0.25, n + 1, 1)]

    model = Model.from_functions(3, lambda n: ["go"], outcomes, labels={"low": lambda n: n <= 0})
    assert check(model, lambda p, n, t: max(2 * n, 0), goal="low", sample=30)
    assert not check(model, lambda p, n, t: max(2 * n, 1), goal="low", sample=30)


@pytest.mark.slow
def test_actions_alone_are_judged_by_the_recursion():
    def rule(p, state, t):
        return None, "milk" if t < 3 else "breed"

    report = check(herd, rule, sample=30)
    assert report.passed and "actions were judged up to horizon" in str(report)
    assert failed(check(herd, lambda p, s, t: (None, "milk"), sample=30)) == {"decisions"}


def test_what_goes_wrong_in_a_successor_is_named():
    def solve(p, left, t):
        return JOBS["solve"](p, left, t) if len(left) != 7 else 1 / 0

    found = by_name(check(JOBS["make"], solve, sample=60))["equation"]
    assert found.raised == found.failures > 0 and len(found.counterexample.state) == 7


def test_a_fault_of_the_model_is_refused_with_its_state():
    model = Model.from_functions(
        0,
        lambda n: [0],
        lambda n, a: [(0.997 if n == 1500 else 1, n + 1, 1)],
        discount=0.5,
        horizon=math.inf,
    )
    with pytest.raises(InputError, match=r"state 1500.*0\.997.*tail was dropped"):
        check(model, lambda p, n, t: 2, sample=20)


def test_the_lean_solver_in_a_box():
    report = check("fig8", parameters={"N": 6}, horizon=30, box=20, sample=20)
    assert report.passed and "n1=0:20" in str(report)


@pytest.mark.slow
def test_what_cannot_be_sampled_is_refused(run, tmp_path):
    (tmp_path / "t.csv").write_text("w,value\n0,0\n")
    line = f"mdpvalidate check {worn.__file__}:make --horizon 3 --sample 5"
    run(line, "--candidate", "t.csv").refused("not a table")
    run(line, "--candidate", f"{worn.__file__}:right").refused("all states at once")
    run(line).refused("--candidate")
    for flags in (["--grow"], ["--reference", "exact"], ["--random", "3"]):
        run(line, "--candidate", f"{worn.__file__}:by_state", *flags).refused(flags[0])


def test_a_check_that_is_too_large_points_to_the_sample():
    with pytest.raises(LimitError, match="--sample"), mdpbuild.use_limits(max_states=500):
        check(JOBS["make"], JOBS["solve"])
    with pytest.raises(LimitError, match="--sample"):
        check("fig8", parameters={"N": 20})


def test_the_pytest_helper():
    case_tests(JOBS["solve"], JOBS["make"], vary={"jobs": [35]}, sample=20)("jobs=35")
    with pytest.raises(pytest.fail.Exception, match="equation fails"):
        case_tests(JOBS["faulty"], JOBS["make"], sample=20)("model")


@pytest.mark.slow
def test_a_crash_in_another_process_shows_its_state(run, tmp_path):
    (tmp_path / "s.py").write_text(
        "import os\ndef solve(p, n, t):\n    if n == 6:\n        os._exit(3)\n    return 0\n"
    )
    done = run(
        f"mdpvalidate check {worn.__file__}:make --horizon inf --sample 10 --json --candidate "
        "s.py:solve"
    )
    found = done.json["checks"][0]
    assert (found["raised"], found["largest"]["state"]) == (1, 6)


@pytest.mark.parametrize(
    ("size", "horizon", "value"), [(20, 4, 0.108582312925), (30, 3, 0.043704474506)]
)
@pytest.mark.slow
def test_short_horizons_of_large_scenarios(size, horizon, value, run):
    done = run(f"mdpbuild solve fig5 --set N={size} --horizon {horizon} --json").json
    assert done["results"][0]["value"] == approx(value, abs=1e-12) and done["truncation"] == "depth"
    options = {"parameters": {"N": size}, "horizon": horizon}
    assert mdpbuild.evaluate("fig5", **options).value == approx(value, abs=1e-12)
    assert check("fig5", "lean", claims=False, **options).passed
    assert not check(
        "fig5", lambda scenario, state, t: Fraction(sum(state)), time_limit=0.1, **options
    )


def test_a_horizon_that_was_not_reached_in_time_is_no_pass():
    def solve(p, state, t):
        time.sleep(0.05 * (t > 2))
        return herd_value(*state, t)

    report = check(herd, solve, sample=20, time_limit=0.5)
    assert report.verdict == "inconclusive"
    assert "nothing was judged" in report.reason
