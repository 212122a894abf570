"""Age of information: when should a sensor pay to send an update?

Each stage costs the age of the receiver's last update. Sending costs `price` more, and with the
chance `success` it sets the age back to 1. The age has no limit.

    mdpvalidate structure examples/age.py:make --within age=1:30 --vary price=4:16:4 \\
        --claim "policy threshold in age" --claim examples/age.py:sending_gains_with_age
"""

import math

import mdpbuild


def make(price=12, success=0.8):
    def outcomes(age, action):
        if action == "wait":
            return [(1, age + 1, age)]
        return [(success, 1, age + price), (1 - success, age + 1, age + price)]

    return mdpbuild.Model.from_functions(
        1, lambda age: ["wait", "send"], outcomes, variables=["age"], horizon=math.inf
    )


def sending_gains_with_age(at, age, older):
    """The lemma from which the threshold follows."""

    def gain(state):
        return at.q(state)["wait"] - at.q(state)["send"]

    return at.at_most(gain(age), gain(older))
