"""A robot that collects cans. It may recharge only when its battery is low.

Searching finds more cans than waiting, but drains the battery. If that runs flat, the robot is
carried home at a loss.

    mdpbuild solve examples/robot.py:model --state high --state low
"""

import mdpbuild

OUTCOMES = {  # (probability, next charge, reward)
    "high": {
        "search": [(0.7, "high", 3), (0.3, "low", 3)],
        "wait": [(1, "high", 1)],
    },
    "low": {
        "search": [(0.6, "low", 3), (0.4, "high", -3)],
        "wait": [(1, "low", 1)],
        "recharge": [(1, "high", 0)],
    },
}

model = mdpbuild.Model.from_functions(
    start="high",
    actions=lambda charge: OUTCOMES[charge].keys(),
    outcomes=lambda charge, action: OUTCOMES[charge][action],
    maximize=True,
    horizon=10,
)

if __name__ == "__main__":
    mdp = mdpbuild.build(model)
    solution = mdpbuild.solve(mdp)
    for charge in mdp.states:
        print(f"{charge}: {solution.action(charge)}, worth {solution.value(charge):.4f}")
