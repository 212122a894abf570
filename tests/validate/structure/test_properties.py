"""Claims on random models, against their definitions and against trying every optimal policy."""

import itertools
import math
import random
from fractions import Fraction

import pytest

import enumeration
from classics import built
from mdpbuild import Model
from mdpvalidate import check_structure
from reports import failed


def is_rising(values):
    return all(a <= b for a, b in itertools.pairwise(values))


def is_s_s(actions):
    return any(
        actions == tuple(top - x if x <= s else 0 for x in range(len(actions)))
        for s in range(-1, len(actions))
        for top in range(s + 1, 12)
    )


LINE = {
    "policy increasing in x": is_rising,
    "policy decreasing in x": lambda actions: is_rising(actions[::-1]),
    "policy threshold in x": lambda actions: len(list(itertools.groupby(actions))) <= 2,
    "policy (s,S) in x": is_s_s,
}


def tied_table(rng, states):
    """Few different costs and successors, so that many actions tie."""

    def outcomes():
        successor = rng.choice(states) if rng.random() < 0.3 else states[0]
        return [(Fraction(1, 2), each, rng.choice([1, 1, 1, 2])) for each in (successor, states[0])]

    return {
        s: {a: outcomes() for a in sorted(rng.sample(range(4), rng.randint(1, 4)))} for s in states
    }


def optimal_sets(table, values, discount):
    q = {
        s: {a: sum(p * (c + discount * values[t]) for p, t, c in moves) for a, moves in own.items()}
        for s, own in table.items()
    }
    best = {s: min(q[s].values()) for s in table}
    return best, [[a for a in q[s] if q[s][a] == best[s]] for s in table]


def verdicts(sets_by_horizon, has_shape):
    shaped = [[has_shape(p) for p in itertools.product(*sets)] for sets in sets_by_horizon]
    return "pass" if all(map(any, shaped)) else "fail", all(map(all, shaped))


@pytest.mark.parametrize("seed", range(6))
def test_policy_claims_on_a_line(seed):
    rng, seen = random.Random(seed), set()
    for _ in range(20):
        table, horizon = (
            tied_table(rng, list(range(rng.randint(3, 4)))),
            rng.choice([1, 2, math.inf]),
        )
        discount, values, sets = Fraction(rng.choice([1, 9]), 10), dict.fromkeys(table, 0), []
        if horizon == math.inf:
            each = (enumeration.discounted(table, p, discount) for p in enumeration.policies(table))
            values = min(each, key=sum)
        for _ in range(1 if horizon == math.inf else horizon):
            values, optimal = optimal_sets(table, values, discount)
            sets.append(optimal)
        mdp = built(table, variables=["x"], discount=discount, horizon=horizon)
        for result in check_structure(mdp, LINE, reference=rng.choice(["native", "exact"])).checks:
            assert (result.status, result.every) == verdicts(sets, LINE[result.name]), (
                result,
                sets,
            )
            seen.add((result.status, result.every))
    assert len(seen) >= 2


def test_one_policy_must_rise_in_both_variables():
    rng, seen = random.Random(0), set()
    for _ in range(100):
        states = sorted(rng.sample(list(itertools.product(range(3), range(2))), 5))
        table = tied_table(rng, states)

        def rises(actions, states=states):
            pairs = itertools.combinations(zip(states, actions, strict=True), 2)
            return all(a <= b for (s, a), (t, b) in pairs if s[0] == t[0] or s[1] == t[1])

        mdp = built(table, variables=["a", "b"], horizon=1)
        (result,) = check_structure(mdp, "policy increasing in a,b", reference="native").checks
        sets = optimal_sets(table, dict.fromkeys(table, 0), 1)[1]
        assert (result.status, result.every) == verdicts([sets], rises)
        seen.add(result.status)
    assert seen == {"pass", "fail"}


def test_pairs_that_pass_can_still_allow_no_policy():
    table = {x: {a: [(1, x, 1)] for a in own} for x, own in enumerate([[1], [0, 1], [0]])}
    (result,) = check_structure(built(table, horizon=1), "policy increasing in state").checks
    assert (result.counterexample.state, result.counterexample.got) == (2, [0])
    assert "state 0 must take at least 1, so state 1 must" in result.counterexample.note


def with_values(values, **fields):
    return built({s: {"a": [(1, s, value)]} for s, value in values.items()}, horizon=1, **fields)


def is_k_convex(f, k):
    triples = itertools.combinations(sorted(f), 3)
    return all(k + f[z] >= f[y] + (z - y) * Fraction(f[y] - f[x], y - x) for x, y, z in triples)


@pytest.mark.parametrize("reference", ["native", "exact"])
def test_value_claims_on_uneven_lines(reference):
    rng, seen = random.Random(1), set()
    for _ in range(100):
        bend, k = rng.choice([0, 1]), rng.randint(1, 12)
        f = {
            x: bend * x * x + rng.randint(0, 4)
            for x in sorted(rng.sample(range(-5, 6), rng.randint(3, 8)))
        }
        negated = {x: -value for x, value in f.items()}
        truths = {
            "increasing": is_rising(f.values()),
            "decreasing": is_rising(negated.values()),
            "convex": is_k_convex(f, 0),
            "concave": is_k_convex(negated, 0),
            f"{k}-convex": is_k_convex(f, k),
            f"{k}-concave": is_k_convex(negated, k),
        }
        report = check_structure(
            with_values(f), [f"value {s} in state" for s in truths], reference=reference
        )
        assert [each.status == "pass" for each in report.checks] == list(truths.values()), f
        seen |= set(enumerate(truths.values()))
    assert len(seen) == 12


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_small_breach_is_seen_at_any_scale(scale):
    def breached(size):
        square = itertools.product(range(3), repeat=2)
        values = {(a, b): scale * (0.1 * a + 0.7 * b + size * (a == b == 2)) for a, b in square}
        claims = ["value submodular in x1,x2", "value supermodular in x1,x2", "value concave in x1"]
        return [each.status for each in check_structure(with_values(values), claims).checks]

    assert (breached(0), breached(1e-8)) == (["pass"] * 3, ["fail", "pass", "fail"])


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("horizon", "discount"), [(150, 1), (math.inf, 0.999), (math.inf, 1)])
@pytest.mark.parametrize("pull", [0.9, 0.003])
def test_no_false_alarm_with_ties_everywhere(scale, horizon, discount, pull):
    """All actions have one mean cost and one mean step, so they tie, and V is linear in a."""

    def outcomes(state, action):
        a, b = state
        cost, spread = scale * (0.3 * a - 0.7), (action + 1) * 0.1 / 3
        moves = [(pull * a / 24, a - 1, b), (pull * (12 - a) / 24, a + 1, b)]
        moves += [(spread, a, (b + 1) % 7), (spread, a, (b + 3) % 7)]
        moves.append((1 - sum(move[0] for move in moves), a, b))
        return [(chance, (x, y), cost) for chance, x, y in moves]

    model = Model.from_functions((0, 0), lambda s: range(3), outcomes, variables=["a", "b"])
    report = check_structure(model, horizon=horizon, discount=discount)
    assert failed(report) == {"value decreasing in a"}
    assert {each.every for each in report.checks if each.name.startswith("policy")} == {False}
