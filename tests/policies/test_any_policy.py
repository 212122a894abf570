"""`evaluate` on any model, against closed forms and dense linear algebra."""

import dataclasses
import math
import pickle
import random
import runpy
import sys
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

import mdpbuild
from mdpbuild import InputError, InputWarning, LimitError, Model, evaluate
from mdpbuild.policies.expectation import ExpectedReturn
from mdpbuild.policies.gaps import gaps_between
from places import EXAMPLES

inf = math.inf
naor = runpy.run_path(str(EXAMPLES / "admission.py"))["make"]


def age(cap=60):
    def outcomes(age, action):
        amount, older = {"age": age, "sent": action == "send"}, min(age + 1, cap)
        return (
            [(1, older, amount)] if action == "wait" else [(0.8, 1, amount), (0.2, older, amount)]
        )

    options = {"weights": {"age": 1, "sent": 12}, "variables": ["age"], "horizon": inf}
    return Model.from_functions(1, lambda age: ["wait", "send"], outcomes, **options)


def queue(load=0.9):
    """M/M/1 with no buffer limit. Serving fast doubles the rate, at a running cost of 2."""

    def rates(n, action):
        return [(load, n + 1, 0), (1 + (action == "fast"), max(n - 1, 0), 0)]

    def running(n, action):
        return n + 2 * (action == "fast")

    return Model.from_rates(0, lambda n: ["slow", "fast"], rates, running, variables=["n"])


def from_table(table, start=0, **options):
    return Model.from_functions(
        start, lambda s: list(table[s]), lambda s, a: table[s][a], **options
    )


def holds(result):
    """One interval in a hundred may miss, so it is stretched to one in a million."""
    exact, estimate = result.average if result.value is None else result.value, result.simulation
    return estimate.mean == approx(
        exact, rel=1e-9, abs=(estimate.high - estimate.mean) * 1.9 + 1e-11
    )


@pytest.mark.parametrize("limit", range(13))
def test_naors_gain_for_each_threshold(limit):
    weights = [Fraction(4, 5) ** n for n in range(limit + 1)]
    shares = [float(weight / sum(weights)) for weight in weights]
    admitted, present = 1 - shares[-1], sum(n * share for n, share in enumerate(shares))
    result = evaluate(naor, lambda p, n, horizon: "admit" if n < limit else "refuse")
    assert result.average == approx(20 * admitted - present, rel=1e-12)
    assert result.gap == approx(28104272 / 1690981 - (20 * admitted - present), abs=1e-12)
    assert (result.gap == 0) == (limit == 8)
    assert result.counters == approx({"admitted": admitted, "present": present}, rel=1e-12)
    assert list(result.stationary().values()) == approx(shares + [0] * (30 - limit), abs=1e-13)


@pytest.mark.parametrize("first", range(1, 11))
def test_the_mean_age_under_each_threshold(first):
    """A cycle waits `first - 1` stages, and then sends a geometric number of times."""
    length, square = first - 1 + 1.25, (first - 1 + 1.25) ** 2 + 0.2 / 0.8**2
    counts = {"age": (square + length) / 2 / length, "sent": 1.25 / length}
    result = evaluate(age, {a: "send" if a >= first else "wait" for a in range(1, 61)})
    assert (result.value, result.counters) == (None, approx(counts, rel=1e-12))
    assert result.gap == approx(counts["age"] + 12 * counts["sent"] - 505 / 84, abs=1e-12)


def test_the_distribution_of_mm1():
    result = evaluate(queue, "always:slow", within={"n": (0, 400)})
    assert result.average == approx(9, rel=1e-12)
    assert result.stationary() == approx({n: 0.1 * 0.9**n for n in range(401)}, abs=1e-13)


def test_a_box_does_not_change_the_figure():
    box = {"within": {"n": (0, 50)}}
    result = evaluate(queue, "always:slow", **box)
    assert result.average == approx(9, rel=1e-10)
    assert result.wider is None
    result = evaluate(queue, "always:slow", as_cut=True, **box)
    assert (result.average, result.wider) == approx((8.76233935339, 8.99758551112), rel=1e-10)


