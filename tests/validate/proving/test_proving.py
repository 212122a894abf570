"""`prove` in Python: what it proves, and what it must leave open."""

import math
import sys
from fractions import Fraction

import numpy as np
import pytest

import mdpbuild
import mdpvalidate
import textbook_models as textbook
from mdpbuild import Model
from mdpbuild.errors import InputError
from mdpvalidate.proving import prover, reasoning
from mdpvalidate.proving.checker import InvalidCertificate
from mdpvalidate.proving.obstacles import Deadline
from mdpvalidate.proving.polynomials import Fact, unknown
from textbook_models import CHANCE, FROM_0, machine, shop

INCREASING = "value increasing in n"


def only(source, claim=INCREASING, **keywords):
    (check,) = mdpvalidate.prove(source, claim, **{"random": 1, **keywords}).checks
    return check


def walk(cost, step=lambda n: n + 1, **options):
    """A family with one action, whose value is increasing if and only if the `cost` is."""

    def make(p=0.5):
        def outcomes(n, action):
            return [(p, step(n), cost(n)), (1 - p, n, cost(n))]

        return Model.from_functions(0, lambda n: [0], outcomes, variables=["n"], **options)

    return make


@pytest.mark.slow
@pytest.mark.parametrize("theorem", textbook.THEOREMS, ids=lambda each: each["source"].__name__)
def test_textbook_theorems_are_proved(theorem):
    report = mdpvalidate.prove(**theorem, random=1, time_limit=600)
    assert [(each.status, each.reason) for each in report.checks] == [("proved", None)] * len(
        theorem["claims"]
    )
    assert report.passed


def test_a_proof_says_what_it_holds_for():
    report = mdpvalidate.prove(shop, "policy threshold in n", ranges={"price": FROM_0})
    (check,) = report.checks
    assert "at most once as n rises, from admit to reject" in check.statement
    assert set(check.hypothesis) == {
        "concave in n: 2*V(n + 1) >= V(n + 2) + V(n)",
        "decreasing in n: V(n) >= V(n + 1)",
    }
    assert "n >= 0, and for all price >= 0" in report.scope
    assert "at least 9/4" in report.scope
    assert str(report.scenarios[0]) == "service=1.25"


def test_only_a_discounted_proof_carries_over_to_a_discount():
    plain = only(walk(lambda n: n)).carries_over
    discounted = only(walk(lambda n: n), discount=0.9).carries_over
    assert ["long-run average" in each for each in plain] == [True, False]
    assert "not to some other limit" in plain[1]
    assert not any("the discounted infinite" in each for each in plain)
    assert ["the discounted infinite" in each for each in discounted] == [True]


def test_a_survey_lists_the_true_claims_and_not_their_mirrors():
    report = mdpvalidate.prove(machine, ranges={"price": FROM_0, "risk": CHANCE})
    assert [each.name for each in report.checks if each.status == "proved"] == [
        "value increasing in wear",
        "value concave in wear",
        "policy increasing in wear",
        "policy threshold in wear",
    ]


def caught(n):
    try:
        return [0, 1, 2, 3, 4, 5, 6, 0][n]
    except IndexError:
        return n


def matched(n):
    match n:
        case int(7):
            return 0
    return n


SEVEN = 7
CALLS = [0]


def counted(n):
    CALLS[0] += 1
    return n if CALLS[0] < 10**6 else -n


def stored_in_the_family(p=0.5):
    prices = iter(range(10**5))

    def outcomes(n, action):
        return [(1, n + 1, n + 0 * next(prices))]

    return Model.from_functions(0, lambda n: [0], outcomes, variables=["n"])


