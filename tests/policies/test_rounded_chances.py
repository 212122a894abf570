"""A probability in a table is known to its own last digit, however small it is."""

import pytest

from mdpbuild import Model, evaluate
from mdpvalidate import check


def outcomes(state, action):
    bets = int(action == "bet")
    return [(1, 0, {"amount": 1e7 * bets, "bets": bets})]


WAGER = Model.from_functions(
    0, lambda state: ["pass", "bet"], outcomes, maximize=True, weights={"bets": 0}, horizon=1
)


def table(tmp_path, passing, betting):
    path = tmp_path / "policy.csv"
    path.write_text(f"state,action,probability\n0,pass,{passing}\n0,bet,{betting}\n")
    return path


@pytest.mark.parametrize(
    ("passing", "betting", "bound", "is_feasible", "is_optimal"),
    [
        ("1", "1.23457e-07", "1e-7", False, False),
        ("0.999999", "1.23457e-06", "1e-6", False, False),
        ("1", "8.23457e-08", "1e-7", True, False),
        ("0.999877", "0.000123457", "0.0001234", False, False),
        ("1", "1.23457e-07", "1.234567e-7", True, True),
        ("0.999877", "0.000123", "0.0001226", True, True),  # Six places leave it three digits.
        ("0.333333", "0.666667", "0.66666666", True, True),
    ],
)
def test_only_its_own_rounding_is_forgiven(
    tmp_path, passing, betting, bound, is_feasible, is_optimal
):
    path = table(tmp_path, passing, betting)
    limit = [f"bets <= {bound}"]
    assert evaluate(WAGER, path, subject_to=limit).feasible is is_feasible
    assert check(WAGER, path, subject_to=limit).passed is is_optimal
