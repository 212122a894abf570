"""`--reach`, against closed forms and plain linear algebra."""

import math

import numpy as np
import pytest
from pytest import approx

import agreeing
import heuristics
import mdpbuild
from mdpbuild import InputError, LimitError, Model, Outcome, evaluate


def tossing(**options):
    """Two heads in a row take 6 tosses. To `stop` is free, and gets nowhere."""

    def outcomes(heads, action):
        return [(1, heads, 0)] if action == "stop" else [(0.5, min(heads + 1, 2), 1), (0.5, 0, 1)]

    labels = {"twice": lambda heads: heads == 2, "none": lambda heads: heads == 0}
    return Model.from_functions(0, lambda h: ["stop", "toss"], outcomes, labels=labels, **options)


def reached(model, policy, label, **options):
    reach = evaluate(model, policy, reach=label, **options).reach
    return reach.probability, reach.time


@pytest.mark.parametrize("discount", [1, 0.5])
def test_it_changes_no_objective_and_takes_no_discount(discount):
    model = tossing(horizon=math.inf, discount=discount)
    assert reached(model, "optimal", "twice") == (0, None)
    assert reached(model, "always:toss", "twice") == (1, approx(6))
    assert reached(model, "random", "twice") == (1, approx(12))
    assert reached(model, "random", "none") == (1, 0)
    assert reached(model, "always:toss", "!none") == (1, approx(2))
    assert evaluate(model, "random", reach="twice").value == evaluate(model, "random").value


def test_before_a_horizon():
    def late(parameters, heads, horizon):
        return "toss" if horizon <= 2 else "stop"

    assert reached(tossing(), "always:toss", "twice", horizon=3) == (0.375, None)
    assert reached(tossing(), late, "twice", horizon=9) == (0.25, None)


@pytest.mark.parametrize("clock", [None, "n"])
def test_a_certain_arrival_before_a_horizon(clock):
    def outcomes(state, action):
        n, _ = state
        return [(0.5, (n + 1, 1), 0), (0.5, (n + 1, int(n >= 2)), 0)]

    options = {"variables": ["n", "there"], "labels": {"there": lambda s: s[1] == 1}}
    model = Model.from_functions((0, 0), agreeing.go, outcomes, clock=clock, **options)
    with mdpbuild.use_limits(max_states=500):
        assert reached(model, "optimal", "there", horizon=3) == (1, 1.75)
        assert reached(model, "optimal", "there", horizon=2) == (0.75, None)


@pytest.mark.parametrize("seed", range(6))
def test_random_chains_from_a_start_distribution(seed):
    draw = np.random.default_rng(seed)
    moves = draw.random((6, 6)) * (draw.random((6, 6)) < 0.5)
    moves[:, 4] += 0.1
    moves[:, 5] *= seed % 2  # With an odd seed, the run may be trapped in state 5.
    moves[0, 5] += seed % 2
    moves[5] = np.eye(6)[5]
    moves /= moves.sum(1, keepdims=True)
    model = Model.from_functions(
        {0: 0.25, 1: 0.75},
        agreeing.go,
        lambda s, a: [(p, t, s) for t, p in enumerate(moves[s])],
        labels={"four": lambda s: s == 4},
        discount=0.9,
    )
    visits = np.array([0.25, 0.75, 0, 0]) @ np.linalg.inv(np.eye(4) - moves[:4, :4])
    time = None if seed % 2 else approx(visits.sum())
    assert reached(model, "optimal", "four") == (approx(visits @ moves[:4, 4]), time)


def test_a_model_of_events():
    def decide(states):
        yield Outcome(states, action="stay")
        yield Outcome(np.minimum(states + 1, 9), action="climb", where=states[:, 0] < 9)

    def slip(states):
        yield Outcome(states, 0.5, amount=1)
        yield Outcome(0 * states, 0.5, amount=states[:, 0])

    labels = {"two": lambda states: states[:, 0] == 2}
    model = Model(start=(0,), decision=decide, events=[slip], labels=labels, horizon=math.inf)
    result = evaluate(model, lambda p, s, t: "climb" if s[0] < 2 else "stay", reach="two")
    assert (result.reach.probability, result.reach.time) == (1, approx(6))
    assert result.average == approx(0.5 + 0.5 * 1.5)