def test_a_mapping_that_ends_where_the_process_goes_on():
    options = {"policy": dict.fromkeys(range(51), "slow"), "within": {"n": (0, 50)}}
    with pytest.raises(LimitError, match=r"state 51.*--as-cut"):
        evaluate(queue, **options)
    assert evaluate(queue, **options, as_cut=True).wider is None


@pytest.mark.parametrize("high", [2, 3, 10])
def test_counts_and_gaps_converge_too(high):
    """With the threshold 3, the shares of the states are 125, 100, 80 and 64 in 369."""
    options = {"within": {"n": (0, high)}, "parameters": {"room": inf}}
    for policy in ({0: "admit", 1: "admit", 2: "admit", 3: "refuse"}, ["admit"] * 3 + ["refuse"]):
        result = evaluate(naor, policy, **options)
        counts = {"admitted": 305 / 369, "present": 452 / 369}
        assert result.counters == approx(counts, rel=1e-12)
        assert result.gap == approx(28104272 / 1690981 - (20 * 305 - 452) / 369, rel=1e-9)


def test_the_box_grows_for_the_policy_and_not_only_for_the_optimum():
    with mdpbuild.use_limits(max_states=700):
        assert evaluate(queue, "always:slow", grow=True).average == approx(9, rel=1e-6)
        assert evaluate(queue, "always:fast", state=40, grow=True).average == approx(2 + 9 / 11)
        with pytest.raises(LimitError, match="always:slow: its result does not converge"):
            evaluate(queue, "always:slow", parameters={"load": 1.2}, grow=True)


def test_a_model_that_keeps_growing_is_built_to_its_horizon():
    def outcomes(x, action):
        return [(0.5, x - action, x * x), (0.5, x + action, x * x)]

    walk = Model.from_functions(0, lambda x: [1, 2], outcomes)
    with mdpbuild.use_limits(max_states=200):
        result = evaluate(walk, "always:2", horizon=4, state=3, simulate=500)
    assert (result.value, result.gap) == (4 * 9 + 4 * 6, 3 * 6) and holds(result)
    with pytest.raises(InputError, match="--horizon inf"):
        result.stationary()
    with pytest.raises(InputError, match="needs states that were not built"):
        evaluate(mdpbuild.build(walk, depth=4), "always:2", state=1)


