"""At the average cost, a poor action fails wherever it recurs, and passes where it is transient."""

import math
import random
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

from classics import built
from mdpbuild import Model
from mdpvalidate import check
from reports import by_name, example, failed

pytestmark = pytest.mark.usefixtures("undiagnosed")

ROOM = 40
BOX = 32


def admission(service, price, room=math.inf):
    """Naor's queue, with arrivals at rate 1 and a holding cost of 1."""

    def rates(n, action):
        return [(action == "admit", n + 1, price), (service * (n > 0), n - 1, 0)]

    def actions(n):
        return ["admit", "reject"] if n < room else ["reject"]

    return Model.from_rates(0, actions, rates, lambda n, action: -n, maximize=True, variables=["n"])


@cache
def best_threshold(service, price):
    """By the stationary distribution under each threshold, in fractions."""

    def gain(limit):
        weights = [Fraction(service) ** -n for n in range(limit + 1)]
        holding = sum(n * weight for n, weight in enumerate(weights))
        return (Fraction(price) * sum(weights[:limit]) - holding) / sum(weights)

    return max(range(60), key=gain)


def admitting_below(threshold):
    return lambda n: "admit" if n < threshold else "reject"


def judged(policy, model, form, is_boxed, tmp_path):
    """`policy(n)` as a candidate of some form. A table and an array end where the box does."""
    states = range((BOX if is_boxed else ROOM) + 1)
    options = {"within": {"n": (0, BOX)}} if is_boxed else {}
    if form == "function":
        return check(model, lambda p, n, horizon: (None, policy(n)), **options)
    if form == "array":
        actions = np.array([policy(n) for n in states])
        return check(model, lambda p, horizon: (None, actions), **options)
    path = tmp_path / "policy.csv"
    path.write_text("\n".join(["n,action", *(f"{n},{policy(n)}" for n in states)]))
    return check(model, path, **options)


@pytest.mark.slow
@pytest.mark.parametrize("is_boxed", [False, True])
@pytest.mark.parametrize("form", ["function", "table", "array"])
@pytest.mark.parametrize("seed", range(3))
def test_one_changed_action_fails_if_and_only_if_its_state_recurs(seed, form, is_boxed, tmp_path):
    generator = random.Random(f"{seed} {form} {is_boxed}")
    service = generator.choice([4, 6, 10, 50])
    # The threshold is about price * (service - 1). Halfway between two, no actions tie.
    price = (generator.randrange(20, 28) + 0.5) / (service - 1)
    threshold = best_threshold(service, price)
    right = admitting_below(threshold)
    model = admission(service, price, math.inf if is_boxed else ROOM)

    def changed_at(state):
        def policy(n):
            return {"admit": "reject", "reject": "admit"}[right(n)] if n == state else right(n)

        return judged(policy, model, form, is_boxed, tmp_path)

    assert str(changed_at(None)).count("transient") == 0
    for state in (generator.randrange(threshold - 1), threshold - 1, threshold):
        report = changed_at(state)
        assert by_name(report)["decisions"].failures == 1
        assert example(report, "decisions").state == state
    # The last was in a state so rare that floats cannot see it in the average.
    assert failed(report) == {"decisions"}

    report = changed_at(generator.randrange(threshold + 1, BOX + 1))
    assert report.passed
    assert "it is not optimal in 1 transient state" in str(report).splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize("limit", [32, 59, math.inf])
def test_a_wrong_threshold_fails_under_a_light_load(limit):
    assert best_threshold(3, 20) == 40
    policy = admitting_below(limit)
    options = {"candidate": lambda p, n, t: (None, policy(n)), "within": {"n": (0, 70)}}
    report = check(admission(3, 20), **options)
    assert failed(report) == {"decisions"}
    assert example(report, "decisions").state == min(limit, 40)
    assert report.passes_at_rtol is None
    (note,) = (each for each in report.notes if "--guarantee" in each)
    assert 0 < float(note.split("at most ")[1].split(". ")[0]) < 1e-9
    assert check(admission(3, 20), guarantee=1e-9, **options)


