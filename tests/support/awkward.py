"""Models that are slowly absorbed, drift away, or mix hardly at all."""

import math

from mdpbuild import Model


def _chain(start, outcomes, **options):
    return Model.from_functions(
        start, lambda n: ["go"], lambda n, action: outcomes(n), variables=["n"], **options
    )


def epidemic(people=100):
    """Treatment costs 20 and makes recovery four times as fast. It ends when nobody is ill."""

    def rates(ill, action):
        recovery = 4 * ill if action == "treat" else ill
        return [(3 * ill * (people - ill) / people, ill + 1, 0), (recovery, ill - 1, 0)]

    def running(ill, action):
        return ill + 20 * (action == "treat")

    return Model.from_rates(people // 2, lambda ill: ["wait", "treat"], rates, running)


def ruin(up=0.6, top=200):
    """A gambler who is turned back at the top is ruined surely."""
    return _chain(
        1,
        lambda n: [(up, min(n + 1, top), 0), (1 - up, n - 1, 0)],
        absorbing=lambda n: n == 0,
        labels={"ruin": lambda n: n == 0},
    )


def haddad(size=100):
    """From the middle go left at 0.7. Each further step outwards has chance 1/2, else go back."""

    def outcomes(n):
        if n == size:
            return [(0.7, n - 1, 1), (0.3, n + 1, 1)]
        return [(0.5, n + (1 if n > size else -1), 1), (0.5, size, 1)]

    return _chain(
        size, outcomes, absorbing=lambda n: n in (0, 2 * size), labels={"left": lambda n: n == 0}
    )


def overflow(room=40):
    """The time until a queue at load 0.3 is full."""

    def rates(n, action):
        return [(0.3, n + 1, 0), (n > 0, n - 1, 0)] if n < room else []

    labels = {"full": lambda n: n == room}
    return Model.from_rates(0, lambda n: ["go"], rates, lambda n, a: int(n < room), labels=labels)


def wells(size=30):
    """A walk that drifts to the nearer end, and costs 1 right of the middle."""

    def outcomes(n):
        up, down = (0.5, 0.5) if n == size else (0.8, 0.2) if n > size else (0.2, 0.8)
        return [(up, min(n + 1, 2 * size), int(n > size)), (down, max(n - 1, 0), int(n > size))]

    return _chain(0, outcomes)


def stall(leak=1e-9):
    """Waiting earns 3 for ages, and then nothing. The loop of 1 and 3 earns 2 for ever."""
    table = {
        0: {"wait": [(1 - leak, 0, 3), (leak, 1, 3)], "go": [(1, 3, 4)]},
        1: {"wait": [(1 - leak, 0, 3), (leak, 2, 3)], "go": [(1, 3, 3)]},
        2: {"rest": [(1, 2, 0)]},
        3: {"back": [(1, 1, 1)], "quit": [(1, 2, 3)]},
    }
    return Model.from_functions(0, lambda s: table[s], lambda s, a: table[s][a], maximize=True)


def walk(up=0.6):
    """It earns 1 if it comes to 0, which has chance (1 - up) / up, but is sure in any box."""
    return _chain(
        1,
        lambda n: [(up, n + 1, 0), (1 - up, n - 1, int(n == 1))],
        absorbing=lambda n: n == 0,
        horizon=math.inf,
        maximize=True,
    )


def line(length):
    """Quit now for 1, or walk to the end for 5."""

    def outcomes(n, action):
        return [(1, -1, 1) if action == "quit" else (1, n + 1, 0) if n < length else (1, -1, 5)]

    options = {"absorbing": lambda n: n < 0, "horizon": math.inf, "maximize": True}
    return Model.from_functions(0, lambda n: ["quit", "on"], outcomes, **options)
