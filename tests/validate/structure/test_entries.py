"""Claims about actions that are tuples, against trying every optimal policy."""

import itertools
import random

import pytest

from classics import built
from mdpbuild import InputError, Model
from mdpvalidate import check_structure
from mdpvalidate.structure import entrywise

PAIRS = list(itertools.product(range(3), repeat=2))


def with_optimal(sets, actions=PAIRS, **fields):
    """A model of one step, in which just the actions of `sets` are optimal."""
    table = {s: {a: [(1, s, 1 if a in own else 2)] for a in actions} for s, own in sets.items()}
    return built(table, horizon=1, **fields)


def outcome(model, claim, **options):
    (result,) = check_structure(model, claim, reference="native", **options).checks
    return result


def is_below(first, second):
    return all(a <= b for a, b in zip(first, second, strict=True))


def is_s_s(sizes):
    levels = itertools.product(range(-1, len(sizes)), range(8))
    return any(
        sizes == [top - x if x <= s else 0 for x in range(len(sizes))]
        for s, top in levels
        if top > s
    )


SHAPES = {
    "increasing": lambda values: values == sorted(values),
    "decreasing": lambda values: values == sorted(values, reverse=True),
    "threshold": lambda values: len(list(itertools.groupby(values))) <= 2,
    "(s,S)": is_s_s,
}


def truths(policy):
    found = {
        f"policy[{entry}] {name} in x": has_shape([action[entry] for action in policy])
        for name, has_shape in SHAPES.items()
        for entry in (0, 1)
    }
    found["policy increasing in x"] = all(map(is_below, policy, policy[1:]))
    found["policy decreasing in x"] = all(map(is_below, policy[1:], policy))
    found["policy threshold in x"] = SHAPES["threshold"](policy)
    return found


@pytest.mark.parametrize("reference", ["native", "exact"])
def test_claims_on_a_line(reference):
    rng = random.Random(reference)
    seen = set()
    for _ in range(60):
        sets = {x: rng.sample(PAIRS, rng.choice([1, 2, 4])) for x in range(rng.randint(3, 4))}
        every = [truths(policy) for policy in itertools.product(*sets.values())]
        model = with_optimal(sets, rng.sample(PAIRS, 9), variables=["x"])
        for result in check_structure(model, list(every[0]), reference=reference).checks:
            holds = [each[result.name] for each in every]
            assert (result.status == "pass", result.every) == (any(holds), all(holds)), sets
            seen.add((result.name, result.status))
    assert len(seen) == 2 * len(every[0])


def rises_on_grid(states, policy):
    pairs = itertools.combinations(zip(states, policy, strict=True), 2)
    return all(is_below(a, b) for (s, a), (t, b) in pairs if s[0] == t[0] or s[1] == t[1])


def test_one_policy_must_rise_in_both_variables():
    rng = random.Random(0)
    states = list(itertools.product(range(3), range(2)))
    seen = set()
    for _ in range(100):
        near = {s: [a for a in PAIRS if abs(sum(a) - sum(s) - 0.5) < 2] for s in states}
        sets = {s: rng.sample(near[s], rng.randint(1, 3)) for s in states}
        holds = [rises_on_grid(states, each) for each in itertools.product(*sets.values())]
        result = outcome(with_optimal(sets, variables=["a", "b"]), "policy increasing in a,b")
        assert (result.status == "pass", result.every) == (any(holds), all(holds)), sets
        seen.add(result.status)
    assert seen == {"pass", "fail"}


def twisted_square(*more):
    """Each candidate suits one of each neighbour's, but the two paths disagree at the far end."""
    sets = {
        (0, 0): [(1, 0, 0, 0), (0, 1, 0, 0)],
        (0, 1): [(1, 0, 1, 0), (0, 1, 0, 1)],
        (1, 0): [(1, 0, 0, 1), (0, 1, 1, 0)],
        (1, 1): [(1, 1, 1, 0), (1, 1, 0, 1), *more],
    }
    actions = sorted(set().union(*sets.values()))
    return with_optimal(sets, actions, variables=["a", "b"])


def test_neighbours_that_suit_each_other_can_still_allow_no_policy():
    assert outcome(twisted_square(), "policy increasing in a").status == "pass"
    assert outcome(twisted_square(), "policy increasing in b").status == "pass"
    result = outcome(twisted_square(), "policy increasing in a,b")
    assert result.status == "fail"
    assert "however the ties" in result.counterexample.note


