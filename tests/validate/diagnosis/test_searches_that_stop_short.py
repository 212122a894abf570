"""A policy from an iteration that stopped early, and indices from a range that is too narrow."""

import math

import numpy as np
import pytest

from mdpbuild import Model
from mdpvalidate import check

LEVELS = np.arange(9)


def machine(price=12):
    def outcomes(wear, mend):
        return [(1, 0, price)] if mend else [(0.5, min(wear + 1, 8), wear), (0.5, wear, wear)]

    return Model.from_functions(0, lambda wear: [0, 1], outcomes, discount=0.95, horizon=math.inf)


def until_the_policy_repeats(parameters, horizon):
    values = np.zeros(9)
    policies = []
    while len(policies) < 2 or policies[-1] != policies[-2]:
        running = LEVELS + 0.95 * (values + values[np.minimum(LEVELS + 1, 8)]) / 2
        mending = parameters.price + 0.95 * values[0]
        values = np.minimum(running, mending)
        policies.append((mending < running).astype(int).tolist())
    return None, policies[-1]


def test_a_policy_that_repeats_has_not_converged():
    report = check(machine, until_the_policy_repeats, vary={"price": [12, 20]})
    assert report.verdict == "failed"
    assert report.diagnosis == ["stopped before convergence"]


def test_a_policy_that_no_sweep_has_gets_no_name():
    report = check(machine, lambda p, wear, t: (None, wear % 2))
    assert report.verdict == "failed"
    assert report.diagnosis == []


def ageing():
    """Its Whittle index at the average is age * (age + 1) / 2 (Kadota and others)."""

    def outcomes(age, send):
        return [(1, 1 if send else min(age + 1, 12), age)]

    return Model.from_functions(1, lambda age: [0, 1], outcomes, variables=["age"])


def diagnosed(change):
    def index(parameters, age, horizon):
        capped = min(age, 11)  # The last age stays as it is, and so ties with the one before.
        return change(capped * (capped + 1) / 2)

    return check(ageing, index, index=1, horizon=math.inf)


@pytest.mark.parametrize(("low", "high", "ends"), [(0, 20, "20"), (5, 99, "5"), (2, 40, "2 or 40")])
def test_indices_that_are_clipped(low, high, ends):
    report = diagnosed(lambda index: min(max(index, low), high - 1e-7))
    assert report.diagnosis == ["search range too narrow"]
    assert f"every wrong index is {ends}, the end of its search" in report.diagnosis_note


def test_other_wrong_indices():
    assert diagnosed(lambda index: index).passed
    assert diagnosed(lambda index: -index).diagnosis == ["negated values"]
    assert diagnosed(lambda index: 0.9 * index).diagnosis == []
    assert diagnosed(lambda index: 20).diagnosis == []
