"""A solved stage as a picture, as runs of states, and in a notebook."""

import math
import runpy
from html.parser import HTMLParser

import numpy as np
import pytest
from pytest import approx

import mdpbuild
import mdpvalidate
from mdpbuild import InputError, Model
from mdpbuild.problems.building import build_problem
from mdpbuild.showing.plots import draw_stage
from mdpbuild.showing.runs import policy_lines
from mdpbuild.solvers.stream import stages
from mdpbuild.sources import to_problem
from mdpvalidate.report.html import error_plot, to_html
from places import EXAMPLES

naor = runpy.run_path(str(EXAMPLES / "admission.py"))["make"]
TIED = naor(service=1, reward=6, room=5)
NASTY = "<b>$^^$"


def solved(source, solver="native", **options):
    mdp = build_problem(to_problem(source, **options))
    return next(stages(mdp, [mdp.horizon], solver, early_stop=True))


def lattice(width=2):
    """Each step to the corner costs 1, so the value is the distance and most moves tie."""

    def outcomes(state, axis):
        return [(1, tuple(x - (k == axis) for k, x in enumerate(state)), 1)]

    def actions(state):
        return [axis for axis, x in enumerate(state) if x]

    options = {"absorbing": lambda state: not any(state), "horizon": math.inf}
    return Model.from_functions((3, 2, 1, 2)[:width], actions, outcomes, **options)


def odd_names():
    def outcomes(state, action):
        return [(1, (NASTY, 1) if state[1] == 0 else "done", 1)]

    return Model.from_functions(
        ("a", 0), lambda s: [NASTY], outcomes, absorbing=lambda s: s == "done", horizon=2
    )


def marks(axes, label):
    return sorted(
        xy for line in axes.lines if line.get_label() == label for xy in line.get_xydata().tolist()
    )


def test_steps():
    """With gain 3, the equations of Naor's queue give h(n + 1) - h(n) = -3, -5, -6, -7, -8."""
    policy, values = draw_stage(solved(TIED), marked=[4]).axes
    assert policy.lines[0].get_ydata().tolist() == [0, 0, 0, 1, 1, 1]
    assert (marks(policy, "actions tie"), marks(policy, "counterexample")) == ([[2, 1]], [[4, 1]])
    assert values.get_ylabel() == "relative value"
    assert values.lines[0].get_ydata() == approx([0, -3, -8, -14, -21, -29])
    some = draw_stage(solved(TIED), shown=np.arange(6) < 2)
    assert some.axes[0].lines[0].get_xdata().tolist() == [0, 1] and not some.legends


@pytest.mark.parametrize("solver", ["native", "exact"])
def test_a_map(solver):
    policy, values, *_ = draw_stage(solved(lattice(), solver), "x2,x1").axes
    assert (values.get_xlabel(), values.get_ylabel()) == ("x2", "x1")
    assert values.images[0].get_array().tolist() == np.add.outer(range(4), range(3)).tolist()
    assert np.round(marks(policy, "actions tie")).tolist() == [
        [x, y] for x in (1, 2) for y in (1, 2, 3)
    ]
    assert marks(policy, "end state") == [[0, 0]]


def test_slices_hold_the_marked_state_and_say_what_is_left_out():
    figure = draw_stage(solved(lattice(4)), marked=[(1, 1, 1, 1)])
    assert "4 of 6 slices" in figure.get_suptitle()
    (ringed,) = (axes for axes in figure.axes[:4] if marks(axes, "counterexample") == [[1, 1]])
    assert ringed.get_title() == "x3=1, x4=1"


@pytest.mark.parametrize(
    ("axes", "message"), [("x1,y", "no variable 'y'"), ("x1,x1", "two different")]
)
def test_bad_axes(axes, message):
    with pytest.raises(InputError, match=message):
        draw_stage(solved(lattice()), axes)


def test_what_was_not_built_is_not_shown():
    walk = Model.from_functions(0, lambda x: ["on"], lambda x, action: [(1, x + 1, x)])
    stage = solved(mdpbuild.build(walk, depth=5), horizon=4)
    figure = draw_stage(stage)
    assert figure.axes[1].lines[0].get_xydata().tolist() == [[0, 6], [1, 10]]
    assert "4 states not solved" in figure.get_suptitle()
    assert policy_lines(stage)[0] == "state: 0-1 on" and "4 states not" in policy_lines(stage)[1]


