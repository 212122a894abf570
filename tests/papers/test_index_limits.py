"""Indices at the average, as limits of discounted ones, and the indices of a few states alone."""

import math
import re
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

import mdpbuild
import papers
from mdpbuild import InputError, LimitError, Model, whittle_indices
from mdpbuild.pricing.arm import Arm
from mdpbuild.pricing.bracketing import changeovers_by_bracketing
from mdpbuild.pricing.raising import changeovers_by_raising

NEARLY_ONE = 1 - Fraction(1, 10**20)


def chance_of_good(recovers, stays_good, seen, age):
    """Of a two-state Markov channel that was `seen` so many slots ago."""
    steady = recovers / (1 + recovers - stays_good)
    return steady + (seen - steady) * (stays_good - recovers) ** age


def channel(recovers=0.2, stays_good=0.8, oldest=math.inf):
    def outcomes(state, action):
        seen, age = state
        if action == "skip":
            return [(1, (seen, min(age + 1, oldest)), 0)]
        good = chance_of_good(recovers, stays_good, seen, age)
        return [(good, (1, 1), 1), (1 - good, (0, 1), 0)]

    return Model.from_functions(
        (0, 1), lambda state: ["skip", "probe"], outcomes, maximize=True, variables=["seen", "age"]
    )


def liu_and_zhao(recovers, stays_good, seen, age):
    """Their closed form at the average reward, for a positively correlated channel."""
    now = chance_of_good(recovers, stays_good, seen, age)
    later = chance_of_good(recovers, stays_good, seen, age + 1)
    if seen:
        return now / (1 - stays_good + now)
    return ((now - later) * (age + 1) + later) / (1 - stays_good + (now - later) * age + later)


@pytest.mark.parametrize("chances", [(0.2, 0.8), (0.1, 0.95), (0.45, 0.5), (0.05, 0.3)])
def test_a_channel_has_liu_and_zhaos_indices(chances):
    found = whittle_indices(channel(*chances), "probe", within={"age": (1, 4)})
    assert len(found.states) == 8
    for state in found.states:
        assert found.index(state) == approx(liu_and_zhao(*chances, *state), rel=1e-7)


def test_a_channel_with_a_short_memory():
    found = whittle_indices(channel(oldest=5), "probe")
    indices = [found.index((1, age)) for age in range(1, 5)]
    assert indices == approx([0.8, 0.772727, 0.752475, 0.738494], abs=1e-6)


def test_a_channel_whose_beliefs_agree_to_the_last_digit():
    found = whittle_indices(channel(oldest=100), "probe")
    for state in found.states:
        assert found.index(state) == approx(liu_and_zhao(0.2, 0.8, *state), rel=1e-7)


def solved_exactly(system, right):
    table = np.c_[system, right]
    for row in range(len(table)):
        scaled = table[row] / table[row, row]
        table = table - np.outer(table[:, row], scaled)
        table[row] = scaled
    return table[:, -1]


def is_active_at(matrices, rewards, charge):
    """Policy iteration in fractions, under a discount that is next to 1."""
    states = np.arange(rewards.shape[1])
    rewards = rewards - np.array([[0], [Fraction(charge)]])
    policy = np.ones(len(states), int)
    while True:
        system = np.eye(len(states), dtype=int) - NEARLY_ONE * matrices[policy, states]
        values = solved_exactly(system, rewards[policy, states])
        passive, active = rewards + NEARLY_ONE * matrices @ values
        better = np.where(active == passive, policy, active > passive)
        if (better == policy).all():
            return policy.astype(bool)
        policy = better


def assert_is_the_discounted_limit(matrices, rewards):
    """It says which of the three outcomes the arm has."""
    model = papers.arm(matrices.tolist(), rewards.tolist())
    try:
        found = whittle_indices(model, 1, states=range(rewards.shape[1]))
    except InputError as refusal:
        state, action = re.search(r"state (\d+) the (\w+) action is best", str(refusal)).groups()
        for charge in (-(10**6), 0, 10**6):
            assert is_active_at(matrices, rewards, charge)[int(state)] == (action == "active")
        return "infinite"
    if found.witness:
        for charge in found.witness.charges:
            below = is_active_at(matrices, rewards, charge - 1e-7)
            above = is_active_at(matrices, rewards, charge + 1e-7)
            assert below[found.witness.state] != above[found.witness.state]
        return "not indexable"
    for state in found.states:
        assert is_active_at(matrices, rewards, found.index(state) - 1e-7)[state]
        assert not is_active_at(matrices, rewards, found.index(state) + 1e-7)[state]
    return "finite"


def arm_with_closed_classes(seed):
    """Left alone, it stays in one of two or three groups of states. Small integers make ties."""
    draw = np.random.default_rng(seed)
    size = draw.integers(3, 6)
    groups = draw.permutation(np.arange(size) % draw.integers(2, 4))
    weights = draw.integers(0, 3, (2, size, size)) * (draw.random((2, size, size)) < 0.7)
    weights[0] *= groups[:, None] == groups
    weights += np.eye(size, dtype=int) * (weights.sum(2, keepdims=True) == 0)
    rewards = draw.integers(0, 5, (2, size))
    if seed % 3:  # Idling earns the same in each group, so that the limit is often finite.
        rewards[0] = 0
    exactly = np.frompyfunc(Fraction, 1, 1)
    return exactly(weights) / exactly(weights.sum(2, keepdims=True)), exactly(rewards)


