"""Models that only look as if they had a shape. The builder shows that each lacks it."""

import enum
import math
from functools import cache, lru_cache
from itertools import accumulate

import numpy as np
import pytest

import mdpbuild
import mdpvalidate
from mdpbuild import InputError, Model

INCREASING = "value increasing in n"
WEIGHTS = np.array([1.0, 2.0])
THIRD = 1 / 3
FAR = 77_777


def walk(cost, start=0, **options):
    def outcomes(n, action):
        return [(1, n + 1, cost(n))]

    return Model.from_functions(start, lambda n: [0], outcomes, variables=["n"], **options)


def dip(is_there, start):
    """Costs that rise, but for one state that no walk from 0 gets to."""
    return walk(lambda n: n - 5 if is_there and n == FAR else n, start)


def only(family, claim=INCREASING, **keywords):
    return mdpvalidate.prove(family, claim, random=1, **keywords).checks[0]


def is_increasing(family, **parameters):
    return mdpvalidate.check_structure(family, INCREASING, horizon=2, parameters=parameters).passed


def stale_cache(start=0):
    rebate = 1

    @cache
    def offer():
        return rebate

    offer()
    rebate = 0
    return dip(offer(), start)


def stale_cache_of_a_list(start=0):
    rebates = [1]

    @cache
    def offer():
        return rebates[0]

    offer()
    rebates[0] = 0
    return dip(offer(), start)


def numpy_truth_values(start=0):
    return dip((WEIGHTS[0] > 0) + (WEIGHTS[1] > 0) == 1, start)


def size_of_a_numpy_truth_value(start=0):
    return dip(abs(WEIGHTS[0] > 0) + (WEIGHTS[1] > 0) == 1, start)


def accumulated_numpy_truth_values(start=0):
    return dip(list(accumulate([WEIGHTS[0] > 0, WEIGHTS[1] > 0]))[1] == 1, start)


def nonlocal_without_a_value(start=0):
    rebate = 1

    def outer():
        def inner():
            nonlocal rebate
            rebate = 0

        inner()
        rebate = 7

    outer()
    return dip(rebate, start)


def array_added_to_a_list(start=0):
    prices = [1, 2]
    prices += WEIGHTS
    return dip(len(prices) == 2, start)


def close_to_infinity(start=0):
    return dip(not math.isclose(5, math.inf), start)


def infinity_to_the_power_0(start=0, cap=math.inf):
    return dip(cap**0 == 1, start)


@pytest.mark.parametrize(
    "family",
    [
        stale_cache,
        stale_cache_of_a_list,
        numpy_truth_values,
        size_of_a_numpy_truth_value,
        accumulated_numpy_truth_values,
        nonlocal_without_a_value,
        array_added_to_a_list,
        close_to_infinity,
        infinity_to_the_power_0,
    ],
)
def test_code_that_means_something_else_in_plain_python(family):
    values = [
        mdpbuild.solve(mdpbuild.Problem(family, parameters={"start": start}, horizon=1)).value()
        for start in (FAR - 1, FAR)
    ]
    assert values[0] > values[1]
    assert only(family, horizon=1).status == "open"


def test_a_cache_that_stays_true_is_followed():
    def make(price=2):
        @cache
        def cost(k):
            return price * k

        total = 0
        for k in range(3):
            total += cost(k)
        return walk(lambda n: total * n)

    assert only(make, ranges={"price": "0:"}).status == "proved"


def default_room(room=3, slope=-1):
    """A room of 0 stands for the default one, so the box 0 to room - 1 is then empty."""
    size = room if room > 0 else 10
    cost = 1 if room > 0 else slope
    return Model.from_functions(
        0, lambda n: [0], lambda n, a: [(1, min(n + 1, size - 1), cost * n)], variables=["n"]
    )


def test_a_box_may_not_be_empty_where_there_is_a_model():
    assert not is_increasing(default_room, room=0)
    assert only(default_room, ranges={"room": "0::1"}).status != "proved"
    given = only(default_room, ranges={"room": "0::1"}, domain={"n": "0:room-1"})
    assert given.status != "proved"
    assert only(default_room, ranges={"room": "1::1"}).status == "proved"
    assert only(default_room, ranges={"room": "0::1"}, parameters={"slope": 1}).status == "proved"


