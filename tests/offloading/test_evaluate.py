"""Exact evaluation and simulation of policies."""

import itertools
import math
import pickle
from collections import Counter
from fractions import Fraction

import pytest

from brute_force import BruteForce, deadlines, random_scenario, random_states
from mdpbuild import InputError, LimitError, evaluate, load_scenario
from places import EXAMPLES
from reference_values import EMPTY_AT_1000

COUNTERS = ["offloaded", "expired", "served"]
BASELINES = ["optimal", "threshold:1", "on-the-spot", "expiry-driven", "random", "never"]
FIG8_TOTALS = {
    0.9: [70.9587, 72.5202, 88.9508, 90.1312, 84.9022, 96.5691],
    0.5: [774.2295, 827.9869, 775.2965, 1135.6859, 926.2743, 1216.8064],
}


def half_when_even(scenario, state, horizon):
    return sum(state) // 2 if horizon % 2 == 0 else state[0]


def leftovers(policy, scenario, discount):
    """The policy as a map from deadlines and slots to go to the chance of each remainder."""
    truth = BruteForce(scenario, discount)
    rules = {
        "optimal": lambda state, left: truth.optimal_actions(state, left)[0],
        "on-the-spot": lambda state, left: sum(state),
        "expiry-driven": lambda state, left: state[0],
        "never": lambda state, left: 0,
        half_when_even: lambda state, left: half_when_even(scenario, state, left),
    }

    def remainders(tasks, left):
        if policy == "random":
            sizes = range(len(tasks) + 1)
            return [
                (Fraction(1, len(sizes) * math.comb(len(tasks), size)), kept)
                for size in sizes
                for kept in itertools.combinations(tasks, size)
            ]
        if policy not in rules:
            return [(1, tasks[max(len(tasks) - int(policy.removeprefix("threshold:")), 0) :])]
        state = [tasks.count(deadline + 1) for deadline in range(scenario.N)]
        return [(1, tasks[rules[policy](state, left) :])]

    return remainders


def forwards(scenario, policy, start, lefts, discount=1):
    """Yield each slot's expected counts, from the distribution of the queue's deadlines."""
    remainders, queues = leftovers(policy, scenario, discount), {deadlines(start): 1.0}
    for left in lefts:
        counts, waiting, following = Counter(), Counter(), Counter()
        for tasks, chance in queues.items():
            agent = [(scenario.p_a * share, kept) for share, kept in remainders(tasks, left)]
            for share, kept in [*agent, (1 - scenario.p_a, tasks)]:
                counts["offloaded"] += chance * share * (len(tasks) - len(kept))
                counts["expired"] += chance * share * kept.count(1)
                waiting[tuple(due - 1 for due in kept if due > 1)] += chance * share
        for tasks, chance in waiting.items():
            for draws in itertools.product(range(scenario.N + 1), repeat=scenario.batch):
                if share := chance * math.prod(scenario.p[draw] for draw in draws):
                    queue = tuple(sorted([*tasks, *filter(None, draws)]))
                    counts["arrived"] += share * (len(queue) - len(tasks))
                    counts["served"] += share * scenario.mu * bool(queue)
                    following[queue[1:]] += share * scenario.mu
                    following[queue] += share * (1 - scenario.mu)
        queues = following
        yield {**{name: counts[name] for name in [*COUNTERS, "arrived"]}, "chances": scenario.mu}


def totals(scenario, policy, start, lefts, discount=1):
    slots = list(forwards(scenario, policy, start, lefts, discount))
    return {
        name: sum(float(discount) ** slot * counts[name] for slot, counts in enumerate(slots))
        for name in slots[0]
    }


def cost_of(scenario, counts):
    prices = [scenario.C_o, scenario.C_p, scenario.local_cost]
    return sum(price * counts[name] for price, name in zip(prices, COUNTERS, strict=True))


def case(seed):
    scenario = random_scenario(seed, variants=seed % 2)
    start = random_states(scenario, seed, 1, most=2 * (seed % 3 > 0))[0]
    return scenario, start, Fraction(9, 10) if seed % 5 == 0 else 1


@pytest.mark.parametrize("mu", FIG8_TOTALS)
@pytest.mark.slow
def test_the_baseline_table(run, mu):
    results = run(f"mdpbuild evaluate fig8 --set mu={mu} --json --policy", *BASELINES).json[
        "results"
    ]
    assert [result["policy"] for result in results] == BASELINES
    assert [result["value"] for result in results] == pytest.approx(FIG8_TOTALS[mu], abs=5e-5)
    if mu == 0.9:
        uses = [result["utilisation"] for result in results[1:3]]
        assert uses == pytest.approx([0.9619, 0.9384], abs=5e-5)


