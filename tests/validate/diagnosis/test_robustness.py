"""Whatever happens while a mistake is looked for, the verdict stands."""

import sys

import numpy as np
import pytest

from mdpbuild import Model, Outcome
from mdpvalidate import check
from mdpvalidate.diagnosis import matching, trying


def test_events_that_change_the_width_of_the_state():
    def order(rows):
        for size in (0, 1):
            yield Outcome(np.c_[rows, np.full(len(rows), size)], action=size, amount=size + 1)

    def deliver(rows):
        yield Outcome(rows[:, 1:])

    model = Model(start=(0, 0), decision=order, events=[deliver], horizon=4)
    report = check(model, lambda p, state, t: 1.7 * t + sum(state))
    assert report.verdict == "failed"
    assert check(model, lambda p, state, t: t + 1 + 0 * sum(state)).diagnosis == [
        "horizon one too long"
    ]


def fragile(refuse):
    """A model that cannot be made with a rent of 0, which is one of the mistakes to be tried."""

    def make(rent=2, tax=3):
        def outcomes(n, action):
            if not rent:
                refuse()
            return [(1, (n + 1) % 5, rent * n + tax * n**2)]

        return Model.from_functions(0, lambda n: ["on"], outcomes, horizon=1)

    return make


def without_tax(parameters, n, horizon):
    return parameters.rent * n


def raising(error):
    def refuse(*arguments):
        raise error

    return refuse


@pytest.mark.parametrize("refuse", [sys.exit, raising(MemoryError), raising(RecursionError)])
def test_a_model_that_refuses_one_mistake_is_tried_for_the_others(refuse):
    assert check(fragile(refuse), without_tax).diagnosis == ["parameter tax ignored"]


def test_a_model_that_hangs_on_a_mistake(monkeypatch):
    def hang():
        while True:
            pass

    monkeypatch.setattr(trying, "_HANGING_SECONDS", 1)
    report = check(fragile(hang), without_tax)
    assert report.verdict == "failed"
    assert "left untried" in report.diagnosis_note


@pytest.mark.parametrize("error", [IndexError, MemoryError, SystemExit])
@pytest.mark.parametrize("part", ["other_reading", "is_constant", "lost_probability"])
def test_a_fault_in_the_diagnosis_itself(part, error, monkeypatch):
    monkeypatch.setattr(matching, part, raising(error))
    report = check(fragile(sys.exit), lambda p, n, t: n**3)
    assert report.verdict == "failed"
    assert error.__name__ in str(report)


def test_an_interrupt_is_not_swallowed(monkeypatch):
    monkeypatch.setattr(matching, "is_constant", raising(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        check(fragile(sys.exit), without_tax)


def test_the_search_is_bounded_by_a_count(monkeypatch):
    monkeypatch.setattr("mdpvalidate.diagnosis.mistakes._WORK_OF_A_STAGE", 4 * 10**9)
    report = check(fragile(sys.exit), without_tax)
    assert report.verdict == "failed"
    assert "The model is large" in report.diagnosis_note