FALSE = {
    "isinstance": walk(lambda n: 0 if isinstance(n, int) and n == 7 else n),
    "type": walk(lambda n: 0 if type(n) is int and n == 7 else n),
    "is": walk(lambda n: 0 if n is SEVEN else n),
    "dict": walk(lambda n: {7: 0}.get(n, n)),
    "set": walk(lambda n: 0 if n in {7, 9} else n),
    "try": walk(caught),
    "str": walk(lambda n: 0 if str(n) == "7" else n),
    "match": walk(matched),
    "isscalar": walk(lambda n: 0 if np.isscalar(n) and n == 7 else n),
    "float at an edge": walk(lambda n: (n if n * 0.1 <= 0.3 else 0) if n <= 3 else n),
    "float at a far edge": walk(lambda n: n if n * 0.1 <= 300.4 or n > 3004 else 0),
    "float within a path": walk(lambda n: n if n * 0.1 * 10 == n else 0),
    "lost digits": walk(lambda n: n if (n + 1e16) - 1e16 == n else 0),
    "a counter": walk(counted),
    "an iterator": stored_in_the_family,
    "a far state": walk(lambda n: 0 if n == 10**6 else n),
    "far terminal values": walk(lambda n: n, terminal=lambda n: -5 * (n > 10**4)),
}


@pytest.mark.parametrize("name", FALSE)
def test_a_false_claim_is_not_proved(name):
    assert only(FALSE[name], ranges={"p": CHANCE}).status != "proved"


def test_the_same_walk_is_proved_where_the_claim_is_true():
    family = walk(lambda n: {7: 7}.get(n, n))
    assert only(family, ranges={"p": CHANCE}).status == "proved"


def test_a_claim_that_fails_at_one_end_of_a_range_only_is_not_proved():
    def make(slope=1):
        return walk(lambda n: slope * n)()

    assert only(make, ranges={"slope": (0, None)}).status == "proved"
    assert only(make, ranges={"slope": (Fraction(-1, 10**12), None)}).status != "proved"


def test_the_discount_is_kept():
    """One step has the slope 1 - 2 * discount, which is below 0 for a discount above 1/2."""
    make = walk(lambda n: n, terminal=lambda n: -2 * n, horizon=1)
    lemma = "V(n) - V(n + 1) <= 2"
    assert only(make, lemmas=lemma, discount=0.4).status == "open"
    assert only(make, lemmas=lemma, discount=0.6).status == "refuted"


def test_a_claim_is_refuted_with_its_counterexample():
    def make(slope=0.5):
        return walk(lambda n: (1 - slope) * n, lambda n: min(n + 1, 5))()

    report = mdpvalidate.prove(make, INCREASING, ranges={"slope": (0, 2)})
    assert report.verdict == "failed"
    assert report.checks[0].status == "refuted"
    assert report.checks[0].counterexample.scenario.slope > 1


def test_what_holds_at_each_finite_horizon_and_not_for_the_total_is_refuted():
    """Waiting in state 1 puts a cost of 2 off until it is too late, but not for ever."""

    def outcomes(n, action):
        if action == "wait":
            return [(1, n, 0)]
        return (
            [(1, *{0: (3, -1), 1: (2, -0.5), 3: (2, 2), 4: (1, 10)}[n])]
            if n < 5
            else [(0.5, 0, 11), (0.5, 4, 11)]
        )

    def actions(n):
        return ["wait", "go"] if n == 0 else ["go"]

    model = Model.from_functions(5, actions, outcomes, absorbing=lambda n: n == 2, variables=["n"])
    assert only(model, horizon=math.inf).status == "refuted"
    assert only(model, horizon=6).status != "refuted"


def test_an_open_claim_shows_the_case_that_is_stuck():
    check = only(walk(lambda n: 0 if n == 10**6 else n))
    assert check.status == "open"
    assert "stuck in the induction step, in the case n = 999999" in check.reason


