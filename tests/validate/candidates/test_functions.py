"""Users' functions as candidates, and the naming of their mistakes."""

import math
import os
import subprocess
import sys
import time
from fractions import Fraction
from subprocess import PIPE

import numpy as np
import pytest

from brute_force import BruteForce
from faulty import READINGS, WARM_MISTAKES, names_of, solver, warm_solver
from mdpbuild import InputError, load_scenario
from mdpbuild._support.usercode import load_object
from mdpvalidate import check
from mdpvalidate.offloading.cases import random_cases, standard_cases
from mdpvalidate.offloading.mistakes.known import MISTAKES
from mdpvalidate.offloading.mistakes.recipes import Recipe, values_of
from places import EXAMPLES

SHORT = load_scenario("fig4", T=6)
RIGHT = solver()


def result(report, name):
    return next(each for each in report.checks if each.name == name)


@pytest.mark.parametrize("ties", [min, max])
def test_a_right_solver_passes_however_it_breaks_ties(ties):
    report = check(candidate=solver(ties=ties), random=10, seed=3, standard=True)
    assert report.passed and not report.diagnosis and len(report.scenarios) == 18
    assert result(report, "decisions").cases == result(report, "values").cases > 500
    assert result(report, "theorem1").status == "skip"


def test_the_standard_cases_hold_ties():
    low, high = solver(ties=min), solver(ties=max)
    case = standard_cases()["agent-always"]
    assert any(
        low(case.problem.parameters, *pair) != high(case.problem.parameters, *pair)
        for pair in case.pairs()
    )


def test_there_are_twenty_mistakes():
    assert list(MISTAKES) == list(READINGS) and len(MISTAKES) == 20


@pytest.mark.parametrize(
    ("mistake", "reading"), [(name, each) for name in READINGS for each in READINGS[name]]
)
@pytest.mark.slow
def test_each_mistake_is_caught_and_named(mistake, reading):
    report = check(candidate=solver(mistake, reading), standard=True)
    assert not report.passed and report.diagnosis == names_of(mistake, reading)


@pytest.mark.parametrize("mistake", MISTAKES)
def test_the_standard_cases_expose_every_reading(mistake):
    case = standard_cases()["uneven-arrivals"]
    right = [RIGHT(case.problem.parameters, *pair)[0] for pair in case.pairs()]
    for number, recipe in enumerate(MISTAKES[mistake]):
        values = values_of(recipe, case.problem.parameters, case.pairs(), 10_000)
        assert not np.allclose(values, right, rtol=1e-4, atol=1e-4), number


@pytest.mark.parametrize("seed", range(6))
def test_the_recipe_without_a_mistake_is_right(seed):
    (case,) = random_cases(1, seed, sizes=[3]).values()
    scenario = load_scenario(case.problem.parameters, batch=1 + seed % 2, local_cost=seed % 3)
    truth = BruteForce(scenario)
    expected = [float(truth.value(*pair)) for pair in case.pairs()]
    assert values_of(Recipe(), scenario, case.pairs(), 10_000) == pytest.approx(expected)


def test_a_function_that_fails_on_a_preset_is_diagnosed_on_the_standard_cases():
    report = check(load_scenario("fig5", T=12), solver("serving the latest task"))
    assert report.diagnosis == ["serving the latest task"]


@pytest.mark.slow
def test_an_unknown_mistake_is_not_guessed():
    first, second = solver("service before arrival"), solver("p_1..p_N reversed")
    report = check(
        candidate=lambda s, state, t: (first if t < 5 else second)(s, state, t), standard=True
    )
    assert report.diagnosis == [] and "none of the 20" in report.diagnosis_note


@pytest.mark.parametrize("mistake", WARM_MISTAKES)
@pytest.mark.parametrize("scenario", [None, load_scenario("fig6a", T=20)])
@pytest.mark.slow
def test_warm_memory_mistakes_are_caught(mistake, scenario, undiagnosed):
    assert not check(scenario, warm_solver(mistake)).passed


@pytest.mark.slow
def test_a_changed_second_answer_is_caught():
    asked = set()

    def forgetful(scenario, state, horizon):
        repeated = (state, horizon) in asked
        asked.add((state, horizon))
        return RIGHT(scenario, state, horizon)[0] + repeated

    assert "asked again" in result(check(SHORT, forgetful), "values").counterexample.note


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_one_value_off_by_a_millionth_fails_at_any_scale(unit):
    def almost(scenario, state, horizon):
        return RIGHT(scenario, state, horizon)[0] * (
            1 + 1e-6 * ((state, horizon) == ((0, 0, 1), 2))
        )

    scenario = load_scenario(SHORT, C_o=unit, C_p=3 * unit)
    values = result(check(scenario, almost), "values")
    assert (values.failures, values.counterexample.state) == (1, (0, 0, 1))
    assert check(scenario, almost, rtol=1e-5).passed


