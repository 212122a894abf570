"""What the claims found, against a parameter."""

import math

import pytest
from pytest import approx

from mdpbuild import InputError, Model
from mdpbuild._support import plotting
from mdpvalidate import check_structure
from places import EXAMPLES

CLAIM = "policy threshold in n"


def make(level=2, shift=0):
    """It stops from `level + shift * phase` on. At the level 3, it goes on again at n = 4."""

    def outcomes(state, action):
        n, phase = state
        stops = n >= level + shift * phase and (level, n) != (3, 4)
        return [(1, ((n + 1) % 5, (phase + (n == 4)) % 2), 1 + (stops != (action == "stop")))]

    options = {"variables": ["n", "phase"], "horizon": 1}
    return Model.from_functions((0, 0), lambda state: ["go", "stop"], outcomes, **options)


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    """The axes of the figure that a call saves."""
    figures = []
    save = plotting.save_figure
    monkeypatch.setattr(
        plotting, "save_figure", lambda *given: (figures.append(given), save(*given))
    )

    def draw(source, claims, **options):
        check_structure(source, claims, plot=tmp_path / "p.svg", **options)
        return figures[-1][0].axes

    return draw


def marks(axes):
    """The places of the marks in each named row."""
    names = [each.get_text() for each in axes.get_yticklabels()]
    found = {}
    for line in axes.lines:
        for x, y in line.get_xydata().tolist():
            found.setdefault(names[round(y)], []).append(x)
    return found


def test_a_point_without_a_threshold_is_no_number(drawn):
    strip, curves = drawn(make, CLAIM, vary={"level": [0, 1, 2, 3, 4, 5]})
    (line,) = curves.lines
    assert line.get_ydata() == approx([math.nan, 1, 2, math.nan, 4, math.nan], nan_ok=True)
    assert marks(strip) == {"always stop": [0], "always go": [5], "fails": [3]}
    assert curves.get_xticks().tolist() == [0, 1, 2, 3, 4, 5]


def test_a_curve_for_each_line_and_marks_for_other_claims(drawn):
    claims = [CLAIM, "policy decreasing in phase"]
    curves, statuses = drawn(make, claims, vary={"level": [1, 2]}, parameters={"shift": 1})
    assert [list(line.get_ydata()) for line in curves.lines] == [[1, 2], [2, 3]]
    assert [text.get_text() for text in curves.get_legend().texts] == ["phase = 0", "phase = 1"]
    assert marks(statuses) == {claims[1]: [1, 2]}


def test_reorder_points_are_those_of_the_report(drawn):
    source = f"{EXAMPLES}/stock.py:make"
    (curves,) = drawn(source, "policy (s,S) in x", vary={"order_cost": [0, 4]})
    assert [list(line.get_ydata()) for line in curves.lines] == [[0, 0], [1, 3]]


def test_a_survey_and_a_sample(drawn):
    frames = drawn(make, None, vary={"level": [1, 2, 4], "shift": [0, 1]}, random=3)
    assert frames[0].get_title().startswith(CLAIM)
    assert frames[-1].get_title() == "Where each claim holds"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plot": "p.png"}, "with --vary"),
        ({"plot": "p.png", "ranges": {"level": (0, 3)}}, "with --vary"),
        ({"plot": "p.doc", "vary": {"level": [1]}}, r"\.png"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        check_structure(make, CLAIM, **options)
