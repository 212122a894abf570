"""`compare` takes a model in continuous time for its uniformisation, at whatever rate."""

import random
from dataclasses import replace

import numpy as np
import pytest

import mdpbuild
from mdpbuild import Model
from mdpvalidate import compare


def random_generator(seed):
    """{(state, action): (running cost, {successor: rate})}. Each state leads to the next."""
    chance = random.Random(seed)
    unit = 10 ** chance.uniform(-4, 4)
    table = {}
    for state in range(5):
        for action in "ab":
            successors = {(state + 1) % 5, (state + chance.randint(1, 4)) % 5}
            rates = {each: unit * chance.uniform(0.1, 3) for each in successors}
            table[state, action] = chance.uniform(1, 9), rates
    return table


def fastest(table):
    return max(sum(rates.values()) for _, rates in table.values())


def in_rates(table, discount_rate=0, idle_rate=0):
    def rates(state, action):
        moves = [(rate, successor, 0) for successor, rate in table[state, action][1].items()]
        return [*moves, (idle_rate, state, 0)]

    return Model.from_rates(
        0, lambda s: ["a", "b"], rates, lambda s, a: table[s, a][0], discount_rate
    )


def in_stages(table, rate, discount_rate=0):
    def outcomes(state, action):
        running, rates = table[state, action]
        cost = running / (rate + discount_rate)
        moves = [(each / rate, successor, cost) for successor, each in rates.items()]
        return [*moves, (1 - sum(rates.values()) / rate, state, cost)]

    return Model.from_functions(
        0, lambda s: ["a", "b"], outcomes, discount=rate / (rate + discount_rate)
    )


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("slack", [1, 1.01, 7])
@pytest.mark.parametrize("discounting", [0, 0.05])
def test_any_rate_gives_the_same_model(seed, slack, discounting):
    table = random_generator(seed)
    discount_rate = discounting * fastest(table)
    continuous = in_rates(table, discount_rate)
    discrete = in_stages(table, slack * fastest(table), discount_rate)
    assert compare(continuous, discrete)
    assert compare(discrete, continuous)
    assert compare(continuous, in_rates(table, discount_rate, idle_rate=slack * fastest(table)))


@pytest.mark.parametrize("seed", range(8))
def test_one_changed_rate_or_cost_is_found(seed):
    table = random_generator(seed)
    discrete = in_stages(table, 2 * fastest(table))
    running, rates = table[2, "b"]

    faster = {**table, (2, "b"): (running, {**rates, 3: rates[3] * 1.0001})}
    result = compare(in_rates(faster), discrete)
    assert {(each.state, each.action, each.successor) for each in result.differences} == {
        (2, "b", 3),
        (2, "b", 2),
    }
    dearer = {**table, (2, "b"): (running * 1.0001, rates)}
    assert compare(discrete, in_rates(dearer)).counts == {"cost": 1}


def test_models_with_other_answers_differ():
    table = random_generator(0)
    rate = 2 * fastest(table)
    doubled = {
        pair: (running, {successor: 2 * each for successor, each in rates.items()})
        for pair, (running, rates) in table.items()
    }
    assert not compare(in_rates(table), in_rates(doubled))
    assert compare(in_rates(table), in_stages(doubled, 2 * rate)).counts == {"cost": 10}
    assert not compare(in_stages(table, rate), in_stages(table, 2 * rate))
    discounted = replace(in_stages(table, rate, rate / 9), discount=0.8)
    assert compare(in_rates(table, rate / 9), discounted).counts == {"discount": 1}


def queue():
    def rates(n, action):
        return [(1, min(n + 1, 3), 0), (2, max(n - 1, 0), 0)]

    return Model.from_rates(0, lambda n: ["serve"], rates, lambda n, a: n)


def test_a_textbook_queue_in_a_rounded_file(tmp_path):
    rows = ["state,action,next_state,probability,cost"]
    for n in range(4):
        rows.append(f"{n},serve,{min(n + 1, 3)},0.333333,{n / 3:.6f}")
        rows.append(f"{n},serve,{max(n - 1, 0)},0.666667,{n / 3:.6f}")
    (tmp_path / "queue.csv").write_text("\n".join(rows))
    result = compare(queue(), tmp_path / "queue.csv")
    assert result.passed
    assert "uniformised at the rate 3 " in str(result)


def test_the_verdict_says_why_the_answers_may_differ():
    def switch(start, **options):
        return Model.from_functions(start, lambda s: [0], lambda s, a: [(1, 1 - s, s)], **options)

    result = compare(switch(0, horizon=2), switch(1, horizon=3))
    assert str(result).endswith("the same MDP; their starts differ; their horizons differ")
    matrices = mdpbuild.from_toolbox(np.array([[[0, 1], [1, 0]]]), np.array([[0], [-1]]))
    result = compare(switch(0, discount=0.5), matrices)
    assert str(result).endswith("the same MDP; only the first states the discount of 0.5")