@pytest.mark.slow
def test_a_slow_server_that_is_never_used():
    """Lin and Kumar's queue. Relative value iteration first uses the slow server at 16 jobs."""

    def actions(state):
        queue, fast, slow = state
        starts = [(0, 0), (1, 0), (0, 1), (1, 1)]
        return [(f, s) for f, s in starts if f + s <= queue and f + fast < 2 and s + slow < 2]

    def rates(state, action):
        queue = state[0] - sum(action)
        fast = state[1] + action[0]
        slow = state[2] + action[1]
        return [
            (0.2, (queue + 1, fast, slow), 0),
            (fast, (queue, 0, slow), 0),
            (0.05 * slow, (queue, fast, 0), 0),
        ]

    def never(p, state, horizon):
        return None, (int(state[0] > 0 and not state[1]), 0)

    model = Model.from_rates((0, 0, 0), actions, rates, lambda x, a: sum(x), variables=[*"qfs"])
    report = check(model, never, within={"q": (0, 40)})
    assert failed(report) == {"decisions"}
    assert example(report, "decisions").state == (16, 1, 0)


def detour(chance):
    """State 0 is poor with `dear`. State 1 may return there by `back`, which ties with `stay`."""
    table = {
        0: {"cheap": [(1, 1, 2)], "dear": [(1, 1, 5)]},
        1: {"stay": [(1, 1, 2)], "back": [(chance, 0, 2), (1 - chance, 1, 2)]},
    }
    return built(table, horizon=math.inf)


@pytest.mark.parametrize("reference", ["toolbox", "native", "exact"])
@pytest.mark.parametrize(
    ("action", "passes"),
    [("stay", True), ("back", False), ({"stay": 0.5, "back": 0.5}, False)],
)
def test_the_graph_is_that_of_the_candidate(action, passes, reference):
    model = detour(Fraction(1, 10**12))
    report = check(model, lambda p, s, t: (None, ["dear", action][s]), reference=reference)
    assert report.verdict == ("passed" if passes else "failed")


def test_a_random_action_in_a_transient_state_is_counted_once():
    table = {0: {"a": [(1, 1, 1)], "b": [(1, 1, 5)], "c": [(1, 1, 6)]}, 1: {"on": [(1, 1, 2)]}}
    mix = {"b": 0.5, "c": 0.5}
    report = check(built(table, horizon=math.inf), lambda p, s, t: (None, [mix, "on"][s]))
    assert report.passed
    assert "not optimal in 1 transient state;" in str(report)


def test_a_step_towards_a_worse_average_is_never_excused():
    table = {
        0: {"safe": [(1, 1, 1)], "risky": [(1 - 1e-13, 1, 1), (1e-13, 2, 1)]},
        1: {"on": [(1, 1, 1)]},
        2: {"on": [(1, 2, 2)]},
    }
    report = check(built(table, horizon=math.inf), lambda p, s, t: (None, "on" if s else "risky"))
    assert failed(report) == {"decisions"}


def test_a_table_that_leaves_transience_open(saved):
    table = {
        0: {"cheap": [(1, 1, 3)], "dear": [(1, 1, 5)]},
        1: {"stay": [(1, 1, 2)], "back": [(1, 0, 9)]},
    }
    model = built(table, horizon=math.inf)
    report = check(model, saved("state,action\n0,dear\n"))
    assert report.verdict == "inconclusive"
    assert by_name(report)["decisions"].status == "inconclusive"
    assert "state 0 is not optimal" in report.reason
    assert check(model, saved("state,action\n0,dear\n1,stay\n"))
    assert check(model, saved("state,action\n0,cheap\n"))


def test_relative_values_that_nothing_confirms(saved):
    """Each of the loops at 1 and 2 has its own constant, so the value of 0 needs both."""
    table = {0: {"go": [(0.5, 1, 1), (0.5, 2, 1)]}, 1: {"a": [(1, 1, 1)]}, 2: {"a": [(1, 2, 1)]}}
    model = built(table, horizon=math.inf)
    report = check(model, saved("state,value\n0,777\n1,0\n"))
    assert report.verdict == "inconclusive"
    assert "Not judged: 1 relative value" in report.reason
    assert check(model, saved("state,value\n0,777\n1,0\n2,1554\n"))
