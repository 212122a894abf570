"""Forest management, the example that comes with pymdptoolbox.

A state is the age of the forest. Each year it is cut for its wood, or left to grow at the risk of
a fire. The oldest forest is worth keeping for its wildlife.

    mdpbuild solve examples/forest.py:model --state 0 --state 1 --state 2
"""

import mdpbuild

OLDEST, FIRE = 2, 0.1
WILDLIFE, OLD_WOOD, YOUNG_WOOD = 4, 2, 1


def actions(age):
    return ["wait", "cut"]


def outcomes(age, action):
    if action == "cut":
        return [(1, 0, OLD_WOOD if age == OLDEST else YOUNG_WOOD if age > 0 else 0)]
    reward = WILDLIFE if age == OLDEST else 0
    return [(FIRE, 0, reward), (1 - FIRE, min(age + 1, OLDEST), reward)]


model = mdpbuild.Model.from_functions(0, actions, outcomes, maximize=True, discount=0.9, horizon=3)

if __name__ == "__main__":
    mdp = mdpbuild.build(model)
    solution = mdpbuild.solve(mdp)
    for age in mdp.states:
        print(f"age {age}: {solution.action(age)}, worth {solution.value(age):.4f}")