def random_case(seed):
    """A model and a random policy for each stage, as functions and as dense matrices."""
    rng, size = random.Random(seed), 2 + seed % 4

    def chances(count):
        weights = [rng.randint(1, 5) for _ in range(count)]
        return [weight / sum(weights) for weight in weights]

    def moves():
        amounts = ({"amount": rng.randint(-3, 5), "used": rng.randint(0, 2)} for _ in range(9))
        return [(p, rng.randrange(size), next(amounts)) for p in chances(rng.randint(1, 3))]

    table = [{a: moves() for a in rng.sample("abc", rng.randint(1, 3))} for _ in range(size)]
    picks = [[rng.sample(list(row), rng.randint(1, len(row))) for row in table] for _ in range(4)]
    mixes = [[dict(zip(p, chances(len(p)), strict=True)) for p in stage] for stage in picks]
    matrices, amounts = np.zeros((4, size, size)), np.zeros((4, size, 2))
    for stage, state in np.ndindex(4, size):
        for action, share in mixes[stage][state].items():
            for chance, following, amount in table[state][action]:
                matrices[stage, state, following] += share * chance
                both = amount["amount"] + 2 * amount["used"], amount["used"]
                amounts[stage, state] += share * chance * np.array(both)
    model = from_table(table, weights={"used": 2}, maximize=seed % 2 == 1, terminal=lambda s: s)
    return model, lambda p, state, left: mixes[min(left, 4) - 1][state], matrices, amounts


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("horizon", "discount"), [(7, 1), (3, 0.9), (inf, 0.8), (inf, 1)])
def test_random_models(seed, horizon, discount):
    model, policy, matrices, amounts = random_case(seed)
    size, runs = len(matrices[0]), 300 if horizon < inf or seed < 4 else None
    result = evaluate(model, policy, horizon=horizon, discount=discount, simulate=runs, seed=seed)
    limit = np.linalg.matrix_power((np.eye(size) + matrices[min(horizon, 4) - 1]) / 2, 4096)[0]
    if horizon < inf:
        values = np.column_stack([range(size), np.zeros(size)])
        for left in range(horizon):
            values = amounts[min(left, 3)] + discount * matrices[min(left, 3)] @ values
        expected = values[0]
    elif discount < 1:
        expected = np.linalg.solve(np.eye(size) - discount * matrices[3], amounts[3])[0]
    else:
        expected = limit @ amounts[3]
    best = mdpbuild.solve(mdpbuild.build(model), horizon, discount=discount)
    is_rate = (horizon, discount) == (inf, 1)
    figure, optimum = (result.average, best.average()) if is_rate else (result.value, best.value())
    assert figure == approx(expected[0], abs=1e-10)
    loss = (optimum - figure) * (1 if model.maximize else -1)
    assert loss > -1e-10 and result.gap >= 0
    if not is_rate or (optimum and figure):
        assert (result.gap, result.counters["used"]) == approx((loss, expected[1]), abs=1e-10)
    shares = result.stationary()
    assert [shares.get(state, 0) for state in range(size)] == approx(limit, abs=1e-10)
    assert runs is None or holds(result)


@pytest.mark.parametrize("seed", range(8))
def test_the_optimal_policy_earns_the_optimum_when_it_is_simulated(seed):
    result = evaluate(random_case(seed)[0], horizon=6, simulate=2000, seed=seed)
    assert result.gap == 0 and holds(result)
    assert result.simulation.counters == approx(result.counters, abs=0.3)


def test_a_simulation_calls_the_functions_and_not_the_matrices():
    def outcomes(state, action):
        """The builder is told 1, and the simulation 5."""
        return [(1, 0, 5 if "stepping" in sys._getframe(1).f_code.co_filename else 1)]

    model = Model.from_functions(0, lambda s: ["go"], outcomes)
    result = evaluate(model, horizon=3, simulate=10)
    assert (result.value, result.simulation.mean) == (3, 15) and not holds(result)


def test_rates_events_and_matrices_are_simulated():
    result = evaluate(naor, simulate=200)
    assert holds(result) and result.simulation.counters == approx(result.counters, rel=0.03)
    model = mdpbuild.load_scenario("fig4", T=9).model()
    for source in (model, mdpbuild.build(model)):
        assert holds(evaluate(source, "random", simulate=2000))
        assert evaluate(source, "always:0").value == approx(
            evaluate("fig4", "never", horizon=9).value
        )


GAME = {
    "here": {
        "wait": [(1, "here", 0)],
        "try": [(0.25, "won", 2), (0.5, "here", 2), (0.25, "lost", 2)],
    },
    "lost": {"again": [(1, "here", 3)], "sulk": [(1, "lost", 1)]},
}


def game(**options):
    won = "won".__eq__
    return from_table(GAME, "here", absorbing=won, labels={"won": won}, horizon=inf, **options)


def test_to_a_goal():
    """Two tries of 2 each end a round, and half of the rounds cost 3 and begin again."""
    keen, sulky = ({"here": "try", "lost": action} for action in ("again", "sulk"))
    result = evaluate(game(), keen, goal="won", simulate=2000)
    assert (result.value, result.gap) == (approx(11), 0) and holds(result)
    for policy in (sulky, {"here": "wait"}):
        with pytest.warns(InputWarning, match="not simulated"):
            result = evaluate(game(), policy, goal="won", simulate=10)
        assert (result.value, result.gap, result.simulation) == (inf, inf, None)
    result = evaluate(game(maximize=True), sulky, goal="won", probability=True, simulate=2000)
    assert (result.value, result.gap) == approx((0.5, 0.5)) and holds(result)
    assert result.stationary() == approx({"here": 0, "won": 0.5, "lost": 0.5})


