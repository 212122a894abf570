"""Keeping information fresh under a budget. The cost is its age, and `tx` counts the sends.

    mdpbuild solve examples/budget.py:make --within age=1:60 --subject-to "tx <= budget"
    mdpbuild sweep examples/budget.py:make --within age=1:60 --subject-to "tx <= budget" \\
        --vary budget=0.1:0.6:0.05 -o budget.csv --plot budget.png
"""

import math

from mdpbuild import Model


def make(success=0.7, budget=0.3):
    def outcomes(age, action):
        if action == "wait":
            return [(1, age + 1, age)]
        amount = {"amount": age, "tx": 1}
        return [(success, 1, amount), (1 - success, age + 1, amount)]

    return Model.from_functions(
        1,
        lambda age: ["wait", "send"],
        outcomes,
        weights={"tx": 0},
        variables=["age"],
        horizon=math.inf,
    )


def policy(parameters, age, horizon):
    """The best policy for the default parameters."""
    return {"send": 2 / 3, "wait": 1 / 3} if age == 4 else "send" if age > 4 else "wait"