@pytest.mark.parametrize(
    ("outcomes", "fault"),
    [
        (lambda p: [(p, 1, 0), (p, 0, 0)], "may not sum to 1"),
        (lambda p: [(2 * p, 1, 0), (1 - 2 * p, 0, 0)], "may be negative"),
    ],
)
def test_a_row_that_is_no_distribution_somewhere_in_the_range_is_found(outcomes, fault):
    def make(p=0.5):
        return Model.from_functions(0, lambda n: [0], lambda n, a: outcomes(p), variables=["n"])

    assert fault in only(make, ranges={"p": CHANCE}).reason


def test_a_state_without_an_action_is_found():
    model = Model.from_functions(
        0, lambda n: [0] if n != 5000 else [], lambda n, a: [(1, n + 1, n)], variables=["n"]
    )
    assert "has no action, as at n=5000" in only(model).reason


def test_a_domain_must_be_closed():
    make = walk(lambda n: n if n <= 5 else -100)
    check = only(make, domain={"n": (0, 5)}, horizon=1, within={"n": (0, 3)})
    assert "outside --domain n=0:5" in check.reason


def test_the_box_is_guessed_with_its_parameters():
    report = mdpvalidate.prove(
        textbook.trunks, "value decreasing in n", ranges={"lines": (1, None, 1)}, random=1
    )
    assert report.domain == ("n=0:lines",)


def test_settings_without_a_model_are_left_out_and_named():
    report = mdpvalidate.prove(textbook.mean_times, INCREASING, ranges={"service": FROM_0})
    assert report.passed
    assert "which needs service > 0" in report.scope


def test_the_functions_may_refuse_a_setting_too():
    def make(low=1, high=2):
        def cost(n):
            if low > high:
                raise ValueError("low is above high")
            return (high - low) * n

        return walk(cost)()

    report = mdpvalidate.prove(make, INCREASING, ranges={"low": CHANCE, "high": CHANCE})
    assert report.passed
    assert "which needs high >= low" in report.scope


def test_an_error_at_some_states_only_leaves_the_claim_open():
    def make(mean=1):
        return walk(lambda n: n / mean if n > 2 else 0)()

    reason = only(make, ranges={"mean": FROM_0}).reason
    assert "raises ZeroDivisionError, as at mean=0 n=3" in reason
    assert only(make, ranges={"mean": FROM_0}, assume="mean > 0").status == "proved"


def test_an_assumption_may_have_alternatives():
    def make(a=1, b=1):
        return walk(lambda n: max(a, b) * n)()

    ranges = {"a": (-1, 1), "b": (-1, 1)}
    assert only(make, ranges=ranges, assume="a >= 0 or b >= 0").status == "proved"
    assert only(make, ranges=ranges, assume="a >= 0 or b <= 0").status != "proved"


def test_an_end_that_is_a_word_stays_out_of_the_box():
    def make(price=0.5, discount=1):
        def outcomes(best, action):
            if action == "sell":
                return [(1, "sold", best)]
            return [(0.25, max(best, offer), -price) for offer in range(1, 5)]

        options = {"maximize": True, "discount": discount, "variables": ["best"]}
        return Model.from_functions(
            0, lambda best: ["wait", "sell"], outcomes, absorbing=lambda s: s == "sold", **options
        )

    ranges = {"price": FROM_0, "discount": CHANCE}
    assert only(make, "policy increasing in best", ranges=ranges).status == "proved"
    assert only(make, "policy decreasing in best", ranges=ranges, random=50).status == "refuted"