@pytest.mark.parametrize("seed", range(50))
def test_agrees_with_brute_force(seed):
    scenario, start, discount = case(seed)
    for policy in [*BASELINES, half_when_even]:
        result = evaluate(scenario, policy, state=start, discount=discount)
        counts = totals(scenario, policy, start, range(scenario.T, 0, -1), discount)
        cost = cost_of(scenario, counts)
        expected = {
            **{name: counts[name] for name in COUNTERS},
            "value": cost,
            "average": cost / scenario.T if discount == 1 else None,
            "cost_per_task": cost / counts["arrived"] if counts["arrived"] else None,
            "utilisation": counts["served"] / counts["chances"] if scenario.mu else None,
        }
        for name, figure in expected.items():
            close = None if figure is None else pytest.approx(figure, rel=1e-10, abs=0)
            assert getattr(result, name) == close, (policy, name)


@pytest.mark.parametrize("seed", range(20))
def test_the_best_threshold_is_the_smallest_of_least_cost(seed):
    scenario, start, discount = case(seed)
    lefts = range(scenario.T, 0, -1)
    costs = [
        cost_of(scenario, totals(scenario, f"threshold:{keep}", start, lefts, discount))
        for keep in range(sum(start) + scenario.batch * scenario.N + 1)
    ]
    best = evaluate(scenario, "threshold", state=start, discount=discount)
    assert best.value == pytest.approx(min(costs), rel=1e-10, abs=0)
    assert best.threshold == [cost <= min(costs) * (1 + 1e-10) for cost in costs].index(True)


@pytest.mark.parametrize("seed", range(100, 130))
def test_no_policy_beats_the_optimal_one(seed):
    scenario, start, discount = case(seed)
    scenario = load_scenario(scenario, T=[30, 400][seed % 2])
    least, *others = (
        evaluate(scenario, policy, state=start, discount=discount).value
        for policy in [*BASELINES, "threshold", lambda scenario, state, horizon: state[-1]]
    )
    assert least <= min(others) * (1 + 1e-10)


@pytest.mark.parametrize("policy", BASELINES)
@pytest.mark.parametrize("changes", [{}, {"N": 2, "batch": 2, "local_cost": 0.3}, {"p_a": 1}])
def test_an_infinite_horizon(policy, changes):
    scenario = load_scenario("fig4", T="inf", **changes)
    start, far = (0,) * scenario.N, 40
    *_, rates = forwards(scenario, policy, start, [far] * 60)
    result = evaluate(scenario, policy)
    assert (result.value, result.offloaded, result.expired, result.served) == (None,) * 4
    for name in COUNTERS:
        assert getattr(result, f"{name}_per_slot") == pytest.approx(rates[name], abs=1e-11)
    assert result.average == pytest.approx(cost_of(scenario, rates), rel=1e-10)
    assert result.cost_per_task == pytest.approx(result.average / rates["arrived"], rel=1e-10)

    half = Fraction(1, 2)
    discounted = evaluate(scenario, policy, discount=half)
    cost = cost_of(scenario, totals(scenario, policy, start, [far] * 60, half))
    assert (discounted.value, discounted.average) == (pytest.approx(cost, rel=1e-10), None)


@pytest.mark.parametrize("seed", range(12))
def test_simulation_agrees_within_its_interval(seed):
    """One interval in a hundred may miss, so each is stretched to one in a million."""
    scenario, start, discount = case(seed)
    scenario = load_scenario(scenario, T=12)
    for policy in [*BASELINES, "threshold", half_when_even]:
        exact = evaluate(scenario, policy, state=start, discount=discount, simulate=3000, seed=seed)
        estimate = exact.simulation
        margin = (estimate.high - estimate.mean) * 4.9 / 2.58
        assert estimate.mean == pytest.approx(exact.value, rel=1e-9, abs=margin), policy
        for name in COUNTERS:
            assert getattr(estimate, name) == pytest.approx(getattr(exact, name), abs=0.15)


@pytest.mark.slow
def test_the_interval_holds_the_exact_value_as_often_as_it_says():
    scenario = load_scenario("fig4", T=10)
    results = [evaluate(scenario, "random", simulate=400, seed=seed) for seed in range(200)]
    errors = [abs(each.simulation.mean - each.value) for each in results]
    margins = [(each.simulation.high - each.simulation.low) / 2 for each in results]
    ratios = [error / margin for error, margin in zip(errors, margins, strict=True)]
    assert sum(ratio > 1 for ratio in ratios) <= 7  # 1% of a normal law lies past 2.58 sigma,
    assert 75 <= sum(ratio > 0.674 / 2.576 for ratio in ratios) <= 125  # and half past 0.674.


def test_every_policy_is_simulated_from_the_command_line(run):
    mine = [f"{EXAMPLES / 'my_policy.py'}:{name}" for name in ("policy", "closing")]
    line = "mdpbuild evaluate fig5 --horizon 60 --simulate 2000 --policy"
    results = run(line, *BASELINES, "threshold", *mine, "--json").json["results"]
    assert len(results) == 9
    for result in results:
        assert result["simulation"]["low"] < result["value"] < result["simulation"]["high"]


@pytest.mark.parametrize("policy", ["optimal", "random"])
def test_an_endless_run_is_simulated_by_its_average(policy):
    result = evaluate("fig4", policy, horizon=math.inf, simulate=20)
    assert result.simulation.low < result.average < result.simulation.high
    assert result.simulation.served == pytest.approx(result.served_per_slot, abs=0.02)


