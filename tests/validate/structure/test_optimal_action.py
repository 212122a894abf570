"""The claim `action A optimal`."""

import enum
import math

import pytest

from mdpbuild import InputError, Model
from mdpvalidate import check_structure


def priced(costs, horizon=2):
    """State `n` has the actions and costs `costs[n]`, and each leads to the next state."""

    def outcomes(n, action):
        return [(1, (n + 1) % len(costs), costs[n][action])]

    return Model.from_functions(0, lambda n: [*costs[n]], outcomes, horizon=horizon)


class Gear(enum.Enum):
    LOW = 1
    HIGH = 2


@pytest.mark.parametrize(
    ("action", "other", "text"),
    [("turn in", "go", "turn in"), (2, 1, "2"), ((1, 0), (0, 1), "(1, 0)"), (*Gear, "Gear.LOW")],
)
def test_it_is_about_the_states_that_have_the_action(action, other, text):
    model = priced([{other: 2, action: 1}, {other: 5}, {action: 0, other: 3}])
    (result,) = check_structure(model, f"action {text} optimal").checks
    assert (result.status, result.cases, result.every) == ("pass", 4, True)


def test_a_tie_is_enough():
    (result,) = check_structure(priced([{"a": 1, "b": 1}]), "action b optimal").checks
    assert (result.status, result.every) == ("pass", False)


@pytest.mark.parametrize("horizon", [1, math.inf])
def test_the_counterexample(horizon):
    model = priced([{"a": 1, "b": 2}, {"a": 2, "b": 1}], horizon)
    (result,) = check_structure(model, "action a optimal").checks
    assert result.failures == 1
    assert (result.counterexample.state, result.counterexample.got) == (1, ["b"])
    assert check_structure(model, "action a optimal", where=lambda n: n == 0)


def test_waiting_for_ever_ties_and_is_not_optimal():
    def outcomes(n, action):
        return [(1, 0, 0)] if action == "wait" else [(1, 1, -1)]

    model = Model.from_functions(
        0, lambda n: ["wait", "sell"], outcomes, absorbing=lambda n: n == 1, horizon=math.inf
    )
    assert check_structure(model, "action sell optimal")
    assert not check_structure(model, "action wait optimal")


def test_an_action_that_no_point_has_is_refused():
    def family(most=1):
        return priced([{size: -size for size in range(most + 1)}])

    assert check_structure(family, "action 2 optimal", vary={"most": [1, 2]})
    with pytest.raises(InputError, match="no such action, only 0, 1"):
        check_structure(family, "action 2 optimal")