def numpy_quotient(x=1.0):
    slope = 1 if WEIGHTS[0] / x < math.inf else -1
    return Model.from_functions(
        0, lambda n: [0], lambda n, a: [(1, min(n + 1, 3), slope * n)], variables=["n"]
    )


def rounded_assertion(x=1.0):
    if x > 0:
        return numpy_quotient()
    if 3 * THIRD != 1:
        raise ValueError("three thirds are not 1")
    return Model.from_functions(
        0, lambda n: [0], lambda n, a: [(1, min(n + 1, 3), -n)], variables=["n"]
    )


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("family", [numpy_quotient, rounded_assertion])
def test_a_setting_is_left_out_only_if_plain_python_raises_there(family):
    assert not is_increasing(family, x=0.0)
    assert only(family, ranges={"x": "0:"}).status != "proved"
    assert only(family, ranges={"x": "0:"}, assume="x > 0").status == "proved"


def test_a_number_in_a_tuple_is_another_state():
    def outcomes(state, action):
        if state == (FAR,):
            return [(1, state, -(10**9))]
        return [(1, (FAR,) if state == FAR - 1 else state + 1, state)]

    model = Model.from_functions(0, lambda n: [0], outcomes, variables=["n"])
    assert "not a whole number for each variable" in only(model, horizon=1).reason


class Mode(enum.IntEnum):
    CHARGE = 0
    PAY = 1


def test_a_parameter_with_a_range_may_be_a_member_of_an_enum():
    def make(mode=Mode.CHARGE):
        return walk(lambda n: -n if mode is Mode.PAY else n)

    assert "Use ==" in only(make, ranges={"mode": "0:1:1"}, horizon=1).reason


def test_actions_of_different_lengths_are_not_ordered_by_size():
    def outcomes(n, action):
        return [(1, min(n + 1, 5), (n - 2.5) * (action == 0))]

    model = Model.from_functions(0, lambda n: [(1, 0), 0], outcomes, variables=["n"])
    assert not mdpvalidate.check_structure(model, "policy increasing in n", horizon=3).passed
    assert only(model, "policy increasing in n").status != "proved"


def test_an_action_that_is_a_parameter_may_be_a_number_elsewhere():
    """With a speed of 1, that action costs more than waiting in the far states."""

    def make(speed=1):
        def outcomes(n, action):
            return [(1, n + 1, int((action == "wait") == (n < FAR)))]

        return Model.from_functions(
            0, lambda n: [speed if n < FAR else 1, "wait"], outcomes, variables=["n"]
        )

    check = only(make, "action speed optimal", ranges={"speed": "1::1"}, horizon=1)
    assert check.status == "open"


def test_a_negative_probability_does_not_hide_behind_another():
    def make(p=0.5):
        return Model.from_functions(
            0, lambda n: [0], lambda n, a: [(p, n + 1, n), (1 - p, n + 1, n)], variables=["n"]
        )

    assert "may be negative" in only(make, ranges={"p": "0:2"}, horizon=1).reason
    assert only(make, ranges={"p": "0:1"}).status == "proved"


def invest(beta=0.5):
    """Paying 2 once earns 1 for ever, which is worth it only if the discount is above 2/3."""

    def outcomes(n, action):
        if n == 1:
            return [(1, 1, -1)]
        return [(1, action, 2 * action)]

    return Model.from_functions(0, lambda n: [0, 1], outcomes, variables=["n"], discount=beta)


def test_nothing_carries_over_to_the_average_from_discounts_far_from_1():
    claim = "action 0 optimal"
    assert not mdpvalidate.check_structure(invest, claim, horizon=math.inf, discount=1).passed
    (sentence,) = only(invest, claim, ranges={"beta": "0:0.5"}).carries_over
    assert "discounted infinite horizon" in sentence
    near_1 = only(invest, "value decreasing in n", ranges={"beta": "0:1"}, assume="beta < 1")
    assert any("long-run average" in each for each in near_1.carries_over)


