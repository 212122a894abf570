"""Reading `--range` and `--assume`, and drawing and shrinking their settings."""

import math
from fractions import Fraction as F

import pytest

from mdpbuild import InputError, Model, Problem
from mdpbuild.problems.ranges import at_setting, to_region
from mdpvalidate.ranges.drawing import draw_settings
from mdpvalidate.ranges.shrinking import shrink


def family(a=1, b=0.1, p=(0.5, 0.25, 0.25), lost=True, rule="first"):
    return Model.from_functions(0, lambda s: [0], lambda s, action: [(1, 0, a)])


PROBLEM = Problem(family)


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ("0:5", "a=0:5"),
        (" 1/3 : ", "a=1/3:"),
        (":-0.1", "a=:-0.1"),
        (":", "a=:"),
        ("-inf:inf", "a=:"),
        ("0.5:3.5:1", "a=1:3:1"),
        ((0.1, None), "a=0.1:"),
        ([0, math.inf, 1], "a=0::1"),
    ],
)
def test_a_range_is_read_exactly(given, text):
    assert str(to_region(PROBLEM, {"a": given})) == text


@pytest.mark.parametrize(
    ("ranges", "assume", "phrase"),
    [
        ({"a": "5"}, None, "LOW:HIGH"),
        ({"a": "2:1"}, None, "above its high end"),
        ({"a": "0:1:0.1"}, None, "--vary"),
        ({"a": "0.2:0.8:1"}, None, "no whole number"),
        ({"a": "0:nan"}, None, "finite number"),
        ({"c": "0:1"}, None, "unknown parameter"),
        ({"p": "0:1"}, None, "p=probabilities"),
        ({"b": "probabilities"}, None, "write 0:1"),
        ({"lost": "0:1"}, None, "not a number"),
        ([("a", "0:1"), ("a", "0:2")], None, "twice"),
        ("a=0:1", None, "mapping"),
        ({}, "a > 0", "give one"),
        ({"a": "0:1"}, "a = 1", "=="),
        ({"a": "0:1"}, "a + 1", "no comparison"),
        ({"a": "0:1"}, "c > 0", "unknown parameter"),
        ({"a": "0:1"}, "a.real > 0", "not allowed"),
        ({"a": "0:1"}, "round(a) > 0", "not allowed"),
        ({"a": "0:1"}, "a ** 99 > 0", "exponent"),
        ({"a": "0:1"}, "p[7] > 0", "IndexError"),
        ({"a": "0:1"}, 3, "function"),
        ({"a": "0:1"}, lambda a: None, "True or False"),
        ({"a": "0:1"}, lambda a: a.size, "AttributeError"),
        ({"a": "0:3:1"}, "a > 3", "none of 4 settings"),
    ],
)
def test_what_cannot_be_read_or_met_is_refused(ranges, assume, phrase):
    with pytest.raises(InputError, match=phrase):
        draw_settings(PROBLEM, to_region(PROBLEM, ranges, assume), 5, seed=0)


def test_a_parameter_has_a_value_or_a_range():
    with pytest.raises(InputError, match="both a value and a --range"):
        to_region(Problem(family, parameters={"a": 2}), {"a": "0:1"})


@pytest.mark.parametrize(
    "assume",
    [
        "a == 3 * b",  # In floats, 3 * 0.1 is not 0.3.
        "not (a < 0.3 or a > 0.3)",
        "0.29 < a <= min(p) + b / 2",
        "1 / (a - 1/2) == -5",
        lambda a, b: 2 * b < a < 4 * b,
        lambda parameters: parameters.a < 4 * parameters.b,
    ],
)
def test_an_assumption_sees_the_ranges_and_the_other_parameters(assume):
    region = to_region(PROBLEM, {"a": (0, 1)}, assume)
    assert region.admits(PROBLEM, {"a": F(3, 10)})
    assert not region.admits(PROBLEM, {"a": F(1, 2)})