def raises():
    raise KeyError("<oops>")


@pytest.mark.parametrize(
    ("reply", "name", "words"),
    [
        (raises, "values", "KeyError: '<oops>' in test_functions.py"),
        (lambda: exit(3), "values", "SystemExit"),
        (lambda: math.nan, "values", "nan"),
        (lambda: math.inf, "values", "inf"),
        (lambda: 10**400, "values", "too large"),
        (lambda: None, "values", "returned None"),
        (lambda: "1.5", "values", "returned '1.5'"),
        (lambda: (1, 2, 3), "values", "returned (1, 2, 3)"),
        (lambda: time.sleep(60), "values", "no answer within"),
        (lambda: (None, 0), "values", "no value, though it does elsewhere"),
        (lambda: RIGHT(SHORT, (0, 1, 1), 3)[0], "decisions", "no action, though"),
        (lambda: (_ for _ in ()).throw(BaseException("bare")), "values", "BaseException: bare"),
        (lambda: (None, 3), "decisions", "from 0 to 2"),
        (lambda: (None, -1), "decisions", "from 0 to 2"),
        (lambda: (None, 0.5), "decisions", "whole number"),
        (lambda: (None, math.nan), "decisions", "whole number"),
    ],
)
@pytest.mark.slow
def test_a_misbehaving_function_fails_with_its_input(reply, name, words, capfd):
    def candidate(scenario, state, horizon):
        if (scenario, state, horizon) == (SHORT, (0, 1, 1), 3):
            return reply()
        return RIGHT(scenario, state, horizon)

    RIGHT(SHORT, (1, 1, 1), 6)
    example = result(check(SHORT, candidate, time_limit=2), name).counterexample
    assert (example.state, example.horizon) == ((0, 1, 1), 3) and words in example.note
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(
    "form",
    [
        lambda value, action: np.float64(value),
        lambda value, action: Fraction(value),
        lambda value, action: [value, np.int8(action)],
        lambda value, action: np.array([value, action]),
        lambda value, action: (None, action),
    ],
)
def test_forms_of_an_answer(form):
    assert check(SHORT, lambda *question: form(*RIGHT(*question))).passed


def test_a_function_gets_plain_types():
    def candidate(scenario, state, horizon):
        assert {type(each) for each in (*state, horizon, scenario.N, scenario.T)} == {int}
        assert {type(each) for each in (*scenario.p, scenario.C_o, scenario.mu)} == {float}
        assert type(state) is tuple
        return RIGHT(scenario, state, horizon)

    assert check(SHORT, candidate).passed


@pytest.mark.slow
def test_a_slow_function_gets_a_sample_that_reaches_the_last_horizon():
    seen = []

    def slow(scenario, state, horizon):
        seen.append(horizon)
        time.sleep(0.005)
        return RIGHT(scenario, state, horizon)

    report = check(load_scenario("fig4", T=200), slow, time_limit=4, seed=7)
    assert report.passed and "sample (seed 7" in str(report)
    assert result(report, "values").cases < 14 * 200 and max(seen) == 200


@pytest.mark.slow
def test_a_function_that_slows_down_with_the_horizon_is_checked_as_far_as_it_gets():
    def exponential(scenario, state, horizon):
        time.sleep(60 if horizon > 2 else 0.05)
        return RIGHT(scenario, state, horizon)

    report = check(SHORT, exponential, time_limit=1)
    assert report.verdict == "inconclusive"
    assert "horizon 6 was never answered. The longest that was is 2." in report.reason
    assert "no horizon of 4 or more" in str(report)


@pytest.mark.slow
def test_a_function_may_run_out_of_time_on_its_very_first_call():
    calls = []

    def exponential(scenario, state, horizon):
        calls.append(horizon)
        time.sleep(60 if horizon >= calls[0] else 0.005)
        return RIGHT(scenario, state, horizon)

    report = check(candidate=exponential, time_limit=1, seed=2, standard=True)
    assert calls[0] > 1
    assert report.passed and f"no horizon of {calls[0]} or more" in str(report)


@pytest.mark.parametrize("key", ["mu", "p_a"])
def test_a_probability_near_1_is_judged_as_the_float_that_the_function_gets(key):
    scenario = load_scenario("fig4", T=5, C_p=1e9, **{key: "0.999999999"})
    assert check(scenario, load_object(f"{EXAMPLES / 'my_solver.py'}:solve"))


