"""No false claim is proved, and most true ones are. Plain value iteration says which is which."""

from collections import Counter

import pytest

import mdpvalidate
from judging_proofs import judge, share_proved, tally
from mdpbuild import Model
from shapes_by_iteration import refuted


@pytest.mark.slow
@pytest.mark.parametrize(("variables", "models"), [(1, 20), (2, 8)])
def test_random_models(variables, models, tmp_path):
    counts = Counter()
    for seed in range(models):
        verdicts = judge(seed, variables, tmp_path)
        assert (False, True) not in verdicts.values(), (seed, verdicts)
        counts += tally(verdicts)
    assert counts["value", False, False] >= 30
    assert counts["policy", False, False] >= 8
    assert share_proved(counts, "value") >= 0.9
    assert share_proved(counts, "policy") >= 0.75


def queue(p=0.5, price=2, slope=0, dip=0, far=30, salvage=0):
    """A queue that can be cleared at a price. The other parameters each spoil its structure."""

    def outcomes(n, clear):
        holding = n - dip * (n == far)
        if clear:
            return [(1, 0, holding + price + slope * n)]
        return [(p, n + 1, holding), (1 - p, n, holding)]

    def terminal(n):
        return -salvage * (n >= far)

    return Model.from_functions(0, lambda n: [0, 1], outcomes, terminal=terminal, variables=["n"])


def status(claim, ranges, **parameters):
    report = mdpvalidate.prove(queue, claim, ranges=ranges, parameters=parameters, random=1)
    return report.checks[0].status


RANGES = {"p": (0, 1), "price": (0, None)}
INCREASING = "value increasing in n"


@pytest.mark.parametrize("claim", [INCREASING, "policy increasing in n"])
def test_the_unspoilt_queue_is_proved(claim):
    assert status(claim, RANGES) == "proved"


@pytest.mark.parametrize("spoiler", ["dip", "salvage"])
@pytest.mark.parametrize("claim", [INCREASING, "policy increasing in n"])
def test_a_claim_that_fails_only_at_a_far_state_or_by_the_terminal_values(claim, spoiler):
    setting = [{spoiler: 500, "far": 40}]
    assert not refuted(queue, setting, {"n": None}, [claim], judged=20, horizon=10)
    assert refuted(queue, setting, {"n": None}, [claim], judged=45, horizon=10)
    # No walk or search gets this far, so only the proof itself can see the fault.
    assert status(claim, RANGES, **{spoiler: 500, "far": 10**9}) == "open"


def test_a_claim_that_fails_only_at_one_end_of_a_range():
    """The cost falls from one state to the next if the dip is above 1."""
    ends = [{"dip": 1}], [{"dip": 1.000001}]
    assert not refuted(queue, ends[0], {"n": None}, [INCREASING], judged=35, horizon=10)
    assert refuted(queue, ends[1], {"n": None}, [INCREASING], judged=35, horizon=10)
    assert status(INCREASING, {**RANGES, "dip": (0, 1)}) == "proved"
    assert status(INCREASING, {**RANGES, "dip": (0, "1.000000000000001")}) != "proved"


def test_a_policy_claim_that_fails_only_at_one_end_of_a_range():
    """With one step to go and a negative price, clearing pays until the slope outweighs it."""
    claim = "policy increasing in n"
    assert refuted(queue, [{"slope": 0.1, "price": -1}], {"n": None}, [claim], 20, 1)
    assert status(claim, {"price": (-1, 5), "slope": (-1, 0)}) == "proved"
    assert status(claim, {"price": (-1, 5), "slope": (-1, "1e-12")}) != "proved"
