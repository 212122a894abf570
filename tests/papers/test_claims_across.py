"""Claims across a parameter or the horizon, the shapes of discrete convexity, and the survey."""

import pytest

from mdpbuild import InputError, Model
from mdpvalidate import check_structure
from places import EXAMPLES


def holds(source, claim, **options):
    report = check_structure(source, claim, **options)
    assert report.verdict != "inconclusive"
    return report.passed


def two_offers(price=1.0):
    """A stage costs the less of the price and 2. At a price of 2 the actions tie."""
    return Model.from_functions(
        0, lambda s: [0, 1], lambda s, a: [(1, 0, [price, 2][a])], horizon=3
    )


@pytest.mark.parametrize(
    ("claim", "prices", "right"),
    [
        ("value increasing in price", [3, 1, 2], True),
        ("value decreasing in price", [1, 2, 3], False),
        ("value decreasing in price", [2, 3], True),
        ("value concave in price", [0, 0.1, 1.5, 7], True),
        ("value convex in price", [0, 0.1, 1.5], True),
        ("value convex in price", [0, 1.5, 7], False),
        ("policy increasing in price", [1, 2, 3], True),
        ("policy decreasing in price", [2, 3], True),
        ("policy decreasing in price", [1, 2], True),
        ("policy decreasing in price", [1, 2, 3], False),
    ],
)
def test_across_a_parameter(claim, prices, right):
    assert holds(two_offers, claim, vary={"price": prices}) == right


def test_across_the_horizon():
    """Investing costs 2.5 and saves 1 in each later stage, so it pays from horizon 4 on."""
    model = Model.from_functions(
        0, lambda s: [0, 1][: 2 - s], lambda s, a: [(1, s + a, 1 - s + 2.5 * a)], horizon=6
    )
    for claim, right in [
        ("value increasing", True),
        ("value concave", True),
        ("value convex", False),
        ("policy increasing", True),
        ("policy decreasing", False),
    ]:
        assert holds(model, f"{claim} in horizon") == right, claim


def test_a_parameter_must_be_varied():
    with pytest.raises(InputError, match="price"):
        check_structure(two_offers, "value increasing in price")


def surface(height):
    """The value of (a, b) is its height."""

    def outcomes(state, action):
        return [(1 / 25, (a, b), height(*state)) for a in range(5) for b in range(5)]

    return Model.from_functions((0, 0), lambda s: [0], outcomes, variables=["a", "b"], horizon=2)


@pytest.mark.parametrize(
    ("height", "is_multimodular", "is_l_natural"),
    [
        (lambda a, b: (a + b) ** 2 + a**2, True, False),
        (lambda a, b: (a - b) ** 2 + b**2, False, True),
        (lambda a, b: a**2 + b**2, True, True),
        (lambda a, b: (a + 2 * b) ** 2, False, False),
        (lambda a, b: (a - 2 * b) ** 2, False, False),
    ],
)
def test_discrete_convexity(height, is_multimodular, is_l_natural):
    assert holds(surface(height), "value multimodular in a,b") == is_multimodular
    assert holds(surface(height), "value L-natural convex in a,b") == is_l_natural


@pytest.mark.parametrize("maximize", [False, True])
def test_q_submodular(maximize):
    def outcomes(n, action):
        return [(0.25, m, (n - action) ** 2) for m in range(4)]

    model = Model.from_functions(
        0, lambda n: range(3), outcomes, variables=["n"], horizon=2, maximize=maximize
    )
    assert holds(model, "q submodular in n") and not holds(model, "q supermodular in n")


def test_a_claim_that_fails_only_for_want_of_a_choice():
    def outcomes(n, action):
        return [(0.25, m, -action) for m in range(4)]

    model = Model.from_functions(
        0, lambda n: [0, 1] if n < 3 else [0], outcomes, variables=["n"], horizon=2
    )
    report = check_structure(model, "policy increasing in n")
    assert not report and "holds wherever there is a choice" in str(report)


@pytest.mark.slow
def test_a_survey_begins_with_what_holds(run, tmp_path):
    done = run(f"mdpvalidate structure {EXAMPLES}/seats.py:make --set stages=30 --html s.html")
    page = (tmp_path / "s.html").read_text()
    for text in done.out, page:
        assert text.index("policy increasing in t") < text.index("value convex in t")
        assert "theorem" not in text.lower()
    assert page.index("<details") < page.index("value convex in t")
    assert "policy threshold in t fails in" in page and "value convex in t fails in" not in page


@pytest.mark.filterwarnings("ignore:no state is in the goal")
def test_a_value_that_is_infinite_at_one_point_leaves_a_doubt():
    def make(p=0):
        outcomes = lambda s, a: [(1, int(p != 1), 1 + p)]  # noqa: E731
        return Model.from_functions(0, lambda s: [0], outcomes, labels={"end": bool})

    report = check_structure(make, "value increasing in p", goal="end", vary={"p": [0, 1, 2]})
    assert report.verdict == "inconclusive"
