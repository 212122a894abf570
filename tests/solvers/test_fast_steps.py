"""The layouts that speed a Bellman step up must change no digit of it."""

import numpy as np
import pytest
from scipy import sparse

import mdpbuild
from mdpbuild.matrices import minimising
from mdpbuild.matrices.arrays import offsets
from mdpbuild.matrices.segments import Segments
from mdpbuild.solvers import induction


def random_counts(chance, states):
    """Equal, short, long, or short with a few long ones."""
    most = chance.choice([1, 2, 3, 6, 40])
    counts = chance.integers(chance.choice([1, most]), most, states, endpoint=True)
    counts[chance.integers(states, size=chance.choice([0, 3]))] = chance.choice([1, 500])
    return counts


@pytest.mark.parametrize("seed", range(30))
def test_the_least_of_each_run(seed):
    chance = np.random.default_rng(seed)
    start = offsets(random_counts(chance, chance.choice([5, 2000])))
    values = chance.integers(5, size=start[-1]).astype(float)
    runs, segments = np.split(values, start[1:-1]), Segments(start)
    assert segments.least(values).tolist() == [run.min() for run in runs]
    assert (segments.argmin(values) - start[:-1]).tolist() == [run.argmin() for run in runs]


@pytest.mark.parametrize("seed", range(90))
def test_many_steps_give_what_the_plain_one_does(seed, monkeypatch):
    for name, value in (("_BLOCK", 700), ("_FEW_ENTRIES", 0), ("_COMPARED_AT_ONCE", 1000)):
        monkeypatch.setattr(minimising, name, value)
    monkeypatch.setattr(minimising, "_ENTRIES_PER_THREAD", 100)
    monkeypatch.setattr(minimising, "usable_cores", lambda: 1 + seed % 3)
    chance, states = np.random.default_rng(seed), 1500
    start = offsets(random_counts(chance, states))
    lengths = chance.integers(
        1, chance.choice([1, 2, 12]), chance.choice([50, start[-1]]), endpoint=True
    )
    lengths[chance.random(len(lengths)) < chance.choice([0, 0.8])] = 1
    data = np.where(np.repeat(lengths, lengths) == 1, 1, chance.random(lengths.sum()))
    entries = (data, chance.integers(states, size=len(data)), offsets(lengths))
    matrix = sparse.csr_array(entries, (len(lengths), states))
    matrix = matrix[chance.permutation(start[-1]) % len(lengths)]
    cost, values = chance.normal(size=start[-1]), chance.normal(size=states)
    cost[chance.random(len(cost)) < chance.choice([0, 0.9, 1])] = 0.3
    minimise = minimising.pair_minimiser(matrix, cost, Segments(start))
    for _ in range(8):
        expected = np.minimum.reduceat(matrix @ values + cost, start[:-1])
        values = minimise(values)
        assert np.array_equal(values, expected)


@pytest.mark.parametrize("seed", range(12))
def test_moves_on_a_grid_give_what_the_plain_step_does(seed, monkeypatch):
    monkeypatch.setattr(minimising, "_BLOCK", 700)
    chance, states, actions = np.random.default_rng(seed), 6000, 1 + seed % 4
    targets = (np.arange(states)[:, None] + chance.integers(-40, 40, actions)).ravel() % states
    odd = chance.random((2, len(targets))) < 0.02
    targets[odd[0]] = chance.integers(states, size=odd[0].sum())
    matrix = sparse.eye_array(states, format="csr")[targets]
    cost, values = np.where(odd[1], -0.7, 0.1), chance.normal(size=states)
    minimise = minimising.pair_minimiser(matrix, cost, Segments(np.arange(states + 1) * actions))
    for _ in range(8):
        expected = (matrix @ values + cost).reshape(states, actions).min(axis=1)
        values = minimise(values)
        assert np.array_equal(values, expected)


def test_rows_that_differ_by_less_than_a_projection_shows_are_not_shared():
    rows = np.tile([0.25, 0.25, 0.5, 1e-30, 0], (4000, 1))
    rows[1::4, 3], rows[2::4, 3:] = 2e-30, (0, 1e-30)
    minimise = minimising.pair_minimiser(
        sparse.csr_array(rows), np.zeros(4000), Segments(np.arange(4001))
    )
    for _ in range(8):
        assert minimise(np.array([0, 0, 0, 1, 4.0])).tolist() == [1e-30, 2e-30, 4e-30, 1e-30] * 1000


@pytest.mark.parametrize("solver", ["toolbox", "native"])
def test_stages_made_one_by_one_are_the_same(solver, monkeypatch):
    mdp = mdpbuild.build(mdpbuild.load_scenario("fig4").model())
    together = mdpbuild.solve(mdp, 1000, solver, keep_horizons=[3, 11])
    monkeypatch.setattr(induction, "_MANY_STATES", 0)
    singly = mdpbuild.solve(mdp, 1000, solver, keep_horizons=[3, 11])
    assert singly.stopped_at == together.stopped_at
    for horizon in (3, 11, 1000):
        assert np.array_equal(singly.values(horizon), together.values(horizon))
    with pytest.raises(mdpbuild.InputError, match="overflow within 3 time steps"):
        huge = mdpbuild.from_toolbox([np.eye(1)], np.array([[8e307]]))
        mdpbuild.solve(huge, 8, solver, keep_horizons=[3])