def test_terminal_values_may_outgrow_the_discount():
    """Only state 0 has a cost, so at the infinite horizon it has the greatest value."""
    model = Model.from_functions(
        0,
        lambda n: [0],
        lambda n, action: [(1, 2 * n + 1, int(n == 0))],
        terminal=lambda n: 10 * n,
        variables=["n"],
        discount=0.9,
    )
    lemma = "V(n + 1) - V(n) >= 10"
    finite = only(model, lemmas=lemma, horizon=5)
    assert "terminal values are bounded" in finite.carries_over[0]
    assert only(model, lemmas=lemma, horizon=math.inf, within={"n": (0, 3)}).status == "refuted"


def test_alternatives_keep_their_brackets_in_the_theorem():
    def make(a=1, b=1, c=1):
        return walk(lambda n: c * n)

    assume = ["a >= 1 or b >= 1", "c >= 0"]
    report = mdpvalidate.prove(make, INCREASING, ranges=dict.fromkeys("abc", ":"), assume=assume)
    assert "with (a >= 1 or b >= 1) and c >= 0" in report.scope
    assert report.region.endswith("with (a >= 1 or b >= 1) and c >= 0")


def test_an_assumption_may_not_name_a_discount_that_changes_with_the_parameters():
    with pytest.raises(InputError, match="the model's own discount may change"):
        only(invest, ranges={"beta": "0:1"}, assume="discount >= beta")


REBATES = {"far": 0}


def rebate_at(n, scale=1):
    return scale * REBATES["far"] * (n == FAR)


@pytest.mark.parametrize("typed", [False, True])
@pytest.mark.parametrize("size", [None, 10**6])
@pytest.mark.parametrize("named", [{}, {"scale": 2}])
def test_a_cache_that_was_filled_before_a_global_changed(monkeypatch, size, typed, named):
    rebate = lru_cache(size, typed)(rebate_at)
    model = walk(lambda n: n - rebate(n, **named))
    rebate(3, **named)
    assert only(model, horizon=1).status == "proved"
    rebate.cache_clear()
    with monkeypatch.context() as patch:
        patch.setitem(REBATES, "far", 5)
        assert rebate(FAR, **named) >= 5
    assert "the cache of rebate_at" in only(model, horizon=1).reason


@pytest.mark.parametrize(
    "is_there",
    [
        lambda: 0.1 + 0.2 > 0.3,
        lambda: 0.1 * 3 not in (0.3, 1),
        lambda: 0.1 * 3 not in {0.3: 1},
        lambda: 1 / 3 in {THIRD: 1},
        lambda: 1 - 0.7 - 0.3,
        lambda: 1 / 49 * 49 < 1,
        lambda: int(0.3 / 0.1) == 2,
        lambda: 1 // 0.1 == 9,
        lambda: 1 % 0.1 > 0.05,
        lambda: round(2.675, 2) < 2.68,
        lambda: max(0.3, 0.1 + 0.2) > 0.3,
        lambda: max([0, 1], key=lambda k: [0.3, 0.1 + 0.2][k]),
        lambda: abs(-0.1 - 0.2) > 0.3,
        lambda: math.fsum([0.1, 0.2]) > 0.3,
        lambda: np.sum(np.array([0.1, 0.2])) > 0.3,
        lambda: f"{3.0 // 2}" == "1.0",
        lambda: f"{2.5**0}" == "1.0",
        lambda: f"{math.pow(1, 2)}" == "1.0",
        lambda: f"{math.fabs(1)}" == "1.0",
        lambda: f"{np.ones(2)[0]}" == "1.0",
    ],
)
def test_known_numbers_are_floats_to_python(is_there):
    assert is_there()
    check = only(lambda: dip(is_there(), 0), horizon=1)
    assert check.status == "open"
    assert "test_false_proofs.py, line" in check.reason