@pytest.mark.slow
def test_arms_with_several_closed_classes_have_the_discounted_limit():
    outcomes = [
        assert_is_the_discounted_limit(*arm_with_closed_classes(seed)) for seed in range(90)
    ]
    assert outcomes.count("finite") >= 40
    assert outcomes.count("infinite") >= 5


@pytest.mark.parametrize("chances", [("1/5", "4/5"), ("4/5", "1/5"), ("9/10", "2/5")])
def test_a_channel_of_either_correlation_has_the_discounted_limit(chances):
    recovers, stays_good = map(Fraction, chances)
    matrices = np.full((2, 6, 6), Fraction(0))
    rewards = np.full((2, 6), Fraction(0))
    for state in range(6):
        seen, age = divmod(state, 3)
        good = chance_of_good(recovers, stays_good, seen, age + 1)
        matrices[0, state, 3 * seen + min(age + 1, 2)] = 1
        matrices[1, state, [0, 3]] = 1 - good, good
        rewards[1, state] = good
    assert assert_is_the_discounted_limit(matrices, rewards) == "finite"


def test_an_infinite_limit_is_refused():
    """One use of the active action leads to a state that earns more for ever."""
    model = papers.arm([np.eye(2), [[0, 1], [0, 1]]], [[0, 1], [0, 1]])
    with pytest.raises(InputError, match=r"state 0 the active action is best .* --discount"):
        whittle_indices(model, 1)


def test_the_terminal_value_of_an_end_is_not_dropped():
    model = Model.from_functions(
        0,
        lambda state: [0, 1],
        lambda state, action: [(1, action, 1)],
        absorbing=bool,
        terminal=lambda state: 5 * state,
    )
    with pytest.raises(InputError, match="terminal value"):
        whittle_indices(model, 1)


def bernoulli_bandit(discount):
    def outcomes(state, action):
        wins, losses = state
        if action == "leave":
            return [(1, state, 0)]
        mean = wins / (wins + losses)
        return [(mean, (wins + 1, losses), 1), (1 - mean, (wins, losses + 1), 0)]

    return Model.from_functions(
        (1, 1),
        lambda state: ["leave", "pull"],
        outcomes,
        maximize=True,
        discount=discount,
        variables=["wins", "losses"],
    )


@pytest.mark.parametrize(
    ("discount", "index", "within"), [(0.5, 0.559019, 1e-6), (0.9, 0.7029, 5e-5)]
)
@pytest.mark.slow
def test_gittins_index_of_a_uniform_prior(discount, index, within):
    box = {"wins": (1, 2), "losses": (1, 2)}
    found = whittle_indices(bernoulli_bandit(discount), "pull", within=box)
    assert found.indexable
    assert found.index((1, 1)) == approx(index, abs=within)


def test_indices_that_have_not_converged_are_refused():
    box = {"wins": (1, 2), "losses": (1, 2)}
    with mdpbuild.use_limits(max_states=2000), pytest.raises(LimitError, match="--as-cut"):
        whittle_indices(bernoulli_bandit(0.8), "pull", within=box)


def test_searching_finds_every_changeover_that_raising_the_charge_does():
    arms = [Arm(mdpbuild.build(papers.no_index()), 1)]
    for seed in range(40):
        draw = np.random.default_rng(seed)
        matrices = draw.random((2, 8, 8)) ** 12 + 1e-4
        matrices /= matrices.sum(2, keepdims=True)
        model = papers.arm(matrices, draw.random((2, 8)), (0.5, 0.9, 0.99, 0.9999)[seed % 4])
        arms.append(Arm(mdpbuild.build(model), 1))
    counts = set()
    for arm in arms:
        every = changeovers_by_raising(arm, np.arange(arm.size))
        for row in range(3):
            (found,) = changeovers_by_bracketing(arm, np.array([row]))
            assert [each.charge for each in found] == approx([each.charge for each in every[row]])
            counts.add(len(found))
    assert counts == {1, 3}


@pytest.mark.parametrize("search", [changeovers_by_raising, changeovers_by_bracketing])
def test_a_rested_arm_at_a_discount_near_1_has_its_gittins_indices(search):
    """Each index is minus the least cost per step, discounted, of playing until a stopping time."""
    discount = Fraction(9999, 10000)
    played = {
        0: [(Fraction(3, 7), 0, 5), (Fraction(4, 7), 1, 5)],
        1: [(Fraction(1, 2), 1, 1), (Fraction(1, 2), 2, 1)],
        2: [(1, 1, 2)],
    }
    model = Model.from_functions(
        0,
        lambda state: ["rest", "play"],
        lambda state, action: played[state] if action == "play" else [(1, state, 0)],
        discount=float(discount),
    )
    # State 1 is the cheapest, and stops when it is left. The others do best to play for ever.
    from_1 = (1 + discount) / (1 - discount / 2 - discount**2 / 2)
    from_2 = 2 + discount * from_1
    from_0 = (5 + discount * 4 / 7 * from_1) / (1 - discount * 3 / 7)
    expected = [float(-from_0 * (1 - discount)), -1, float(-from_2 * (1 - discount))]

    arm = Arm(mdpbuild.build(model), active=1)
    changes = [change for (change,) in search(arm, np.arange(3))]
    assert [change.charge for change in changes] == approx(expected, rel=1e-9)
    assert all(change.error <= arm.allowed_error(change.charge) for change in changes)
    found = whittle_indices(model, "play")
    assert [found.index(state) for state in range(3)] == approx(expected, rel=1e-9)