@pytest.mark.slow
def test_tolerances_may_be_written_as_fractions_and_a_failed_report_is_false():
    def high(*question):
        return 1.001 * RIGHT(*question)[0]

    assert check(SHORT, high, rtol="1/100") and not check(SHORT, high)


def test_a_method_that_moves_and_prints_at_exit_spoils_no_output(run, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "odd.py").write_text(
        "import atexit, os\natexit.register(print, 'bye')\nos.chdir('elsewhere')\n"
        "class Solver:\n    solve = staticmethod(lambda *_: 0)\n"
    )
    done = run("mdpvalidate check fig4 --set T=2 --candidate odd.py:Solver.solve --json --junit r")
    assert done.json["passed"] is False and (tmp_path / "r").exists()


@pytest.mark.skipif(os.name != "posix", reason="needs SIGTERM")
@pytest.mark.parametrize("caught", ["Exception", "BaseException"])
@pytest.mark.slow
def test_sigterm_during_a_call_gives_no_verdict(tmp_path, caught):
    (tmp_path / "stuck.py").write_text(
        "import sys, time\ndef solve(*_):\n    while True:\n        try:\n"
        "            print('in', file=sys.stderr); time.sleep(60)\n"
        f"        except {caught}:\n            pass\n"
    )
    command = [sys.executable, "-m", "mdpvalidate", "check", "--candidate", "stuck.py:solve"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=PIPE, stderr=PIPE) as process:
        process.stderr.readline()
        process.terminate()
        assert (process.communicate()[0], process.returncode) == (b"", 143)


def test_a_function_that_never_answers_is_inconclusive():
    report = check(SHORT, lambda *_: time.sleep(60), time_limit=0.2)
    assert report.verdict == "inconclusive" and "--time-limit from 0.2 s" in report.reason


def test_a_deep_recursion_is_given_room():
    def deep(scenario, state, horizon, depth=3000):
        return (
            deep(scenario, state, horizon, depth - 1) if depth else RIGHT(scenario, state, horizon)
        )

    assert check(SHORT, deep).passed


def test_a_cheap_penalty_is_checked_without_the_claims():
    report = check(load_scenario(SHORT, C_p=0.5), RIGHT, claims=True)
    assert report.passed and "C_p > C_o" in result(report, "lemma2").reason
    assert result(check(SHORT, RIGHT, claims=True), "lemma2").status == "pass"


@pytest.mark.slow
def test_the_exact_reference_settles_a_near_tie():
    """At horizon 1, keeping a task that is due costs 1e-13 more than offloading it."""
    scenario = load_scenario("fig4", T=1, C_p="1.0000000000001")
    assert check(scenario, lambda *_: (None, 0)).passed
    assert not check(scenario, lambda *_: (None, 0), reference="exact").passed


@pytest.mark.slow
def test_noise_of_any_origin_stays_out_of_the_json(run, tmp_path):
    (tmp_path / "noisy.py").write_text(
        "import ctypes, os\nprint('loading')\nos.write(1, b'loading')\n"
        "def solve(scenario, state, horizon):\n"
        "    print('python'); os.write(1, b'raw'); ctypes.CDLL(None).printf(b'buffered')\n"
        "    return float('nan'), float('inf')\n"
    )
    for reference in ("noisy.py:solve", "noisy:solve"):
        done = run("mdpvalidate check --standard --json --candidate", reference)
        assert done.status == 1 and done.json["candidate"] == reference
        assert "printed 'python" in done.json["notes"][-1]


@pytest.mark.slow
def test_the_examples(run):
    assert run("mdpvalidate check --candidate", EXAMPLES / "my_solver.py:solve").status == 0
    done = run(
        "mdpvalidate check --standard --json --candidate", EXAMPLES / "faulty_solver.py:solve"
    )
    assert (done.status, done.json["diagnosis"]) == (1, ["service before arrival"])
    example = done.json["checks"][1]["counterexample"]
    # One arrival with deadline 1 (0.1) goes unserved (0.55), and costs 0.6 * 1 + 0.4 * 3.5.
    assert (example["state"], example["horizon"]) == ([0, 0, 0, 0], 2)
    assert (example["expected"], example["got"]) == pytest.approx((0.11, 0.2))


@pytest.mark.parametrize(
    ("candidate", "words"),
    [
        ("missing.py:solve", "cannot read"),
        ("missing.csv", "cannot read"),
        (f"{EXAMPLES}/my_solver.py", "name the object"),
        (f"{EXAMPLES}/my_solver.py:slove", "Did you mean solve"),
        ("math:pi", "must be a function"),
        (7, "a candidate is"),
    ],
)
def test_bad_candidates(candidate, words):
    with pytest.raises(InputError, match=words):
        check(SHORT, candidate)
