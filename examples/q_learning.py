"""Q-learning on Gymnasium's FrozenLake, graded exactly against the optimal policy.

A policy's value is its chance of reaching the goal, so no test episodes are needed.

    pip install gymnasium
    python examples/q_learning.py
"""

import gymnasium
import numpy as np

import mdpbuild


def learn(env, episodes, discount=0.99, exploration=0.3, seed=0):
    """Yield the number of each episode, with the Q-table after it."""
    random = np.random.default_rng(seed)
    q = np.zeros((env.observation_space.n, env.action_space.n))
    visits = np.zeros_like(q)
    env.reset(seed=seed)
    for episode in range(1, episodes + 1):
        (state, _), is_over = env.reset(), False
        while not is_over:
            explores = random.random() < exploration or not q[state].any()
            action = random.integers(env.action_space.n) if explores else q[state].argmax()
            following, reward, terminated, truncated, _ = env.step(action)
            target = reward + (0 if terminated else discount * q[following].max())
            visits[state, action] += 1
            q[state, action] += (target - q[state, action]) * 20 / (20 + visits[state, action])
            state, is_over = following, terminated or truncated
        yield episode, q


if __name__ == "__main__":
    env = gymnasium.make("FrozenLake-v1")
    mdp = mdpbuild.from_gymnasium(env)
    print(f"the optimal policy reaches the goal with chance {mdpbuild.solve(mdp).value():.4f}")
    for episode, q in learn(env, 3000):
        if episode in (30, 300, 1000, 3000):
            result = mdpbuild.evaluate(mdp, q.argmax(axis=1))
            print(f"after {episode:4} episodes: chance {result.value:.4f}, gap {result.gap:.4f}")
