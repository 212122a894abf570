"""Events are called once on each state. What that builds is held to the same model as functions."""

import random

import numpy as np
import pytest
from pytest import approx

from mdpbuild import InputError, LimitError, Model, Outcome, build, solve, use_limits
from mdpbuild.builder import exploring, moves
from mdpbuild.matrices.arrays import compact
from mdpbuild.matrices.row_table import RowTable


@pytest.mark.parametrize("seed", range(40))
def test_a_row_table_numbers_rows_as_a_dict_would(seed):
    chance = np.random.default_rng(seed)
    width = int(chance.choice([1, 2, 3, 8, 9, 30]))
    table, known, met = RowTable(width), {}, np.zeros((1, width), int)
    for reach in np.sort(chance.choice([1, 3, 10, 127, 200, 40_000, 2**31 - 1], 6)):
        size = int(chance.choice([1, 5, 700, 34_000 if seed < 2 else 50]))
        rows = chance.integers(-reach * (seed % 2), reach, (size, width), endpoint=True)
        met = np.concatenate([met, rows])
        rows = np.concatenate([rows, met[chance.integers(len(met), size=size)]])
        numbers = table.add(compact(rows))
        for row, number in zip(map(tuple, rows.tolist()), numbers.tolist(), strict=True):
            assert known.setdefault(row, number) == number
        assert sorted(known.values()) == list(range(len(table)))
        assert np.array_equal(table.rows[numbers], rows)


def random_stock(seed):
    """Two stocks and up to 25 demands, as events and as functions."""
    chance = random.Random(seed)
    low, high = chance.choice([(0, 4), (-3, 3), (-130, -125)])
    weights = np.array([chance.random() for _ in range(chance.choice([2, 18, 25]))])
    demands = [(chance.randrange(6), k // 3, w) for k, w in enumerate(weights / weights.sum())]
    orders = chance.sample(["none", "some", "many"], 3)
    options = {"weights": {"short": 3}, "start": (high, high)}

    def order(states):
        for units, name in enumerate(orders):
            fits = states[:, 0] + units <= high
            yield Outcome(states + np.array([units, 0]), amount=units, where=fits, action=name)

    def sell(states):
        for first, second, probability in demands:
            wanted = states[:, ::-1] - (first * (seed % 2), second)
            short = np.maximum(low - wanted, 0).sum(axis=1)
            left = np.maximum(wanted, low)
            yield Outcome(left, probability, left[:, 0], counters={"short": short})

    def actions(state):
        return [name for units, name in enumerate(orders) if state[0] + units <= high]

    def outcomes(state, name):
        units = orders.index(name)
        for each in sell(np.array([[state[0] + units, state[1]]])):
            counts = {"amount": units + each.amount[0], "short": each.counters["short"][0]}
            yield each.probability, tuple(each.states[0].tolist()), counts

    end = (low, low + 1)
    return (
        Model(decision=order, events=[sell], absorbing=lambda s: (s == end).all(axis=1), **options),
        Model.from_functions(actions=actions, outcomes=outcomes, absorbing=end.__eq__, **options),
    )


@pytest.mark.parametrize("depth", [None, 2])
@pytest.mark.parametrize("seed", range(8))
def test_the_ways_of_large_models_build_what_functions_do(seed, depth, monkeypatch):
    monkeypatch.setattr(moves, "_MERGED_STATES", 1)
    monkeypatch.setattr(moves, "_LOOKED_UP_AT_ONCE", 20)
    monkeypatch.setattr(moves, "batch_size", lambda rows: 7)
    monkeypatch.setattr(exploring, "_WORTH_SORTING", 3)
    events, functions = (build(each, depth=depth) for each in random_stock(seed))
    assert events.states == functions.states
    if depth:
        assert np.array_equal(events.reach, functions.reach)
        assert solve(events, 2).value() == approx(solve(functions, 2).value(), rel=1e-13)
        return
    assert events.actions == functions.actions
    found, expected = events.flatten(), functions.flatten()
    assert found.pair_action.tolist() == expected.pair_action.tolist()
    assert found.cost == approx(expected.cost, rel=1e-13)
    assert found.matrix.toarray() == approx(expected.matrix.toarray(), abs=1e-15)


def stay(states):
    yield Outcome(states, action=0)


def test_merging_hides_no_negative_probability():
    def event(states):
        return [Outcome(states, chance) for chance in [-0.25, 0.25] + [1 / 16] * 16]

    with pytest.raises(InputError, match=r"state \(0\): a probability is -0\.25"):
        build(Model(start=0, decision=stay, events=[event]), np.arange(1200)[:, None])


def test_an_event_may_use_its_arrays_again():
    def event(states):
        targets, chances = np.empty(states.shape, np.int8), np.empty(len(states))
        for target, chance in ((0, 0.25), (1, 0.75)):
            targets[:], chances[:] = target, chance
            yield Outcome(targets, chances, chances)

    flat = build(Model(start=0, decision=stay, events=[event])).flatten()
    assert flat.matrix.toarray().tolist() == [[0.25, 0.75]] * 2
    assert flat.cost.tolist() == [0.625] * 2


def test_actions_keep_their_listed_order_whichever_the_start_has():
    def decide(states):
        yield Outcome(states * 0, where=states[:, 0] == 2, action="replace")
        yield Outcome(states - 1, where=states[:, 0] > 0, action="mend")
        yield Outcome(np.minimum(states + 1, 2), action="run")

    assert build(Model(start=0, decision=decide)).actions == ("replace", "mend", "run")


def test_transitions_past_the_memory_limit_are_refused():
    def scatter(states):
        return (Outcome((7 * states + k) % 5000, 1 / 50) for k in range(50))

    with use_limits(max_memory=0.002), pytest.raises(LimitError, match="limit with --max-memory"):
        build(Model(start=0, decision=stay, events=[scatter]))
