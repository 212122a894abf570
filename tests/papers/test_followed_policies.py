"""What `--guarantee` and `--subject-to` take as a policy, and how precisely they judge it."""

import math
from collections import namedtuple

import numpy as np
import pytest

from mdpbuild import InputError, Model, evaluate
from mdpvalidate import check
from places import EXAMPLES
from reports import failed

STOCK = f"{EXAMPLES}/stock.py:make"
Order = namedtuple("Order", "fast slow")


def two_suppliers():
    """A fast unit costs 2 and a slow one 1."""

    def outcomes(day, order):
        return [(1, 1 - day, {"amount": 2 * order[0] + order[1], "late": order[1]})]

    return Model.from_functions(
        0, lambda day: [(0, 1), (1, 0)], outcomes, weights={"late": 0}, horizon=3
    )


def forms_of(order):
    chances = [float(order == each) for each in [(0, 1), (1, 0)]]
    return [
        lambda p, day, horizon: order,
        lambda p, day, horizon: list(order),
        lambda p, day, horizon: np.array(order),
        lambda p, day, horizon: Order(*order),
        lambda p, day, horizon: {order: 1},
        {0: order, 1: order},
        [order, order],
        np.array([chances, chances]),
        f"always:({order[0]},{order[1]})",
    ]


@pytest.mark.parametrize(
    ("best", "worst"), list(zip(forms_of((0, 1)), forms_of((1, 0)), strict=True))
)
def test_every_policy_of_evaluate_is_followed(best, worst):
    assert evaluate(two_suppliers, best).value == 3
    assert check(two_suppliers, best, guarantee=0).passed
    assert failed(check(two_suppliers, worst, guarantee="99%")) == {"guarantee"}
    assert check(two_suppliers, worst, subject_to=["late <= 0"]).passed
    assert failed(check(two_suppliers, best, subject_to=["late <= 0"])) == {"feasible"}


def test_a_value_may_still_come_with_the_action():
    assert check(two_suppliers, lambda p, day, horizon: (horizon, (0, 1)), guarantee=0).passed


@pytest.mark.parametrize("horizon", [5, math.inf])
def test_a_function_is_not_asked_beyond_its_stationary_from(horizon):
    """Only the last order is fast, so five days cost 6 in place of 5."""

    def policy(parameters, day, horizon):
        return {1: (1, 0), 2: (0, 1)}[horizon]

    policy.stationary_from = 2
    assert check(two_suppliers, policy, horizon=horizon, guarantee="20%").passed
    is_optimal = check(two_suppliers, policy, horizon=horizon, guarantee="19%").passed
    assert is_optimal == (horizon == math.inf)


def test_named_policies():
    assert check(two_suppliers, "random", guarantee="50%").passed
    assert not check(two_suppliers, "random", guarantee="49%").passed
    assert not check("fig4", "never", horizon=5, guarantee="0.1%").passed
    assert check("fig4", "optimal", horizon=5, guarantee=0).passed


@pytest.mark.parametrize("policy", [{0: (0, 1)}, {0: (0, 1), 1: (7, 7)}, lambda p, d, h: (7, 7)])
def test_a_missing_or_wrong_action_fails(policy):
    assert check(two_suppliers, policy, guarantee="500%").verdict == "failed"


@pytest.mark.slow
@pytest.mark.parametrize("candidate", ["m.py:rule", "m.py:lookup", "chances.npy"])
def test_policies_in_files(run, tmp_path, candidate):
    (tmp_path / "m.py").write_text(
        "from mdpbuild import Model\n"
        "model = Model.from_functions(\n"
        "    0, lambda s: [(0, 1), (1, 0)], lambda s, a: [(1, 1, 1 + a[0])], horizon=2)\n"
        "rule = lambda p, s, horizon: (0, 1)\n"
        "lookup = {0: (0, 1), 1: (0, 1)}\n"
    )
    np.save(tmp_path / "chances.npy", [[1.0, 0.0], [1.0, 0.0]])
    assert run(f"mdpvalidate check m.py:model --candidate {candidate} --guarantee 1%").status == 0


@pytest.mark.parametrize("named", [[3], [1], [1, 2]])
def test_a_table_for_some_horizons_is_no_policy_for_the_others(saved, named):
    rows = "".join(f"{x},{left},0\n" for x in range(-8, 1) for left in named)
    with pytest.raises(InputError, match="no policy for horizon 3"):
        check(STOCK, saved(f"x,horizon,action\n{rows}"), guarantee="5%")


@pytest.mark.parametrize(("column", "cell"), [("", ""), ("horizon,", "inf,")])
def test_a_stationary_table(saved, column, cell):
    """Never ordering costs 18, and the optimum is 9.0625."""
    table = saved(f"x,{column}action\n" + "".join(f"{x},{cell}0\n" for x in range(-8, 1)))
    assert check(STOCK, table, guarantee="99%").passed
    assert not check(STOCK, table, guarantee="98%").passed


def engine(horizon=math.inf):
    """Each stage of work earns 1 and burns 1."""

    def outcomes(state, action):
        return [(1, 0, {"amount": action == "work", "fuel": action == "work"})]

    return Model.from_functions(
        0, lambda s: ["rest", "work"], outcomes, maximize=True, weights={"fuel": 0}, horizon=horizon
    )


@pytest.mark.parametrize(
    ("bound", "work", "rest", "failures"),
    [
        ("2/3", "0.666667", "0.333333", set()),
        ("1/3", "0.333333", "0.666667", set()),
        ("2/3", "0.667", "0.333", set()),
        ("2/3", "0.666668", "0.333332", {"feasible"}),
        ("2/3", "0.666666", "0.333334", {"policy"}),
        ("2/3", "0.667000", "0.333000", {"feasible"}),
        ("2/3", "0.67", "0.33", {"feasible"}),
    ],
)
@pytest.mark.parametrize("horizon", [1, math.inf])
def test_probabilities_are_judged_at_their_precision(saved, horizon, bound, work, rest, failures):
    table = saved(f"state,action,probability\n0,work,{work}\n0,rest,{rest}\n")
    limits = [f"fuel <= {bound}"]
    assert failed(check(engine(horizon), table, subject_to=limits)) == failures
    result = evaluate(engine(horizon), table, subject_to=limits)
    assert result.feasible == ("feasible" not in failures)
    assert result.gap is None or result.gap < 1e-6


@pytest.mark.parametrize(("optimum", "verdict"), [(0.25, "passed"), (0.26, "failed")])
def test_the_optimum_alone_is_judged(saved, optimum, verdict):
    limits = ["fuel <= 0.25"]
    for model, candidate in [
        (engine(), lambda p, s, horizon: (None, None, optimum)),
        (engine(4), lambda p, s, horizon: (optimum, None)),
        (engine(), saved(f"state,average\n0,{optimum}\n")),
    ]:
        assert check(model, candidate, subject_to=limits).verdict == verdict


def test_neither_an_optimum_nor_actions_is_no_pass():
    report = check(engine(), lambda p, s, horizon: (0.25, None), subject_to=["fuel <= 0.25"])
    assert not report.passed


def test_a_function_with_rounded_probabilities_is_offered_a_tolerance():
    def policy(parameters, state, horizon):
        return {"work": 0.33333333, "rest": 0.66666667}

    report = check(engine(), policy, subject_to=["fuel <= 1/3"])
    assert report.verdict == "failed"
    assert report.passes_at_rtol < 1e-7
    assert check(engine(), policy, subject_to=["fuel <= 1/3"], rtol=report.passes_at_rtol).passed
