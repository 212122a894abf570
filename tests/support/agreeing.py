"""Hard models whose figure is known in closed form. Each has one parameter that changes nothing."""

import math

from mdpbuild import Model

FOR_EVER = {"horizon": math.inf, "variables": ["n"]}


def go(state):
    return ["go"]


def slowly_absorbed(idle=0):
    """The steps until a stable queue holds 40 tasks."""

    def outcomes(n, action):
        return [(0.25, n + 1, 1), (0.75, max(n - 1, 0), 1)]

    return Model.from_functions(0, go, outcomes, absorbing=lambda n: n == 40, **FOR_EVER)


def drifting_away(idle=0):
    """It earns 1 with the chance 2/3, but surely within any box."""

    def outcomes(n, action):
        return [(0.6, n + 1, 0), (0.4, n - 1, int(n == 1))]

    return Model.from_functions(1, go, outcomes, absorbing=lambda n: n == 0, **FOR_EVER)


def several_classes(idle=0):
    """It ends up in a class that costs 1 or in one that costs 5."""

    def outcomes(n, action):
        return [(1, n, 4 * n - 3)] if n else [(0.25, 1, 9), (0.75, 2, 9)]

    return Model.from_functions(0, go, outcomes, **FOR_EVER)


def huge_constant(idle=0):
    return Model.from_functions(0, go, lambda n, a: [(1, (n + 1) % 4, 1e9 + n)], **FOR_EVER)


def queue(idle=0):
    """M/M/1 at the load 1/2, in continuous time."""

    def rates(n, action):
        return [(1, n + 1, 0), (2 * (n > 0), n - 1, 0)]

    return Model.from_rates(0, go, rates, lambda n, action: n, variables=["n"])


def unequal_stages(idle=0):
    """Stages that last 1 and 3 take turns, and each costs 6."""

    def outcomes(n, action):
        return [(1, 1 - n, {"amount": 6, "time": 1 + 2 * n})]

    return Model.from_functions(0, go, outcomes, per="time", variables=["n"])


def by_the_clock(idle=0):
    return Model.from_functions(
        0, go, lambda t, a: [(1, t + 1, t)], variables=["t"], clock="t", horizon=5
    )


FIGURES = {
    "unequal_stages": ({}, 3),
    "by_the_clock": ({}, 10),
    "slowly_absorbed": ({}, 3**41 - 3 - 2 * 40),
    "several_classes": ({}, 4),
    "huge_constant": ({}, 1e9 + 1.5),
    "queue": ({"n": (0, 60)}, 1),
}
"""Each model's box, and the total from its start or else its average."""


def variables(name):
    return globals()[name]().variables
