"""Hard models whose figure is known in closed form. Each has one parameter that changes nothing."""

import math
from dataclasses import replace

from mdpbuild import Model, Outcome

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


def drawn_class(idle=0):
    """It starts in the class that costs 1, or before both."""
    return replace(several_classes(), start={1: 0.5, 0: 0.5})


def drawn_time(idle=0):
    return replace(by_the_clock(), start={0: 0.25, 3: 0.75})


def drawn_ruin(idle=0):
    """A walk without a bound, which takes 2 steps on average for each unit that it must fall."""

    def outcomes(n, action):
        return [(0.25, n + 1, 1), (0.75, n - 1, 1)]

    start = {2: 0.9, 80: 0.1}
    return Model.from_functions(start, go, outcomes, absorbing=lambda n: n == 0, **FOR_EVER)


def drawn_rates(idle=0):
    """Each of n tasks ends at the rate 1, and costs 3 per unit of time until then."""

    def rates(n, action):
        return [(n, n - 1, 0)]

    start = {1: 0.5, 4: 0.5}
    return Model.from_rates(start, go, rates, lambda n, action: 3 * n, 0.5, variables=["n"])


def drawn_events(idle=0):
    """Each step costs n, and then n falls by 1 with the probability 1/2."""

    def decide(n):
        yield Outcome(n, amount=n[:, 0], action="go")

    def fall(n):
        yield Outcome(n, 0.5)
        yield Outcome((n - 1).clip(0), 0.5)

    return Model(start={1: 0.25, 3: 0.75}, decision=decide, events=[fall], horizon=2)


EXPECTATIONS = {
    "drawn_class": 2.5,
    "drawn_time": 7.75,
    "drawn_ruin": 19.6,
    "drawn_rates": 5,
    "drawn_events": 4.5,
}
"""The figure of each model with a start distribution."""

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
