"""The checker accepts proofs that were worked out on paper, and none of them once it is damaged.

The model is a machine that costs its wear n, from 0 to 9. If it runs, the wear rises with
probability p. Mending it costs a price, and takes the wear to 0.
"""

import itertools
import random
from dataclasses import replace
from fractions import Fraction

import pytest

from mdpvalidate.proving.certificates import (
    ActionGoal,
    Case,
    Certificate,
    Hypothesis,
    Impossible,
    Induction,
    Inequality,
    MonotoneGoal,
    Optimality,
    Split,
    Step,
    Summand,
    Term,
    ValueGoal,
)
from mdpvalidate.proving.checker import InvalidCertificate, check_certificate
from mdpvalidate.proving.checker_facts import Known
from mdpvalidate.proving.polynomials import ONE, ZERO, Fact, to_polynomial, total, unknown
from mdpvalidate.proving.symbolic import Choice, Interval, Move, Path, SymbolicModel

n, p, price = map(unknown, ["n", "p", "price"])
EIGHT, NINE = to_polynomial(8), to_polynomial(9)


def machine(fee=price):
    def path(guard, worse):
        run = Choice("run", n, (Move(p, (worse,)), Move(1 - p, (n,))))
        return Path((Fact(guard),), (run, Choice("mend", fee, (Move(ONE, (ZERO,)),))))

    return SymbolicModel(
        domain=(Interval("n", ZERO, NINE),),
        parameters=("p", "price"),
        whole=frozenset("n"),
        assumptions=(Fact(p), Fact(1 - p), Fact(price)),
        paths=(path(8 - n, n + 1), path(n - 9, NINE)),
        terminal=(Path((), (Choice(None, ZERO),)),),
    )


def pure(action):
    return ((action, 1),)


def rise(at, **sum_along):
    return Hypothesis("rises", (at,), **sum_along)


# Q(n + 1, run) - Q(n, run), below the top and next to it.
BELOW = (Summand(1), Summand(1, (p,), rise(n + 1)), Summand(1, (1 - p,), rise(n)))
AT_TOP = (Summand(1), Summand(1, (1 - p,), rise(EIGHT)))
MENDING = Step({1: "mend"}, {0: pure("mend")}, ())
RISES = Induction(
    Inequality("rises", (Term(-1, (0,)), Term(1, (1,)))),
    Case((0, 0), {}, (Step({1: None}, {0: pure(None)}, ()),)),
    Split(
        Fact(7 - n),
        Case((0, 0), {}, (Step({1: "run"}, {0: pure("run")}, BELOW), MENDING)),
        Case((0, 1), {"n": EIGHT}, (Step({1: "run"}, {0: pure("run")}, AT_TOP), MENDING)),
    ),
)
VALUE = Certificate(machine(), (RISES,), ValueGoal("increasing", ("n",), ("rises",)))


def crossing(summands):
    premise = Summand(1, (), Optimality(0, "run"))
    return (Step({0: "mend", 1: "run"}, {1: pure("mend")}, (premise, *summands)),)


CROSSINGS = Split(
    Fact(7 - n), Case((0, 0), {}, crossing(BELOW)), Case((0, 1), {"n": EIGHT}, crossing(AT_TOP))
)
POLICY = replace(VALUE, goal=MonotoneGoal(("n",), 1, 1, {"run": 0, "mend": 1}, (CROSSINGS,)))


def mending_is_best(path, steps_if_worse):
    summands = (
        Summand(1, (n,)),
        Summand(1, (p,), rise(ZERO, along=0, steps=steps_if_worse)),
        Summand(1, (1 - p,), rise(ZERO, along=0, steps=n)),
    )
    return Case((path,), {}, (Step({0: "run"}, {0: pure("mend")}, summands),))


FREE = Split(Fact(8 - n), mending_is_best(0, n + 1), mending_is_best(1, NINE))
ACTION = Certificate(machine(fee=ZERO), (RISES,), ActionGoal("mend", FREE))


def changed(whole, place, new):
    """A copy of a certificate with one part replaced. A place is like `goal.trees.0`."""
    if not place:
        return new
    key, _, rest = place.partition(".")
    if key.isdigit():
        parts = list(whole)
        parts[int(key)] = changed(whole[int(key)], rest, new)
        return tuple(parts)
    return replace(whole, **{key: changed(getattr(whole, key), rest, new)})


@pytest.mark.parametrize("certificate", [VALUE, POLICY, ACTION], ids=["value", "policy", "action"])
def test_sound_proofs_are_accepted(certificate):
    assert check_certificate(certificate) is None


