"""Offloading solvers that are right on small cases, and wrong where something overflows, is
clamped, is pruned, is extrapolated or is cached. They share no code with the package."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from faulty import plus, take

NUMBERS = ("p_a", "mu", "C_o", "C_p", "p")


def same(value):
    return value


@dataclass(frozen=True)
class Parts:
    """The parts of a memoised solver. The defaults make a right one."""

    scenario_key: Any = lambda s: tuple(getattr(s, name) for name in NUMBERS)
    state_key: Any = same
    horizon_key: Any = same
    state: Any = same
    horizon: Any = same
    number: Any = same
    chance: Any = same
    stored: Any = same
    most_offloaded: float = math.inf
    infinity: float = math.inf
    better: Any = lambda cost, best: cost < best
    deadlines: float = math.inf
    extrapolated_from: float = math.inf
    action: Any = same


def solver(parts=None):
    parts, memo = parts or Parts(), {}

    def entry(s, key, state, t):
        if t == 0:
            return 0.0, 0
        place = (key, len(state), parts.state_key(state), parts.horizon_key(t))
        if place not in memo:
            best, action, rest = parts.infinity, 0, state
            for tasks in range(int(min(sum(state), parts.most_offloaded)) + 1):
                cost = tasks * parts.number(s.C_o) + onward(s, key, rest, t)
                if parts.better(cost, best):
                    best, action = cost, tasks
                rest = less(rest)
            present, absent = (parts.chance(each) for each in (s.p_a, 1 - s.p_a))
            memo[place] = parts.stored(present * best + absent * onward(s, key, state, t)), action
        return memo[place]

    def onward(s, key, state, t):
        if (place := ("onward", key, state, t)) not in memo:
            total = parts.number(s.C_p) * state[0]
            for deadline, chance in enumerate(s.p):
                queue = plus((*state[1:], 0), min(deadline, parts.deadlines))
                for share, following in ((s.mu, less(queue)), (1 - s.mu, queue)):
                    total += parts.chance(chance * share) * entry(s, key, following, t - 1)[0]
            memo[place] = total
        return memo[place]

    def solve(s, state, horizon):
        t = min(parts.horizon(horizon), parts.extrapolated_from)
        value, action = entry(s, parts.scenario_key(s), parts.state(state), t)
        return value * parts.horizon(horizon) / max(t, 1), parts.action(action)

    return solve


@cache
def less(state):
    return take(state, 1)


def key_without(name):
    return lambda s: tuple(getattr(s, each) for each in NUMBERS if each != name)


def key_through(change):
    return lambda s: tuple(map(change, (s.p_a, s.mu, s.C_o, s.C_p, *s.p)))


def packed(base):
    return lambda state: sum(count * base**place for place, count in enumerate(state))


RIGHT = Parts()
FAULTS = {
    name: replace(RIGHT, **change)
    for name, change in {
        # Cached.
        **{f"a key without {name}": {"scenario_key": key_without(name)} for name in NUMBERS},
        "a key with p_0 alone": {"scenario_key": lambda s: (*key_without("p")(s), s.p[0])},
        "a key with the ratio of the costs": {
            "scenario_key": lambda s: (s.p_a, s.mu, s.p, round(s.C_p / s.C_o, 3))
        },
        "a key of two decimals": {"scenario_key": key_through(lambda x: round(x, 2))},
        "a key of six decimals": {"scenario_key": key_through(lambda x: round(x, 6))},
        "a key printed with %g": {"scenario_key": key_through("{:g}".format)},
        "a state packed in base 16": {"state_key": packed(16)},
        "a state packed in base 100": {"state_key": packed(100)},
        "a state packed in bytes": {"state_key": packed(256)},
        "a horizon in one byte": {"horizon_key": lambda t: t % 256},
        "a ring of 64 stages": {"horizon_key": lambda t: t % 64},
        # Overflows.
        "counts in int8": {"state": lambda state: tuple(abs((n + 128) % 256 - 128) for n in state)},
        "counts in uint8": {"state": lambda state: tuple(n % 256 for n in state)},
        "the action in one byte": {"action": lambda action: action % 256},
        "the asked horizon in one byte": {"horizon": lambda t: t % 256},
        "infinity as 1e9": {"infinity": 1e9},
        "infinity as 1e30": {"infinity": 1e30},
        "costs in int32 thousandths": {
            "number": lambda x: x if x < 2e6 else x * 1000 % 2**31 / 1000
        },
        "large values in float32": {
            "stored": lambda x: float(np.float32(x)) if 1e3 < x < 1e30 else x
        },
        # Clamped.
        "at most 20 tasks at a deadline": {"state": lambda state: tuple(min(n, 20) for n in state)},
        "at most 200 tasks at a deadline": {"state": lambda s: tuple(min(n, 200) for n in s)},
        "at most 16 late tasks": {"state": lambda s: (*s[:-1], min(s[-1], 16)) if s[1:] else s},
        "at most 100 offloaded": {"most_offloaded": 100},
        "at most 500 stages": {"horizon": lambda t: min(t, 500)},
        "at most five deadlines": {"deadlines": 5},
        "a probability kept off 0": {"chance": lambda x: x and max(x, 1e-6)},
        "a cost kept off 0": {"number": lambda x: max(x, 1e-9)},
        # Pruned.
        "outcomes under 1e-6 dropped": {"chance": lambda x: x * (x > 1e-6)},
        "outcomes under 1e-12 dropped": {"chance": lambda x: x * (x > 1e-12)},
        "values of fourteen decimals": {"stored": lambda x: round(x, 14)},
        "a gain under 1e-9 ignored": {"better": lambda cost, best: cost < best - 1e-9},
        "a gain under 0.01% ignored": {"better": lambda cost, best: cost * 1.0001 < best},
        # Extrapolated.
        "in proportion from 50 stages on": {"extrapolated_from": 50},
        "in proportion from 400 stages on": {"extrapolated_from": 400},
    }.items()
}
