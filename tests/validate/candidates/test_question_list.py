"""What a function is asked depends on the seed alone, and includes the requested horizon."""

import math
import threading
import time

import pytest

from mdpbuild import Model
from mdpvalidate import check
from reports import example

SIZE = 12


def ring(rent=1):
    """Each step costs the rent, so the value is the rent times the horizon."""
    moves = lambda place, action: [(1, (place + 1) % SIZE, rent)]  # noqa: E731
    return Model.from_functions(0, lambda place: ["go"], moves, horizon=30)


def timed_walk():
    moves = lambda step, action: [(1, step + 1, 1)]  # noqa: E731
    return Model.from_functions(
        0, lambda step: ["go"], moves, variables=["step"], horizon=8, clock="step"
    )


def asked_of(pause=lambda count: 0, **options):
    """The questions that a right function gets, and the report. It sleeps for each `pause`."""
    asked = []

    def solve(parameters, place, horizon):
        asked.append((place, horizon))
        if seconds := pause(len(asked)):
            time.sleep(seconds)
        return parameters.rent * horizon

    return asked, check(ring, solve, **options)


def test_a_function_that_stalls_now_and_then_gets_the_same_questions_and_report():
    steady, report = asked_of(time_limit=1000)
    stalling, same = asked_of(lambda count: 0.25 * (count in (3, 40, 200)), time_limit=1000)
    assert stalling == steady
    assert same.to_dict() == report.to_dict()
    assert "time limit" not in str(report)


def test_another_seed_gives_another_order_of_the_same_questions():
    first, second = (asked_of(seed=seed, time_limit=1000)[0] for seed in (0, 1))
    assert first != second
    assert set(first) == set(second) == {(s, t) for s in range(SIZE) for t in range(1, 31)}


def test_the_time_limit_only_cuts_the_list_short_and_the_report_says_so():
    whole, _ = asked_of(time_limit=1000)
    part, report = asked_of(lambda count: 0.6 * (count in (100, 101, 102, 103)), time_limit=2)
    assert 100 <= len(part) <= 103
    assert part == whole[: len(part)]
    assert report.passed
    assert "The time limit of 2 s cut the questions short" in str(report)


@pytest.mark.parametrize("seed", range(5))
def test_a_short_beginning_has_every_state_long_horizons_and_repeats(seed):
    beginning = asked_of(seed=seed, time_limit=1000)[0][:80]
    assert {place for place, _ in beginning} == set(range(SIZE))
    assert {1, 2, 30} <= {horizon for _, horizon in beginning}
    assert len(beginning) - len(set(beginning)) >= 8


def test_a_changed_answer_is_caught_before_the_list_is_cut(undiagnosed):
    seen = []

    def forgetful(parameters, place, horizon):
        seen.append((place, horizon))
        if len(seen) > 30:
            time.sleep(0.2)
        return horizon + (seen.count((place, horizon)) > 1)

    assert "asked again" in example(check(ring, forgetful, time_limit=1)).note


def test_each_point_is_asked_its_horizon_however_little_time_it_has():
    def wrong_at_the_end(parameters, place, horizon):
        time.sleep(0.01)
        return parameters.rent * horizon + (horizon == 30 and parameters.rent == 40)

    report = check(ring, wrong_at_the_end, vary={"rent": range(1, 41)}, time_limit=0.5)
    assert example(report).horizon == 30


def slow_from(first_slow, fault=None):
    """A function whose time grows with the horizon, until it is too long at `first_slow`."""

    def solve(parameters, place, horizon):
        threading.Event().wait(60 if horizon >= first_slow else 0.012)
        return horizon + ((place, horizon) == fault)

    return solve


@pytest.mark.slow
@pytest.mark.parametrize("form", ["by state", "by stage", "sampled"])
def test_a_horizon_that_was_never_answered_is_no_pass(form):
    by_state = slow_from(5)
    by_stage = lambda parameters, horizon: [by_state(parameters, 0, horizon)] * SIZE  # noqa: E731
    options = {"sample": 2} if form == "sampled" else {}
    solve = by_stage if form == "by stage" else by_state
    report = check(ring, solve, horizon=5, time_limit=1, **options)
    assert report.verdict == "inconclusive"
    assert "horizon 5 was never answered. The longest that was is 4." in report.reason


@pytest.mark.slow
def test_with_a_clock_the_start_must_be_answered():
    report = check(timed_walk, slow_from(8), time_limit=1)
    assert report.verdict == "inconclusive"
    assert "horizon 8 was never answered. The longest that was is 7." in report.reason


@pytest.mark.slow
def test_short_horizons_are_still_asked_after_a_call_has_timed_out(undiagnosed):
    report = check(ring, slow_from(4, fault=(SIZE - 1, 1)), time_limit=2)
    assert (example(report).state, example(report).horizon) == (SIZE - 1, 1)


def test_our_recursion_alone_must_reach_the_horizon_too():
    report = check(ring, horizon=3000, reference="native", time_limit=0.01)
    assert report.verdict == "inconclusive"
    assert "horizon 3000 was never answered" in report.reason
    assert check(ring, horizon=math.inf, reference="native").passed