TREE = "inductions.0.step"
STEP = f"{TREE}.holds.steps.0"
CROSSING = "goal.trees.0.holds.steps.0"
SUM = "goal.tree.holds.steps.0.summands.1.premise"
HALF = Fraction(1, 2)
CANCELLING = (Summand(1, (), rise(n)), Summand(-1, (), rise(n)))
DAMAGES = {
    "a case is dropped": (VALUE, TREE, RISES.step.holds, "guard"),
    "a case is called impossible": (VALUE, f"{TREE}.fails", Impossible(), "left out"),
    "a false factor makes a case impossible": (
        VALUE, f"{TREE}.fails", Impossible(((Fact(-ONE),),)), "a factor"
    ),
    "a split is moved": (VALUE, f"{TREE}.fact", Fact(6 - n), "guard"),
    "a point takes the wrong path": (VALUE, f"{TREE}.fails.paths", (0, 0), "guard"),
    "a path is counted from the end": (VALUE, f"{TREE}.fails.paths", (0, -1), "unknown"),
    "a point has no path": (VALUE, f"{TREE}.holds.paths", (0,), "each point"),
    "a value is pinned wrongly": (VALUE, f"{TREE}.holds.pinned", {"n": ZERO}, "pinned"),
    "a parameter is pinned": (VALUE, f"{TREE}.holds.pinned", {"p": ONE}, "pinned"),
    "an optimal action is missing": (VALUE, f"{TREE}.holds.steps", (MENDING,), "no step"),
    "a multiplier is changed": (VALUE, f"{STEP}.summands.1.weight", 2, "identity"),
    "a multiplier is off by a hair": (
        VALUE, f"{STEP}.summands.0.weight", 1 + Fraction(1, 10**30), "identity"
    ),
    "a multiplier is a float": (VALUE, f"{STEP}.summands.1.weight", 1.0, "not exact"),
    "a multiplier is negative": (VALUE, f"{STEP}.summands", BELOW + CANCELLING, "negative"),
    "a summand is dropped": (VALUE, f"{STEP}.summands", BELOW[:2], "identity"),
    "a factor may be negative": (VALUE, "model.assumptions", (Fact(p),), "sign of a factor"),
    "a mixture falls short": (VALUE, f"{STEP}.chosen", {0: (("run", HALF),)}, "sum to 1"),
    "a mixture has a negative weight": (
        VALUE, f"{STEP}.chosen", {0: (("run", 2), ("run", -1))}, "not positive"
    ),
    "an action does not exist": (VALUE, f"{STEP}.chosen", {0: pure("sell")}, "lacks"),
    "the optimal side is chosen": (
        VALUE, STEP, Step({0: "run"}, {1: pure("run")}, BELOW), "wrong points"
    ),
    "costs are read as rewards": (VALUE, "model.maximize", True, "wrong points"),
    "the discount is left out": (VALUE, "model.discount", ONE * HALF, "identity"),
    "the terminal values fall": (VALUE, "model.terminal.0.choices.0.amount", -n, "base case"),
    "the base case uses a hypothesis": (
        VALUE, "inductions.0.base.steps.0.summands", (Summand(0, (), rise(n)),), "not proved"
    ),
    "a hypothesis is used above the domain": (
        VALUE, f"{STEP}.summands", (*BELOW, Summand(0, (), rise(n + 2))), "outside the domain"
    ),
    "a hypothesis is used below the domain": (
        VALUE, f"{STEP}.summands", (*BELOW, Summand(0, (), rise(n - 1))), "outside the domain"
    ),
    "a hypothesis is used between states": (
        VALUE, f"{STEP}.summands", (*BELOW, Summand(0, (), rise(p))), "between states"
    ),
    "a hypothesis is not proved": (POLICY, "inductions", (), "not proved"),
    "two hypotheses share a name": (VALUE, "inductions", (RISES, RISES), "share a name"),
    "a size may be negative": (VALUE, "inductions.0.inequality.terms.0.size", n - 1, "size"),
    "an action is taken for optimal": (
        VALUE, f"{STEP}.summands", (*BELOW, Summand(0, (), Optimality(0, "mend"))), "not given"
    ),
    "nothing meets the assumptions": (VALUE, "model.assumptions.0", Fact(p - 2), "contradict"),
    "some states are excluded": (VALUE, "model.paths.1.is_excluded", True, "on the state"),
    "a parameter has a variable's name": (VALUE, "model.parameters", ("n", "p"), "share a name"),
    "the opposite is claimed": (VALUE, "goal.shape", "decreasing", "do not say"),
    "another shape is claimed": (VALUE, "goal.shape", "convex", "do not say"),
    "an unknown shape is claimed": (VALUE, "goal.shape", "round", "nothing is claimed"),
    "the claim's inequality is not proved": (VALUE, "inductions", (), "not proved"),
    "the policy is claimed to fall": (POLICY, "goal.sign", -1, "no step"),
    "ties go the other way": (POLICY, "goal.ties", -1, "preferred in a tie"),
    "the ranks are reversed": (POLICY, "goal.ranks", {"run": 1, "mend": 0}, "not the order"),
    "the ranks are equal": (POLICY, "goal.ranks", {"run": 0, "mend": 0}, "share a rank"),
    "an action has no rank": (POLICY, "goal.ranks", {"run": 0}, "no rank"),
    "a variable has no cases": (POLICY, "goal.trees", (), "no cases"),
    "a crossing is left out": (POLICY, "goal.trees.0.fails.steps", (), "no step"),
    "a crossing is called absurd": (POLICY, f"{CROSSING}.chosen", {}, "identity"),
    "another action is claimed": (ACTION, "goal.action", "run", "no step"),
    "no state has the action": (ACTION, "goal.action", "sell", "no state has"),
    "mending is not free": (ACTION, "model", machine(), "identity"),
    "a sum runs past the domain": (ACTION, f"{SUM}.steps", n + 2, "outside the domain"),
    "a sum runs backwards": (ACTION, f"{SUM}.steps", n - 1, "length"),
    "a sum has a broken length": (ACTION, f"{SUM}.steps", p, "whole number"),
    "a sum is too short": (ACTION, f"{SUM}.steps", n, "identity"),
}  # fmt: skip