def test_waiting_for_ever_earns_no_terminal_value():
    model = game(terminal=lambda state: -100)
    assert (evaluate(model, {"here": "wait"}).value, evaluate(model).value) == (0, approx(-89))
    assert holds(evaluate(model, simulate=500)) and holds(
        evaluate(model, {"here": "wait"}, simulate=5)
    )
    endless = evaluate(model, {"here": "try", "lost": "sulk"})
    assert (endless.value, endless.average, endless.gap) == (None, approx(0.5), inf)


def test_a_policy_that_beats_the_optimum_is_not_passed_over():
    assert gaps_between(ExpectedReturn(1.0, None), ExpectedReturn(1 - 1e-13, None), 1) == (0, 0)
    with pytest.raises(InputError, match="beats the optimum"):
        gaps_between(ExpectedReturn(1.0, None), ExpectedReturn(0.9, None), 1)


def grid():
    def outcomes(state, move):
        return [(1, ((state[0] + move[0]) % 2, (state[1] + move[1]) % 3), state[0] + 10 * state[1])]

    return Model.from_functions((0, 0), lambda s: [(0, 1), (1, 0)], outcomes, horizon=3)


def test_every_form_of_one_policy():
    sends = np.arange(61) >= 5
    words, chances = np.where(sends, "send", "wait"), np.column_stack([~sends, sends]) * 1.0
    forms = [words, words.tolist(), words[1:], chances, chances[1:].astype(np.float32)]
    forms += [dict(enumerate(words)), mdpbuild.solve(mdpbuild.build(age())).policy()]
    assert [evaluate(age, form).average for form in forms] == approx([505 / 84] * len(forms))
    up = [[(0, 1)] * 6, np.tile([1.0, 0], (2, 3, 1)), np.tile([1.0, 0], (6, 1)), "always:(0, 1)"]
    assert [evaluate(grid, form).value for form in up] == [30] * 4
    assert evaluate(grid, "random").value == evaluate(grid, np.full((2, 3, 2), 0.5)).value == 16


def test_a_function_may_return_nested_tuples():
    model = from_table([{("go", (1, 2)): [(1, 0, 3)], "rest": [(1, 0, 1)]}], horizon=1)
    assert evaluate(model, lambda p, state, horizon: ("go", (1, 2))).gap == 2


def test_a_count_that_never_ceases_has_no_estimate():
    model = from_table(
        [{"go": [(1, 1, 3)]}, {"idle": [(1, 1, {"ticks": 1})]}], weights={"ticks": 0}
    )
    result = evaluate(model, horizon=inf, simulate=5)
    assert (result.value, result.counters, result.simulation.counters) == (3, {"ticks": inf}, {})


