"""MDPs from Gymnasium's real environments, and from QuantEcon."""

import math
import runpy
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import mdpbuild
from mdpbuild import InputError, from_gymnasium, from_quantecon, solve
from places import EXAMPLES


@pytest.mark.parametrize(
    ("name", "start", "total", "steps", "limited"),
    [
        ("FrozenLake-v1", 0, 14 / 17, 100, 0.744190),
        ("FrozenLake8x8-v1", 0, 1, 200, 0.913220),
        ("Taxi-v4", 1, 11, 200, 11),
        ("CliffWalking-v1", 36, -13, 200, -13),
    ],
)
def test_the_known_totals(name, start, total, steps, limited):
    env = gymnasium.make(name)
    mdp = from_gymnasium(env)
    solution = solve(mdp)
    assert (mdp.states[mdp.starts[0]], solution.value()) == (start, approx(total, rel=1e-10))
    assert solve(from_gymnasium(env.unwrapped.P), steps).value(start) == approx(limited, abs=5e-7)
    followed = mdpbuild.evaluate(mdp, np.array(solution.policy()[: env.observation_space.n]))
    assert (followed.value, followed.gap) == (approx(total, rel=1e-10), 0)


def test_our_policy_in_the_real_lake():
    env, episodes, wins = gymnasium.make("FrozenLake-v1").unwrapped, 1500, 0
    policy = solve(from_gymnasium(env)).policy()
    env.reset(seed=0)
    for _ in range(episodes):
        (state, _), is_over = env.reset(), False
        while not is_over:
            state, reward, is_over, _, _ = env.step(policy[state])
        wins += reward
    assert wins / episodes == approx(14 / 17, abs=3.3 * math.sqrt(14 * 3 / 17**2 / episodes))


def test_a_taxi_that_never_delivers_is_infinitely_worse():
    result = mdpbuild.evaluate(from_gymnasium(gymnasium.make("Taxi-v4")), "always:0")
    assert (result.value, result.average, result.gap) == (None, -1, math.inf)


@pytest.mark.slow
def test_q_learning_is_graded(capsys):
    runpy.run_path(str(EXAMPLES / "q_learning.py"), run_name="__main__")
    best, *lines = capsys.readouterr().out.splitlines()
    chances, gaps = np.array([line.replace(",", "").split()[-3::2] for line in lines], float).T
    assert best.endswith("0.8235") and chances + gaps == approx([14 / 17] * 4, abs=2e-4)
    assert gaps[-1] < gaps[0] / 2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (gymnasium.make("CartPole-v1"), "CartPoleEnv has none"),
        ({0: {0: [(1, 0, 0)]}}, r"P\[0\]\[0\]: .* must list"),
        ({0: {0: [(1, 3, 0, False)]}}, "leads to 3"),
        ({0: {1: [(0.5, 0, 0, False)]}}, "state 0, action 1: .* sum to 0.5"),
        ({1: {0: [(1, 1, 0, False)]}}, "state 0 has no action"),
    ],
)
def test_bad_environments(given, message):
    with pytest.raises(InputError, match=message):
        from_gymnasium(given)


@pytest.mark.slow
def test_quantecon_in_every_form():
    from quantecon.markov import DiscreteDP

    for seed in range(5):
        rng = np.random.default_rng(seed)
        rewards, chances = rng.normal(size=(6, 3)), rng.dirichlet(np.ones(6), (6, 3))
        rewards[:, 1:][rng.random((6, 2)) < 0.4] = -np.inf
        pairs = tuple(rng.permutation(np.argwhere(np.isfinite(rewards))).T)
        forms = [DiscreteDP(rewards, chances, 0.9)]
        for kind in (np.array, sparse.csr_matrix):
            forms.append(DiscreteDP(rewards[pairs], kind(chances[pairs]), 0.9, *pairs))
        theirs = forms[0].solve("policy_iteration")
        for mdp in map(from_quantecon, forms):
            assert solve(mdp).values() == approx(theirs.v, rel=1e-11)
            assert solve(mdp).policy() == theirs.sigma.tolist()
            first = np.zeros(6, int)
            assert mdpbuild.evaluate(mdp, first).value == approx(forms[0].evaluate_policy(first)[0])
    with pytest.raises(InputError, match="needs a DiscreteDP"):
        from_quantecon(rewards)


def test_neither_library_is_imported():
    code = "import sys, mdpbuild; mdpbuild.from_gymnasium; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "mdpbuild.mdp.adapters" in loaded and not {"gymnasium", "quantecon"} & {*loaded}


def test_a_fickle_passenger_is_refused():
    with pytest.raises(mdpbuild.InputError, match="make it with fickle_passenger=False"):
        from_gymnasium(gymnasium.make("Taxi-v4", fickle_passenger=True))