def test_runs():
    assert policy_lines(solved(TIED)) == ["n: 0-1 admit, 2 admit or refuse, 3-5 refuse"]
    assert policy_lines(solved(lattice()))[0] == "x2=0, x1: 0 stay, 1-3 0"
    assert policy_lines(solved(lattice()), "x2", 2)[-1] == "and 2 more lines"
    assert policy_lines(solved(f"{EXAMPLES / 'stock.py'}:make"))[0].endswith("0 3, 1 to 10 0")
    assert policy_lines(solved(f"{EXAMPLES / 'robot.py'}:model")) == [
        "state: high search, low recharge"
    ]


@pytest.mark.slow
def test_the_command(run, tmp_path):
    line = f"mdpbuild solve {EXAMPLES / 'admission.py'}:make"
    assert "0-7 admit, 8-30 refuse" in run(line, "--show-policy", "--plot", "out.png").out
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    run(line, "--plot", "out.doc").refused(".png")
    run(line, "--plot", "b.png", "--table", "b.csv", "--axes", "m").refused("no variable 'm'")
    assert [path.name for path in tmp_path.iterdir()] == ["out.png"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text += text


def test_a_solution_in_a_notebook():
    page = Page(mdpbuild.solve(mdpbuild.build(odd_names()))._repr_html_())
    assert NASTY in page.text and "other states: done stay" in page.text
    assert [tag for tag, _ in page.tags].count("b") == 1
    assert dict(page.tags)["img"]["src"].startswith("data:image/png;base64,")
    assert "horizon 0" in mdpbuild.solve(mdpbuild.build(lattice()), 0)._repr_html_()


@pytest.mark.slow
def test_a_report_in_a_notebook():
    report = mdpvalidate.check(odd_names(), lambda parameters, state, horizon: 7)
    page = Page(report._repr_html_())
    assert page.text.startswith("FAILED") and str(report) in page.text
    assert [tag for tag, _ in page.tags].count("b") == 1
    assert "counterexample" in dict(page.tags)["iframe"]["srcdoc"]


def two_phases():
    """The best action is (n // 2, phase), and in the last state (0, phase) is as good."""

    def outcomes(state, action):
        n, phase = state
        is_best = action == (n // 2, phase) or (n == 5 and action == (0, phase))
        return [(1, ((n + 1) % 6, (phase + (n == 5)) % 2), n + 10 * phase + (not is_best))]

    pairs = [(first, second) for first in range(3) for second in range(2)]
    return Model.from_functions(
        (0, 0), lambda state: pairs, outcomes, variables=["n", "phase"], horizon=1
    )


def test_curves_for_few_values_and_a_panel_for_each_entry():
    figure = draw_stage(solved(two_phases()))
    first, second, values = figure.axes
    assert (first.get_ylabel(), first.get_xlabel()) == ("optimal action[0]", "n")
    assert first.lines[0].get_ydata().tolist() == [0, 0, 1, 1, 2, 0]
    assert [line.get_ydata().tolist() for line in second.lines] == [[0] * 6, [1] * 6]
    assert marks(first, "actions tie") == [[5, 2], [5, 2]]
    assert values.lines[1].get_ydata().tolist() == [10, 11, 12, 13, 14, 15]
    assert figure.legends[0].get_title().get_text() == "phase"


def test_naming_the_few_values_first_gives_maps():
    first, second, *_ = draw_stage(solved(two_phases()), "phase,n").axes
    assert first.images[0].get_array()[:, 0].tolist() == [0, 0, 1, 1, 2, 0]
    assert second.images[0].get_array().tolist() == [[0, 1]] * 6


def test_the_plot_of_errors_spends_no_axis_on_rounding():
    model = Model.from_functions(0, lambda s: ["on"], lambda s, a: [(1, 0, 0.1)], horizon=12)

    def late_slip(parameters, state, horizon):
        return 0.1 * horizon * (1 + 1e-15) + max(horizon - 10, 0)

    (axes,) = error_plot(mdpvalidate.check(model, late_slip)._errors).axes
    assert axes.get_yscale() == "linear"
    assert axes.lines[0].get_ydata()[-3:] == approx([math.nan, 1, 2], nan_ok=True)
    assert list(axes.lines[1].get_xdata())[-10:] == list(range(1, 11))
    assert "Error against" not in to_html(mdpvalidate.check(model, late_slip, horizon=10))