def test_floats_stand_for_the_actions_that_they_round():
    model = from_table([{Fraction(1, 3): [(1, 0, 1)], 0.3: [(1, 0, 2)]}], horizon=1)
    policies = [[1 / 3], "always:1/3", "always:0.33333", [0.1 * 3], "always:0,3"]
    assert [evaluate(model, each).value for each in policies] == [1, 1, 1, 2, 2]


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("always:admit", "state 30 it gives admit, but that state has only refuse"),
        (lambda p, n, horizon: "admit", "state 30 and horizon inf it returned 'admit'"),
        (lambda p, n, horizon: None, "state 0 .* returned None"),
        (lambda p, n, horizon: {}, "state 0 .* sum to 0, not 1"),
        (lambda p, n, horizon: {"admit": 1 - (n == 7) / 1e6}, "state 7 .* sum to 0.999999, not 1"),
        (lambda p, n, horizon: {"admit": 0.5, "refuse": 0.5}, "state 30 .* 'admit'"),
        (lambda p, n, horizon: {"admit": -1, "refuse": 2}, "state 0 .* probability -1"),
        (lambda p, n, horizon: {"refuse": "all"}, "state 0 .* probability nan"),
        (lambda n: "refuse", r"f\(parameters, state, horizon\)"),
        ({0: "admit", 1: "admit"}, "reaches state 2, and has no action"),
        ([0] * 31, "state 0 it gives 0, but that state has only admit, refuse"),
        (["refuse"] * 30, r"shape \(30,\)"),
        (np.ones((31, 2)), "state 0 .* sum to 2, not 1. If these are Q-values"),
        (np.ones((31, 3)), "each of the 2 actions"),
        ("always:", "needs an action"),
        ("on-the-spot", "unknown policy"),
        ("absent.csv", "cannot read"),
    ],
)
def test_bad_policies(policy, message):
    with pytest.raises(InputError, match=message):
        evaluate(naor, policy)


def test_a_scenario_takes_random_policies_and_has_a_gap():
    def coin(scenario, state, horizon):
        return {0: 0.5, sum(state): 0.5} if any(state) else 0

    result = evaluate("fig4", coin, horizon=20, simulate=2000)
    halved = evaluate("fig4", "on-the-spot", horizon=20, parameters={"p_a": 0.35})
    assert result.counters == approx(halved.counters) and holds(result)
    assert result.gap == approx(result.value - evaluate("fig4", horizon=20).value)
    for policy in ("random", "optimal"):
        result = evaluate("fig4", policy, horizon=inf)
        tasks = evaluate("fig4", "random", horizon=1, state=(0, 0, 1)).offloaded  # Per task.
        held = sum(share * sum(state) for state, share in result.stationary().items())
        assert (result.offloaded_per_slot == approx(tasks * held)) == (policy == "random")
    with pytest.raises(InputError, match="whole of a scenario"):
        evaluate("fig4", within={"n1": (0, 1)})


def test_a_result_can_be_kept():
    result = evaluate(naor, "always:refuse")
    copy = pickle.loads(pickle.dumps(result))
    assert copy == result and hash(copy) == hash(result) and copy.gap > 16
    assert dataclasses.asdict(result)["counters"] == {"admitted": 0, "present": 0}
    with pytest.raises(InputError, match="evaluate the policy again"):
        copy.stationary()


def test_the_command(run):
    source = f"{EXAMPLES / 'admission.py'}"
    line = f"mdpbuild evaluate {source}:make --set service=1 --set reward=6 --stationary --json"
    best, short = run(line, "--policy", "optimal", f"{source}:short_queue").json["results"]
    assert (best["average"], short["average"], short["gap"]) == (approx(3), approx(3), 0)
    assert short["counters"] == approx({"admitted": 0.75, "present": 1.5}) and "served" not in short
    assert short["stationary"] == [{"state": n, "share": approx(0.25)} for n in range(4)]


def test_a_solutions_own_array_is_not_taken_for_an_index():
    def outcomes(n, action):
        return [(1, n + 1, 10 * (action != "ab"[n % 2]))] if n < 4 else [(1, 4, 0)]

    mdp = mdpbuild.build(Model.from_functions(1, lambda n: ["a", "b"], outcomes, horizon=inf))
    assert evaluate(mdp, mdpbuild.solve(mdp).policy()).value == 0


@pytest.mark.parametrize("form", [np.array, list, lambda rows: np.array(rows, float)])
def test_rows_of_probabilities_are_not_taken_for_a_grid(form):
    def outcomes(s, action):
        return [(1, (1 - s[0], s[0] ^ s[1]), 1 if action else 10)]

    model = Model.from_functions((0, 0), lambda s: [0, 1], outcomes, horizon=inf)
    assert evaluate(model, form([[0, 1]] * 4)).average == approx(1)
