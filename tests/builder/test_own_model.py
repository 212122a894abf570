"""The model that is solved is the one that the user wrote, or it is refused."""

import functools
import random
import sys
import types

import numpy as np
import pytest

from mdpbuild import InputError, Model, Outcome, RepeatedStep, build

OWN, NUMPY, LEGACY = random.Random(1), np.random.default_rng(1), np.random.RandomState(1)
settings = types.ModuleType("settings")
settings.source = random.Random(2)
DRAWS = {
    "random": lambda: random.random(),
    "numpy's global": lambda: np.random.random(),
    "own": lambda: OWN.random(),
    "own numpy": lambda: NUMPY.random(),
    "own legacy": lambda: LEGACY.rand(),
    "bound": random.Random(3).random,
    "in a module": lambda: settings.source.random(),
    "new each time": lambda: np.random.default_rng().random(),
    "system": random.SystemRandom().random,
}


def line(cost, size=6, **options):
    def outcomes(n, action):
        return [(0.5, min(n + 1, size - 1), cost(n)), (0.5, n // 2, 0)]

    return Model.from_functions(0, lambda n: ["go"], outcomes, **options)


def in_batches(cost, size=6, decision=lambda q: [Outcome(q, action="go")], **options):
    def move(q):
        costs = np.array([cost(n) for n in q[:, 0].tolist()])
        return [Outcome(np.minimum(2 * q + k, size - 1), 0.5, costs) for k in (1, 2)]

    return Model(start=0, decision=decision, events=[move], **options)


def in_time(cost, size=6):
    return Model.from_rates(0, lambda n: ["go"], lambda n, a: [(1 + cost(n), (n + 1) % size, 0)])


FORMS = pytest.mark.parametrize("form", [line, in_batches, in_time])


@FORMS
@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_a_model_that_draws_is_refused_with_the_state(form, draw):
    with pytest.raises(InputError, match=r"state \(?4\)?: asked twice.*not draw one at random"):
        build(form(lambda n: n == 4 and draw() < 0.7))


@FORMS
def test_a_rare_draw_in_one_of_many_states_is_found(form):
    with pytest.raises(InputError, match=r"state \(?1234\)?: asked twice"):
        build(form(lambda n: n == 1234 and OWN.random() < 0.02, 3000))


@pytest.mark.parametrize("form", [line, in_batches])
@pytest.mark.parametrize("option", ["terminal", "absorbing", "labels"])
def test_a_draw_in_any_function_is_refused(form, option):
    def draw(state):
        return (OWN.random() < 0.5) & (np.ravel(state) == 5)[0 if form is line else slice(None)]

    with pytest.raises(InputError, match=r"state \(?5\)?: asked twice"):
        build(form(float, **{option: {"lucky": draw} if option == "labels" else draw}))


def test_a_draw_in_a_repeated_step_or_under_a_cut_is_refused():
    step = RepeatedStep(lambda q: Outcome(q - 1, amount=NUMPY.random(len(q)), where=q[:, 0] > 0))
    for model in in_batches(float, decision=step), line(lambda n: OWN.random(), 10**9):
        for options in {"depth": 3}, {"within": {"state": (0, 4)}}:
            with pytest.raises(InputError, match="asked twice"):
                build(model, **options)


@FORMS
def test_a_seeded_table_or_a_cache_is_no_draw(form):
    def seeded_anew(n):
        random.seed(n)
        return random.random()

    table, cached = NUMPY.random(6), functools.cache(lambda n: OWN.random())
    for cost in table.item, cached, seeded_anew, lambda n: np.random.default_rng(n).random():
        built = build(form(cost))
        known = build(form([cost(n) for n in range(6)].__getitem__))
        assert (built.flatten().matrix != known.flatten().matrix).nnz == 0
        assert built.flatten().cost.tolist() == known.flatten().cost.tolist()


def test_a_draw_that_changes_only_the_order_is_refused():
    def outcomes(n, action):
        return OWN.sample([(0.5, 0, 1), (0.25, 1, 2), (0.25, np.int64(1), 4)], 3)

    with pytest.raises(InputError, match="state 0: asked twice, it drew random numbers both times"):
        build(Model.from_functions(0, lambda n: ["a", "b"], outcomes))


@FORMS
@pytest.mark.parametrize("name", ["random", "numpy's global", "own", "own numpy", "own legacy"])
def test_a_draw_that_is_too_rare_to_show_is_refused(form, name):
    with pytest.raises(InputError, match=r"state \(?77\)?: asked twice, it drew random numbers"):
        build(form(lambda n: n == 77 and DRAWS[name]() < 1e-12, 300))


def test_a_rare_draw_from_a_closure_or_an_object_is_refused():
    class Machine:
        def __init__(self):
            self.source = np.random.default_rng(0)

        def outcomes(self, n, action):
            return [(1, 0, self.source.random() < 1e-12)]

    def given(source, n, action):
        return [(1, 0, source.random() < 1e-12)]

    local = random.Random(0)
    enclosing = lambda n, action: given(local, n, action)  # noqa: E731
    for outcomes in Machine().outcomes, functools.partial(given, random.Random(0)), enclosing:
        with pytest.raises(InputError, match="it drew random numbers"):
            build(Model.from_functions(0, lambda n: ["go"], outcomes))


@FORMS
def test_an_exit_is_refused_with_the_state(form):
    with pytest.raises(InputError, match=r"state \(?4\)?[:,].*SystemExit"):
        build(form(lambda n: n == 4 and sys.exit()))


@pytest.mark.parametrize("form", [line, in_batches])
@pytest.mark.parametrize("option", ["terminal", "absorbing", "labels"])
def test_an_exit_in_any_function_is_refused(form, option):
    def leave(state):
        return bool(np.any(state == 4)) and sys.exit("odd")

    with pytest.raises(InputError, match=r"state \(?4\)?: .*SystemExit: odd"):
        build(form(float, **{option: {"odd": leave} if option == "labels" else leave}))


KINDS = """
import enum, mdpbuild
Text = enum.Enum("Text", {"UP": "up", "DOWN": "down"}, type=str)
Bare, Whole = enum.Enum("Bare", "UP DOWN"), enum.IntEnum("Whole", "UP DOWN")
PAIRS = {"text": [*Text], "bare": [*Bare], "whole": [*Whole], "truth": [False, True]}
def make(kind="text"):
    up, down = PAIRS[kind]
    def outcomes(state, action):
        return [(1, (0, up), 7)] if action == "mend" else [(1, (0, down), 5 * (state[1] is down))]
    return mdpbuild.Model.from_functions(
        (0, up), lambda s: ["wait", "mend"], outcomes, variables=["n", "mode"], horizon=3)
def policy(parameters, state, horizon):
    return "mend" if state[1] is PAIRS[parameters.kind][1] else "wait"
def solver(parameters, state, horizon):
    up, down = [0, 0, 5, 7][horizon], [0, 5, 7, 12][horizon]
    return down if state[1] is PAIRS[parameters.kind][1] else up
"""


@pytest.mark.parametrize(
    ("kind", "typed"), [("text", "Text.DOWN"), ("bare", "DOWN"), ("whole", "2"), ("truth", "true")]
)
@pytest.mark.slow
def test_members_and_truth_values_reach_the_users_functions(run, tmp_path, kind, typed):
    (tmp_path / "m.py").write_text(KINDS)
    model = f"m.py:make --set kind={kind}"
    solved = run(f"mdpbuild solve {model} --state 1,{typed} --horizons 1:3 --table t.csv --json")
    assert solved.json["results"][0]["value"] == 12
    graded = run(f"mdpbuild evaluate {model} --policy always:wait --simulate 2 --json").json
    assert graded["results"][0]["value"] == graded["results"][0]["simulation"]["mean"] == 10
    assert run(f"mdpbuild evaluate {model} --policy t.csv --json").status == 0
    assert run(f"mdpvalidate check {model} --candidate t.csv").status == 0
