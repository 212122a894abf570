"""One arm of a restless bandit: a source whose information ages until a send succeeds.

    mdpbuild index examples/arm.py:make --active send --within age=1:10
    mdpvalidate check examples/arm.py:make --index send --within age=1:10 \\
        --candidate examples/arm.py:index
"""

from mdpbuild import Model


def make(success=0.6):
    def outcomes(age, action):
        chance = success if action == "send" else 0
        return [(chance, 1, age), (1 - chance, age + 1, age)]

    return Model.from_functions(1, lambda age: ["wait", "send"], outcomes, variables=["age"])


def index(parameters, age, horizon):
    p = parameters.success
    return p * age * (age + (2 - p) / p) / 2