def test_a_symbol_that_cancels_may_leave_a_float():
    model = walk(lambda n: n - 5 if f"{n * 1.0 - n}" == "0.0" and n == FAR else n)
    assert "text that is made from a number" in only(model, horizon=1).reason


def test_floats_that_decide_as_fractions_do_are_followed():
    def make():
        rest = max(0, 1 - 0.7 - 0.3)
        is_sound = math.isclose(0.1 + 0.2, 0.3) and 0.1 + 0.2 < 0.4 and f"a{1 + 1}" == "a2"
        return dip(not is_sound or round(0.3 / 0.1) != 3 or rest > 0.5, 0)

    assert only(make).status == "proved"


def test_a_theorem_names_the_settings_that_it_omits_for_a_crash():
    def make(price=1):
        if price > 5:
            raise NotImplementedError
        return walk(lambda n: price * n)

    report = mdpvalidate.prove(make, INCREASING, ranges={"price": "0:"}, random=1)
    assert "which needs price <= 5" in report.scope


@cache
def first_of(one, other):
    return one


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(
    "is_there",
    [
        lambda: (np.array([2]) ** 64)[0] == 0,
        lambda: np.array([2])[0] ** 64 == 0,
        lambda: np.sum(np.array([2**62, 2**62])) < 0,
        lambda: np.cumsum(np.array([2**62, 2**62]))[1] < 0,
        lambda: WEIGHTS[0] == (1,),
        lambda: (WEIGHTS[0],) == ((1,),),
        lambda: first_of(1.0, 0) and f"{first_of(1, 0)}" == "1.0",
    ],
)
def test_numbers_that_are_not_what_they_seem(is_there):
    assert is_there()
    assert only(lambda: dip(is_there(), 0), horizon=1).status == "open"


class Prices:
    def __init__(self, unit):
        self.unit = unit


@cache
def prices_of(unit):
    return Prices(unit)


@cache
def cached_family(unit=2):
    return walk(lambda n: prices_of(unit).unit * n)


def test_a_family_may_be_cached():
    assert only(cached_family, ranges={"unit": "0:"}).status == "proved"


def test_a_parameter_with_a_range_has_no_class():
    def make(mode=Mode.CHARGE):
        return dip(isinstance(mode, Mode), 0)

    assert "isinstance" in only(make, ranges={"mode": "0:1:1"}, horizon=1).reason


def test_an_action_is_named_by_the_float_that_python_has_for_it():
    def make(start=0):
        def actions(n):
            return [0.3333333333333333 if n < FAR else 1 / 3, 2]

        def outcomes(n, action):
            return [(1, n + 1, int((action == 2) == (n < FAR)))]

        return Model.from_functions(start, actions, outcomes, variables=["n"])

    claim = "action 0.3333333333333333 optimal"
    assert not mdpvalidate.check_structure(make(FAR - 1), claim, horizon=2).passed
    assert only(make, claim, horizon=1).status != "proved"
    assert only(make, "policy increasing in n", horizon=1).status == "proved"


def test_actions_that_differ_only_by_rounding_leave_a_claim_open():
    def actions(n):
        return [0.1 + 0.2] if n < FAR else [0.3]

    def make(start=0):
        return Model.from_functions(start, actions, lambda n, a: [(1, n + 1, 0)], variables=["n"])

    claim = "policy increasing in n"
    assert not mdpvalidate.check_structure(make(FAR - 1), claim, horizon=3).passed
    assert "differ only by rounding" in only(make, claim, horizon=1).reason


@pytest.mark.parametrize(
    "is_there",
    [
        lambda: np.exp(0.45) != math.exp(0.45),
        lambda: np.log(1.05) != math.log(1.05),
        lambda: (np.array([0.1, 0.2]) ** 0.3)[0] != 0.1**0.3,
        lambda: (np.array([0.01, 0.02]) ** 3)[0] != 0.01**3,
    ],
)
def test_numpy_may_round_unlike_python(is_there):
    """Whether it does depends on the processor, and the verdict must follow."""
    status = only(lambda: dip(is_there(), 0), horizon=1).status
    assert (status == "proved") == (not is_there())