def test_time_is_in_the_models_own_units():
    """From k to k + 1 takes 2^(k+1) - 1 on average."""
    options = {"within": {"n": (0, 1)}, "tune": {"speed": [2, 3]}}
    assert reached(heuristics.server, heuristics.steady, "three", **options) == (1, approx(11))
    model = Model.from_functions(
        0,
        agreeing.go,
        lambda n, a: [(1, (n + 1) % 3, {"time": 1 + 2 * n})],
        per="time",
        labels={"two": lambda n: n == 2},
    )
    assert reached(model, "optimal", "two") == (1, approx(4))


def test_no_answer_is_that_of_a_truncation():
    def outcomes(n, action):
        return [(0.6, n + 1, 1), (0.4, max(n - 1, 0), 1)]

    labels = {"ruin": lambda n: n == 0}
    drifting = Model.from_functions(
        1, agreeing.go, outcomes, labels=labels, discount=0.5, variables=["n"]
    )
    box = {"within": {"n": (0, 10)}}
    with mdpbuild.use_limits(max_states=1000), pytest.raises(LimitError, match="--as-cut"):
        reached(drifting, "always:go", "ruin", **box)  # It is 2/3, but 1 in every box.
    with pytest.raises(LimitError, match="may do so further out"):
        reached(heuristics.server, heuristics.steady, "far", **box)
    assert reached(drifting, "always:go", "ruin", as_cut=True, **box)[0] == 1


@pytest.mark.parametrize("horizon", [math.inf, 500])
def test_a_label_that_lies_partly_beyond_the_box(horizon):
    """A tenth of the runs take the long way. Every box that ends before it gives 0.9."""

    def model(far):
        def outcomes(n, action):
            return [(0.9, 0, 1), (0.1, 2, 1)] if n == 1 else [(1, n and n + 1, 0)]

        labels = {"end": lambda n: n in (0, far)}
        options = {"labels": labels, "variables": ["n"], "horizon": horizon, "discount": 0.5}
        return Model.from_functions(1, agreeing.go, outcomes, **options)

    box = {"within": {"n": (0, 10)}}
    with mdpbuild.use_limits(max_states=300):
        assert reached(model(20), "always:go", "end", **box) == (1, approx(0.9 + 0.1 * 19))
        with pytest.raises(LimitError, match=r"0\.9.*boundary"):
            reached(model(400), "always:go", "end", **box)


def test_a_small_chance_of_straying_far_does_not_matter():
    """Each step ends the walk with probability 1/2, and half of the ends are wins."""

    def outcomes(n, action):
        return [(1, n, 0)] if n < 0 else [(0.25, -1, 1), (0.25, -2, 1), (0.5, n + 1, 1)]

    labels = {"won": lambda n: n == -1}
    walk = Model.from_functions(0, agreeing.go, outcomes, labels=labels, variables=["n"])
    box = {"within": {"n": (-2, 10)}, "discount": 0.5}
    assert reached(walk, "always:go", "won", **box) == (approx(0.5), None)


def test_any_label_and_an_infinite_gap_are_printed(run, tmp_path):
    mdpbuild.export(mdpbuild.build(tossing()), path := tmp_path / "coin.npz")
    line = f"mdpbuild evaluate {path} --goal twice --reach twice --policy threshold=always:stop"
    rows = [row.split() for row in run(line).out.splitlines() if row.startswith("threshold")]
    assert rows == [["threshold", "inf", "-", "inf", "inf"], ["threshold", "0", "-"]]
    run(line, "threshold=optimal").refused("two policies are called threshold")


def test_bad_input():
    with pytest.raises(InputError, match=r"no label 'twise'.*twice"):
        reached(tossing(), "random", "twise", horizon=3)
    with pytest.raises(InputError, match="name of a label"):
        reached(tossing(), "random", 2, horizon=3)
    with pytest.raises(InputError, match="--reach"):
        reached(tossing(), "random", "twice", horizon=3, build=False, simulate=9)


def test_the_command(run):
    line = f"mdpbuild evaluate {heuristics.__file__}:organ --reach dead --policy optimal"
    assert "optimal  0.0551086985" in run(line).out
    (result,) = run(line, "--json").json["results"]
    assert result["reach"] == {"label": "dead", "probability": approx(0.0551086985), "time": None}