def test_a_setting_is_what_set_would_give():
    setting = {"a": F(1, 3), "b": F(1, 4), "p": (F(1), F(0), F(0)), "horizon": F(4)}
    point = at_setting(PROBLEM, setting)
    typed = Problem(family, parameters={"a": 1 / 3, "b": "0.25", "p": "1,0,0"}, horizon=4)
    assert point.parameters == typed.parameters
    assert point.horizon == 4
    assert type(point.parameters.a) is float


def drawn(given, count=300, seed=0):
    settings = draw_settings(PROBLEM, to_region(PROBLEM, {"a": given}), count, seed)
    return [setting["a"] for setting in settings]


@pytest.mark.parametrize(
    ("low", "high"),
    [(0, 1), (-3, 7), (F(1, 7), F(1, 6)), (0, 10**9), (0, F(1, 10**9)), (5, None), (None, -2)],
)
def test_draws_are_distinct_lie_in_the_range_and_hit_its_ends(low, high):
    numbers = drawn((low, high))
    assert len(set(numbers)) == 300
    assert low is None or min(numbers) == low
    assert high is None or max(numbers) == high


def test_an_open_range_spans_several_magnitudes_and_both_signs():
    numbers = drawn((None, None))
    assert min(numbers) < -100
    assert max(numbers) > 100
    assert any(0 < each < 0.02 for each in numbers)


def test_a_small_range_is_tried_whole():
    assert sorted(drawn((-2, 40, 1))) == list(range(-2, 41))
    assert drawn((3, 3)) == [3]


@pytest.mark.parametrize("seed", range(3))
def test_the_defaults_and_the_ends_come_first(seed):
    assert drawn((-2, 20), 3, seed) == [1, -2, 20]
    region = to_region(PROBLEM, {"a": (2, 9), "b": (2, 9)}, "a != b")
    first = draw_settings(PROBLEM, region, 4, seed)
    assert all({2, 9} <= {setting[key] for setting in first} for key in "ab")


def test_the_seed_fixes_the_draws():
    assert drawn((0, 1), 50, seed=1) == drawn((0, 1), 80, seed=1)[:50]
    assert drawn((0, 1), 50, seed=1) != drawn((0, 1), 50, seed=2)


def test_distributions_sum_to_one_and_meet_the_assumptions():
    region = to_region(PROBLEM, {"p": "probabilities"}, "p[0] >= p[1]")
    vectors = [setting["p"] for setting in draw_settings(PROBLEM, region, 200, seed=0)]
    assert all(sum(each) == 1 and each[0] >= each[1] >= 0 for each in vectors)
    assert (1, 0, 0) in vectors
    assert any(min(each) > 0 for each in vectors)


@pytest.mark.parametrize(
    ("ranges", "start", "fails", "simplest"),
    [
        ({"a": "0:"}, [F(87123, 100)], lambda a: a > 37, [38]),
        ({"a": "0:1"}, [F(37, 100)], lambda a: 0.3 < a < 0.45, [F(1, 3)]),
        ({"a": "0:1"}, [F(993, 1000)], lambda a: 0.98 < a < 1, [F(99, 100)]),
        ({"a": ":"}, [F(-731, 10)], lambda a: a < -4.5, [-5]),
        ({"a": "0:9", "b": "0:9"}, [F(83, 10), F(27, 7)], lambda a, b: a > 2 * b > 0, [3, 1]),
        (
            {"p": "probabilities"},
            [(F(7, 19), F(9, 19), F(3, 19))],
            lambda p: p[0] * p[1] > 0,
            [(F(1, 2), F(1, 2), 0)],
        ),
    ],
)
def test_shrinking_finds_simple_numbers_that_still_fail(ranges, start, fails, simplest):
    setting = dict(zip(ranges, start, strict=True))
    shrunk = shrink(to_region(PROBLEM, ranges), setting, lambda each: fails(**each))
    assert list(shrunk.values()) == simplest