@pytest.mark.parametrize("way_out", [(1, 0, 1, 1), (0, 1, 1, 1)])
def test_a_choice_is_taken_back(way_out):
    assert outcome(twisted_square(way_out), "policy increasing in a,b").status == "pass"


def test_a_search_that_is_given_up_decides_nothing(monkeypatch):
    monkeypatch.setattr(entrywise, "MOST_DEAD_ENDS", 0)
    report = check_structure(twisted_square(), "policy increasing in a,b")
    assert report.verdict == "inconclusive"


def test_what_an_entry_found_and_where_it_fails():
    model = with_optimal({0: [(2, 1)], 1: [(1, 1)], 2: [(0, 1)], 3: [(0, 2)]}, variables=["x"])
    assert outcome(model, "policy[0] (s,S) in x").found == {"s": 1, "S": 2}
    assert outcome(model, "Policy [ 1 ] threshold in x").found == {"threshold": 3}
    example = outcome(model, "policy[1] decreasing in x").counterexample
    assert (example.state, example.expected) == (3, "at most 1 in entry 1")
    example = outcome(model, "policy increasing in x").counterexample
    assert (example.state, example.expected) == (1, "at least (2,1) in each entry")
    surveyed = {each.name: each.status for each in check_structure(model).checks}
    assert surveyed["policy[0] decreasing in x"] == "pass"
    assert surveyed["policy decreasing in x"] == "fail"


def test_words_in_an_entry_are_ordered_as_listed():
    actions = list(itertools.product(range(2), ["slow", "fast"]))
    model = with_optimal({0: [(1, "slow")], 1: [(0, "fast")]}, actions, variables=["x"])
    report = check_structure(model, ["policy[1] increasing in x", "policy decreasing in x"])
    assert [each.status for each in report.checks] == ["pass", "fail"]
    assert "slow < fast" in str(report)


@pytest.mark.parametrize("index", ["2", "-1", "fast", ""])
def test_an_entry_that_no_action_has_is_refused(index):
    with pytest.raises(InputError, match="from 0"):
        outcome(with_optimal({0: PAIRS, 1: PAIRS}), f"policy[{index}] increasing in state")


@pytest.mark.parametrize("claim", ["policy[0] increasing in x", "policy increasing in x"])
def test_tuples_among_other_actions_decide_nothing(claim):
    model = with_optimal({0: [(0, 1)], 1: [(1, 0)]}, ["wait", (0, 1), (1, 0)], variables=["x"])
    assert check_structure(model, claim).verdict == "inconclusive"


def test_an_entry_across_a_parameter():
    def make(price=0):
        def outcomes(state, action):
            return [(1, state, 1 + abs(action[0] - price) + abs(action[1] + price - 2))]

        return Model.from_functions(0, lambda state: PAIRS, outcomes, horizon=1)

    claims = [f"policy{entry} increasing in price" for entry in ("[0]", "[1]", "")]
    report = check_structure(make, claims, vary={"price": [0, 1, 2]})
    assert [each.status for each in report.checks] == ["pass", "fail", "fail"]


def test_q_is_compared_between_tuples_that_are_ordered():
    rng = random.Random(0)
    seen = set()
    for _ in range(40):
        actions = rng.sample(PAIRS, 4)
        gain = {a: rng.randint(0, 2) - sum(a) for a in actions}
        table = {x: {a: [(1, x, 9 + x * gain[a])] for a in actions} for x in range(2)}
        ordered = [(a, b) for a, b in itertools.permutations(actions, 2) if is_below(a, b)]
        result = outcome(built(table, horizon=1), "q submodular in state")
        assert (result.cases, result.failures) == (
            len(ordered),
            sum(gain[b] > gain[a] for a, b in ordered),
        )
        seen.add(result.status)
    assert seen == {"pass", "fail"}


@pytest.mark.parametrize("scale", [1e-9, 1, -1e9])
def test_verdicts_do_not_depend_on_units_or_on_the_order_of_listing(scale):
    sets = {0: [(0, 2), (1, 0)], 1: [(1, 1), (0, 1)], 2: [(2, 1)]}
    claims = list(truths([(0, 0)] * 3))
    table = {
        x: {a: [(1, x, scale * (1 if a in own else 2))] for a in PAIRS[::-1]}
        for x, own in sets.items()
    }
    changed = built(table, horizon=1, variables=["x"], maximize=scale < 0)
    first, second = (
        [(each.status, each.every, each.found) for each in check_structure(model, claims).checks]
        for model in (with_optimal(sets, variables=["x"]), changed)
    )
    assert first == second