def test_a_lemma_is_used_only_if_it_is_proved():
    """With a discount of 1/2, the slope of the value stays below 2, and so below the price."""

    def outcomes(n, action):
        return [(1, n, n + 3)] if action == "hold" else [(1, n + 1, n)]

    model = Model.from_functions(
        0, lambda n: ["hold", "let"], outcomes, variables=["n"], discount=0.5, horizon=5
    )
    true = only(model, "action let optimal", lemmas="V(n + 1) - V(n) <= 2")
    assert true.hypothesis == ("lemma 1: V(n) + 2 >= V(n + 1)",)
    report = mdpvalidate.prove(model, "action hold optimal", lemmas="V(n + 1) - V(n) >= 6")
    assert report.checks[0].status == "refuted"
    assert "No proof uses lemma 1" in report.notes[0]


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (Model.from_functions("a", lambda s: [0], lambda s, a: [(1, s, 0)]), "whole numbers"),
        (Model.from_functions((0,) * 4, lambda s: [0], lambda s, a: [(1, s, 0)]), "up to 3"),
        (walk(lambda n: n, clock="n", horizon=3)(1), "a clock"),
        (walk(lambda n: {"time": 1}, lambda n: 0, per="time")(), "durations"),
        (
            Model.from_rates(0, lambda n: [0], lambda n, a: [(1, n + 1, 0), (n, n - 1, 0)]),
            "no bound",
        ),
        (Model.from_functions(0, lambda n: range(n + 1), lambda n, a: [(1, n + 1, a)]), "no bound"),
        ("fig4", "events"),
    ],
)
def test_other_kinds_of_model_stay_open_with_the_reason(model, reason):
    report = mdpvalidate.prove(model)
    assert reason in report.checks[0].reason
    assert not report.passed


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ranges": {"price": (0, 1)}, "assume": "price > 2"}, "no parameter setting meets"),
        ({"ranges": {"price": (0, 1)}, "assume": lambda price: True}, "in text"),
        ({"claims": "value convex in wera"}, "Did you mean wear"),
        ({"claims": "action rest optimal"}, "no such action"),
        ({"claims": "value convex in wear", "parameters": {"risk": 0}}, "has no case"),
        ({"lemmas": "V(wear) * V(wear + 1) >= 0"}, "linear"),
        ({"lemmas": "V(0) >= 0"}, r"must be V\(wear\)"),
        ({"lemmas": "V(wear) > 0"}, "one inequality"),
        ({"lemmas": "V(wear) >= cost"}, "unknown parameter"),
        ({"domain": {"wear": "0:risk"}}, "whole number"),
        ({"domain": {"wear": "9:0"}}, "above its high end"),
        ({"time_limit": 0}, "above 0"),
    ],
)
def test_bad_input_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        mdpvalidate.prove(machine, **keywords)


def test_work_past_the_time_limit_ends_as_open():
    check = only(machine, "value concave in wear", time_limit=1e-9)
    assert check.status == "open"
    assert "--time-limit" in check.reason


def test_nothing_is_proved_without_the_checker(monkeypatch):
    def refuse(certificate):
        raise InvalidCertificate("an identity does not hold")

    monkeypatch.setattr(prover, "check_certificate", refuse)
    assert "the checker does not accept" in only(machine, "value concave in wear").reason


def test_a_proof_that_the_numbers_contradict_is_an_internal_error(monkeypatch):
    increasing = only(machine, "value increasing in wear").certificate
    monkeypatch.setattr(prover.Prover, "_trimmed", lambda self, claim: increasing)
    rewarded = mdpbuild.Model.from_functions(
        0, lambda wear: [0], lambda wear, a: [(1, min(wear + 1, 9), -wear)], variables=["wear"]
    )
    with pytest.raises(AssertionError, match="was proved, and yet it fails at wear=0"):
        only(rewarded, "value increasing in wear")


def test_what_z3_cannot_decide_counts_as_possible(monkeypatch):
    """No three positive cubes have x + y = z, and z3 cannot show that."""
    monkeypatch.setattr(reasoning, "_LONGEST_QUESTION", 0.05)
    x, y, z = map(unknown, "xyz")
    facts = [Fact(each - 1) for each in (x, y, z)]
    facts += reasoning.equation(x * x * x + y * y * y - z * z * z)
    assert not reasoning.Reasoner("xyz", Deadline(600)).is_impossible(facts)


def test_without_z3_the_remedy_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "z3", None)
    with pytest.raises(InputError, match=r"mdpbuild\[prove\]"):
        mdpvalidate.prove(machine)
