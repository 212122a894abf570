"""Errors that are hard to see: of a solver that truncates far out, and of the reference itself."""

import math

import pytest

from mdpbuild import Model
from mdpvalidate import check

IDLE = (0,) * 4
"""Further variables that never change. With so many, no truncation confirms a sample."""


def sampled(model, value):
    return check(model, lambda p, state, t: value(state[0]), horizon=math.inf, sample=20).verdict


def annuity(discount=1, end=0):
    """Each time step pays 1, and is the last one with the chance `end`."""

    def outcomes(state, action):
        return [(1 - end, (state[0] + 1, *IDLE), 1), (end, (-1, *IDLE), 1)]

    return Model.from_functions(
        (0, *IDLE), lambda s: ["go"], outcomes, discount=discount, absorbing=lambda s: s[0] < 0
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("by", "kept", "edge"),
    [("discount", 0.9999, 10_000), ("discount", 0.999, 5000), ("end", 0.999, 5000)],
)
def test_an_annuity_that_is_cut_off_beyond_every_walk(by, kept, edge):
    model = annuity(discount=kept) if by == "discount" else annuity(end=1 - kept)

    def worth(share):
        return lambda n: share(n) / (1 - kept) if n >= 0 else 0

    assert sampled(model, worth(lambda n: 1)) == "passed"
    assert sampled(model, worth(lambda n: 1 - kept ** (edge - n))) == "inconclusive"
    assert sampled(model, worth(lambda n: 1 + 0.01 * kept**-n)) == "inconclusive"


@pytest.mark.slow
def test_a_fair_walk_has_no_finite_time_to_ruin():
    """With a second end at N, the time is n (N - n), which solves the equation below N."""

    def outcomes(state, action):
        return [(0.5, (state[0] + step, *IDLE), 1) for step in (1, -1)]

    model = Model.from_functions(
        (3, *IDLE), lambda s: ["go"], outcomes, absorbing=lambda s: s[0] == 0
    )
    assert sampled(model, lambda n: n * (100_000 - n)) == "inconclusive"


@pytest.mark.parametrize("rare", [1e-10, 1e-13])
def test_a_tiny_index_that_is_right_does_not_fail(rare):
    """In state 0, acting only delays the move to state 1, with a `rare` chance, by one time step.

    That forgoes the average reward, which is 4/3 at a charge near 0.
    """
    outcomes = {
        (0, "rest"): [(1, 1, 0)],
        (0, "act"): [(rare, 0, 0), (1 - rare, 1, 0)],
        (1, "rest"): [(1, 1, 1)],
        (1, "act"): [(0.5, 0, 2), (0.5, 1, 2)],
    }
    arm = Model.from_functions(
        0, lambda s: ["rest", "act"], lambda s, a: outcomes[s, a], maximize=True
    )

    def verdict(first):
        return check(arm, lambda p, state, t: 0.5 if state else first, index="act").verdict

    assert verdict(-4 / 3 * rare) != "failed"
    assert verdict(4 / 3 * rare) == "failed"


def shop(service=3, price=20):
    def rates(n, action):
        return [(1 if action == "admit" else 0, n + 1, price), (service if n else 0, n - 1, 0)]

    return Model.from_rates(
        0, lambda n: ["admit", "reject"], rates, lambda n, a: -n, maximize=True, variables=["n"]
    )


@pytest.mark.slow
def test_a_selfish_threshold_is_no_matter_of_precision():
    def selfish(p, n, horizon):
        return None, "admit" if (n + 1) / p.service < p.price else "reject"

    report = check(shop, selfish, within={"n": (0, 70)})
    assert report.verdict == "failed"
    assert report.diagnosis == []
    assert report.passes_at_rtol is None


def test_a_table_of_the_truncated_model(tmp_path):
    """One step from the end, the value of the counter is its cost."""
    counter = Model.from_functions(
        0, lambda n: ["go"], lambda n, a: [(1, n + 1, n)], variables=["n"], horizon=1
    )
    table = tmp_path / "values.csv"
    table.write_text("n,horizon,value\n0,1,0\n1,1,1\n2,1,2\n")
    assert check(counter, table, within={"n": (0, 2)}, as_cut=True).passed
