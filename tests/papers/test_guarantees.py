"""`--guarantee`, on base stock policies for lost sales."""

import pytest
from pytest import approx

import papers
from mdpbuild import InputError, Model
from mdpvalidate import check
from places import EXAMPLES
from reports import example

VARY = {"penalty": [4, 9, 19]}


@pytest.mark.slow
def test_base_stock_is_within_six_percent(run):
    source = f"{papers.__file__}:lost_sales --candidate {papers.__file__}:base_stock"
    done = run(f"mdpvalidate check {source} --vary penalty=4,9,19 --guarantee 6% --json")
    (only,) = done.json["checks"]
    assert (done.status, only["name"], only["cases"]) == (0, "guarantee", 3)
    assert only["worst"] == approx(4.638644112 / 4.395295135 - 1, abs=1e-9)
    assert "penalty=4" in " ".join(done.json["notes"])


def test_but_not_five():
    report = check(papers.lost_sales, papers.base_stock, vary=VARY, guarantee=0.05)
    found = example(report, "guarantee")
    assert (report.verdict, report.checks[0].failures) == ("failed", 1)
    assert (found.expected, found.got) == approx((4.395295135, 4.638644112), abs=1e-9)


def test_a_reward_is_guaranteed_from_below():
    """With one stage, only the dearest fare is never asked for."""
    seats, one = f"{EXAMPLES}/seats.py:make", {"stages": 1}
    for share, passes in ("50%", True), ("49.9%", False):
        assert check(seats, lambda p, s, t: 2, parameters=one, guarantee=share).passed == passes


@pytest.mark.slow
def test_a_cut_does_not_flatter_a_heuristic():
    """Never sending costs 10 within the box, which is under 10 times the optimum."""
    arm, box = f"{EXAMPLES}/arm.py:make", {"age": (1, 10)}
    options = {"within": box, "horizon": float("inf"), "guarantee": "900%"}
    assert check(arm, lambda p, s, t: "wait", as_cut=True, **options)
    assert not check(arm, lambda p, s, t: "wait", **options)


def test_an_action_that_the_state_lacks_fails():
    assert check(papers.lost_sales, lambda p, s, t: 30, guarantee="50%").verdict == "failed"


@pytest.mark.parametrize(
    "options", [{"guarantee": 5}, {"guarantee": "-1%"}, {"guarantee": 0, "rtol": 1}]
)
def test_refusals(options):
    with pytest.raises(InputError, match="guarantee"):
        check(papers.lost_sales, papers.base_stock, **options)


def test_never_arriving_is_infinitely_bad():
    model = Model.from_functions(
        0, lambda s: [0, 1], lambda s, a: [(1, a, 1)], labels={"end": bool}
    )
    report = check(model, lambda p, s, t: 0, goal="end", guarantee="10%")
    assert (report.verdict, report.to_dict()["checks"][0]["worst"]) == ("failed", "inf")
