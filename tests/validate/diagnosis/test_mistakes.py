"""Each general mistake, made by hand in three unlike models."""

from functools import partial

import numpy as np
import pytest

import faulty
from mdpbuild import load_scenario
from mdpvalidate import check
from unlike import MODELS, queue_outcomes, recursion

OFFLOADING = faulty.solver()
every_model = pytest.mark.parametrize("name", MODELS)
NUMBERS = {
    "queues": ("first", "holding", "overflow", 1),
    "machine": ("wear", "repair", "price", "mend"),
    "shop": ("busy", "price", "cost", 2),
}
"""For each model: a probability, two other parameters, and an action that it needs."""


def values(change, plain):
    right = recursion(plain)
    return lambda p, state, t: change(lambda s, k: right(p, s, k)[0], state, t)


def mistakes(name):
    plain, (chance, one, other, needed) = MODELS[name], NUMBERS[name]

    def without(state):
        return [each for each in plain.actions(state) if each != needed]

    def counted_from_1(p, state, t):
        value, action = recursion(plain)(p, state, t)
        return value, list(plain.actions(state)).index(action) + 1

    return {
        "negated values": values(lambda v, s, t: -v(s, t), plain),
        "opposite objective": recursion(plain._replace(best=max if plain.best is min else min)),
        "horizon one too long": values(lambda v, s, t: v(s, t + 1), plain),
        "horizon one too short": values(lambda v, s, t: v(s, t - 1), plain),
        "discount left out": recursion(plain._replace(discount=1)),
        "discount applied once too often": values(lambda v, s, t: plain.discount * v(s, t), plain),
        "terminal values left out": recursion(plain._replace(terminal=lambda state: 0)),
        "average reported for total": values(lambda v, s, t: v(s, t) / t, plain),
        "values off by a constant": values(lambda v, s, t: v(s, t) + 2.5, plain),
        "constant values": lambda p, state, t: 1.0,
        "single precision": values(lambda v, s, t: np.float32(v(s, t)), plain),
        "actions counted from 1": counted_from_1,
        f"action {needed} left out": recursion(plain._replace(actions=without)),
        f"parameter {one} ignored": recursion(plain, lambda p: {**p, one: 0}),
        f"parameters {one} and {other} swapped": recursion(
            plain, lambda p: {**p, one: p[other], other: p[one]}
        ),
        f"1 - {chance} used for {chance}": recursion(plain, lambda p: {**p, chance: 1 - p[chance]}),
    }


@pytest.mark.parametrize(("name", "mistake"), [(n, each) for n in MODELS for each in mistakes(n)])
def test_each_mistake_is_caught_and_named(name, mistake):
    report = check(MODELS[name].family, mistakes(name)[mistake])
    assert not report.passed and report.diagnosis == [mistake], report


@every_model
@pytest.mark.parametrize("last_tie", [False, True])
def test_a_right_solver_passes_however_it_breaks_ties(name, last_tie):
    _, one, other, _ = NUMBERS[name]
    grid = {one: [0, 1, 3], other: [0, 3]}
    report = check(MODELS[name].family, recursion(MODELS[name], last_tie=last_tie), vary=grid)
    assert report.passed and len(report.scenarios) == 6 and not report.diagnosis, report


@every_model
def test_a_wrong_solver_that_matches_no_mistake_gets_no_name(name):
    report = check(
        MODELS[name].family, values(lambda v, s, t: v(s, t) * (1 + t / 50), MODELS[name])
    )
    assert not report.passed and report.diagnosis == []
    assert "no known mistake" in report.diagnosis_note


@every_model
def test_a_default_that_was_written_into_the_solver(name):
    plain, key = MODELS[name], NUMBERS[name][1]
    default = plain.family.__defaults__[plain.family.__code__.co_varnames.index(key)]
    solve = recursion(plain, lambda p: {**p, key: default})
    assert check(plain.family, solve).passed
    assert check(plain.family, solve, vary={key: [default, 1]}).diagnosis == [
        f"parameter {key} ignored"
    ]


def test_swapped_events():
    plain = MODELS["queues"]._replace(outcomes=partial(queue_outcomes, wait_first=True))
    assert check(plain.family, recursion(plain)).diagnosis == ["events join and wait swapped"]


def test_a_reversed_state():
    solve = values(lambda v, s, t: v(s[::-1], t), MODELS["queues"])
    assert check(MODELS["queues"].family, solve).diagnosis == ["state reversed"]


def test_an_array_with_a_dummy_first_cell():
    right = recursion(MODELS["shop"])

    def solve(p, horizon):
        return np.array([0, *(right(p, stock, horizon)[0] for stock in range(5))])

    assert check(MODELS["shop"].family, solve).diagnosis == ["states counted from 1"]


@pytest.mark.parametrize("name", ["queues", "shop"])
def test_a_table_with_states_counted_from_1(name, tmp_path):
    plain, lines = MODELS[name], []

    def record(p, state, t):
        value, _ = recursion(plain)(p, state, t)
        lines.append(f"{' '.join(map(str, np.ravel(state) + 1))},{t},{value!r}")
        return value

    check(plain.family, record)
    (tmp_path / "t.csv").write_text("\n".join(["state,horizon,value", *sorted(set(lines))]))
    report = check(plain.family, tmp_path / "t.csv")
    assert report.diagnosis == ["states counted from 1"], report


@pytest.mark.parametrize(
    ("mistake", "solve"),
    [
        ("constant values", lambda s, state, t: (0.0, 0)),
        ("negated values", lambda s, state, t: -OFFLOADING(s, state, t)[0]),
        ("1 - mu used for mu", lambda s, *q: OFFLOADING(load_scenario(s, mu=1 - s.mu), *q)),
    ],
)
@pytest.mark.slow
def test_general_mistakes_stand_beside_the_papers(mistake, solve):
    assert check("fig4", solve, horizon=3).diagnosis == [mistake]