@pytest.mark.parametrize("damage", DAMAGES)
def test_damaged_proofs_are_refused(damage):
    certificate, place, new, fault = DAMAGES[damage]
    with pytest.raises(InvalidCertificate, match=fault):
        check_certificate(changed(certificate, place, new))


def test_terms_at_one_point_are_added_up_before_they_are_read_as_a_shape():
    """-V(n) + V(n + 1) + V(n) - V(n + 1) >= 0 says nothing, though it ends like `decreasing`."""
    terms = (Term(-1, (0,)), Term(1, (1,)), Term(1, (0,)), Term(-1, (1,)))
    model = replace(machine(), paths=machine().terminal)
    tree = Case((0,) * 4, {}, (Step({1: None, 2: None}, {0: pure(None), 3: pure(None)}, ()),))
    empty = (Induction(Inequality("empty", terms), tree, tree),)
    assert check_certificate(Certificate(model, empty, ValueGoal("lemma", (), ("empty",)))) is None
    with pytest.raises(InvalidCertificate, match="do not say"):
        check_certificate(Certificate(model, empty, ValueGoal("decreasing", ("n",), ("empty",))))


def test_a_model_of_rates_may_not_leave_out_an_end():
    """Its rate would be taken for one of staying in the state."""
    of_rates = changed(VALUE, "model.rate", ONE)
    assert check_certificate(of_rates) is None
    with pytest.raises(InvalidCertificate, match="outside the domain"):
        check_certificate(changed(of_rates, "model.paths.0.choices.0.ending", ONE))


def test_a_threshold_has_two_actions():
    goal = replace(POLICY.goal, is_threshold=True, ranks={"run": 0, "mend": 1, "sell": 2})
    assert check_certificate(replace(POLICY, goal=goal)) is None
    unreached = Path((Fact(n - 20),), (Choice("sell", ZERO),))
    model = replace(POLICY.model, paths=(*POLICY.model.paths, unreached))
    with pytest.raises(InvalidCertificate, match="more than two"):
        check_certificate(Certificate(model, POLICY.inductions, goal))


def test_an_end_state_may_not_hide_a_fall_of_the_policy():
    """The only action is 1 below the end state, and 0 above it. No neighbours show that."""
    paths = (
        Path((Fact(4 - n),), (Choice(1, ZERO),)),
        Path((Fact(n - 5), Fact(5 - n)), (Choice("stay", ZERO),), is_end=True),
        Path((Fact(n - 6),), (Choice(0, ZERO),)),
    )
    tree = Case((2, 2), {}, ())
    for last, taken in [(5, (1, 2)), (4, (0, 1)), (3, (0, 0))]:
        tree = Split(Fact(last - n), Case(taken, {}, ()), tree)
    goal = MonotoneGoal(("n",), 1, 1, {0: 0, 1: 1}, (tree,))
    with pytest.raises(InvalidCertificate, match="end state"):
        check_certificate(Certificate(replace(machine(), paths=paths), (), goal))


def test_whole_numbers_are_rounded_and_reals_are_not():
    for name, is_whole in [("n", True), ("p", False)]:
        known = Known(frozenset([Fact(2 * unknown(name) - 1, is_strict=True)]), frozenset("n"))
        assert known.implies(Fact(unknown(name) - 1)) == is_whole
    assert not Known(frozenset([Fact(p)]), frozenset()).implies(Fact(p, is_strict=True))


def test_facts_that_have_a_solution_are_never_called_contradictory():
    draw = random.Random(0)
    monomials = [n, unknown("m"), p, n * p, ONE]
    halves = [Fraction(k, 2) for k in range(-4, 5)]
    points = [
        dict(zip("nmp", values, strict=True))
        for values in itertools.product(range(-2, 3), range(-2, 3), halves)
    ]
    contradictory = 0
    for _ in range(300):
        facts = [
            Fact(
                total(each * draw.choice([-2, -1, 0, 0, 0, HALF, 1, 3]) for each in monomials),
                draw.random() < 0.5,
            )
            for _ in range(6)
        ]
        if Known(frozenset(facts), frozenset("nm")).is_contradictory():
            contradictory += 1
            assert not any(all(fact.holds_at(point) for fact in facts) for point in points)
    assert contradictory > 50