def test_one_seed_gives_every_policy_the_same_agents_arrivals_and_service():
    """Every task expires unless it is offloaded, so only the arrivals decide how many leave."""
    scenario = load_scenario("fig4", N=1, mu=0, T=30)
    estimates = [evaluate(scenario, policy, simulate=20).simulation for policy in BASELINES]
    leaving = [each.offloaded + each.expired for each in estimates]
    assert leaving == pytest.approx([leaving[0]] * len(BASELINES), rel=1e-12)


def test_an_endless_run_whose_costs_cease_is_still_judged_by_its_rates():
    scenario = load_scenario("fig4", p_0=1, T="inf")
    for policy in BASELINES:
        result = evaluate(scenario, policy, state=(2, 0, 1))
        assert result.value is None
        assert result.average == pytest.approx(0, abs=1e-12)


def test_only_a_scenario_has_figures_about_tasks():
    result = evaluate("fig4", "never", horizon=5, simulate=5)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.utilisation == result.to_dict()["results"][0]["utilisation"]
    assert copy.simulation.served == result.to_dict()["results"][0]["simulation"]["served"]
    assert not hasattr(evaluate(f"{EXAMPLES / 'stock.py'}:make"), "utilisation")


def test_a_seed_fixes_the_estimate():
    scenario = load_scenario("fig4", T=20)
    first, again, other = (evaluate(scenario, "random", simulate=50, seed=s) for s in (1, 1, 2))
    assert first == again and first.simulation.mean != other.simulation.mean


@pytest.mark.slow
def test_the_table_for_people(run):
    text = run("mdpbuild evaluate fig4 --simulate 20").out
    assert f"{EMPTY_AT_1000['fig4']:.6f}" in text and "threshold (B=" in text and "20 runs" in text
    assert "per slot" in run("mdpbuild evaluate fig4 --set T=inf --policy never").out


def test_a_policy_is_asked_once_per_horizon_that_can_matter():
    scenario, asked = load_scenario("fig4", T=50), set()

    def early(scenario, state, horizon):
        asked.add(horizon)
        return state[0] if horizon < 3 else sum(state)

    def hidden(scenario, state, horizon):
        return (lambda: early(scenario, state, horizon))()

    plain = evaluate(scenario, hidden).value
    assert asked == set(range(1, 51))
    asked.clear()
    early.stationary_from = 3
    assert evaluate(scenario, early).value == pytest.approx(plain, rel=1e-10)
    assert asked == {1, 2, 3}

    endless = load_scenario(scenario, T=10**12)
    blind = evaluate(endless, lambda scenario, state, horizon: sum(state))
    assert blind.value == evaluate(endless, "on-the-spot").value
    with pytest.raises(LimitError, match="stationary_from"):
        evaluate(endless, hidden)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda scenario, state, horizon: 1, r"state \(0,0,0\).*from 0 to 0"),
        (lambda scenario, state, horizon: -sum(state), "returned -1"),
        (lambda scenario, state, horizon: sum(state) / 2, "returned 0.5"),
        (lambda scenario, state, horizon: 10**30, "whole number"),
        (lambda scenario, state, horizon: math.nan, "returned nan"),
        (lambda scenario, state, horizon: None, "returned None"),
        (lambda scenario, state, horizon: 1 // 0, "ZeroDivisionError"),
        (lambda state: 0, "TypeError"),
        (lambda s, state, h, turn=itertools.count(): next(turn) % 2 * state[0], "deterministic"),  # noqa: B008
        ("optimum", "Did you mean optimal"),
        ("threshold:-1", "at least 0"),
        ("missing.py:policy", "cannot read"),
        ("math:pi", "must be a function"),
        (3, "a name or a function"),
    ],
)
def test_bad_policies(policy, message):
    with pytest.raises(InputError, match=message):
        evaluate("fig4", policy)


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ("--simulate 1", "at least 2"),
        ("--simulate 1e9", "past the limit"),
        ("--simulate 10 --seed -1", "seed"),
        ("--state 0,1", "3 needs one for each"),
        ("--state 0,0,1 --state 0,0,2", "once"),
        ("--state 0,0,900 --policy threshold", "threshold:B"),
        ("--discount 2", "from 0 to 1"),
        ("--set N=40", "--max-memory"),
        ("--set T=1e300 --set C_p=1e100 --policy never --json", "overflow"),
    ],
)
@pytest.mark.slow
def test_refusals(run, arguments, phrase):
    run(f"mdpbuild evaluate fig4 {arguments}").refused(phrase)


def test_what_a_policy_prints_stays_out_of_the_json(run, tmp_path):
    (tmp_path / "loud.py").write_text("print('a')\ndef f(s, state, h):\n print('b')\n return 0")
    loud, never = run("mdpbuild evaluate fig4 --json --policy loud.py:f never").json["results"]
    assert loud["value"] == never["value"]
