"""Solvers with one known mistake each, written as an implementer would, apart from the package."""

from functools import cache

WARM_MISTAKES = ["inference from a stored 0", "stored under the asked horizon"]

# Each name has the readings that are tried here.
READINGS = {
    "service before arrival": [None],
    "service before expiry": [None, "penalty stays"],
    "arrival before the shift": [None, "for free"],
    "p_1..p_N reversed": [None],
    "p_0 read as last": [None],
    "horizon one too long": [None],
    "largest L left out": [None],
    "offloading the latest task": [None],
    "serving the latest task": [None],
    "average reported for total": [None],
    "a penalty on tasks left at the end": [None],
    "a penalty on offloaded tasks": [None, "all"],
    "Eq. 14 as printed": [None],
    "each n_i capped": [1, 2, 3, 4, 10],
    "excess tasks dropped for free": [None, "successors"],
    "Algorithm I as printed": [None, "successors"],
    "horizon ignored": [None, "successors"],
    "reduced state used as lean": [None, "successors"],
    "g used as lean": [None, "successors"],
    "Proposition 1's correction left out": [None, "successors"],
}
TWINS = ["excess tasks dropped for free", "Proposition 1's correction left out"]
"""Two mistakes with the same values, so both are named."""
LEAN_MISTAKES = list(READINGS)[-6:]


def names_of(mistake, reading):
    """If the asked state's excess is free too, nothing ever costs anything."""
    if mistake in TWINS:
        return TWINS if reading else ["constant values"]
    return [mistake]


def take(state, tasks, latest=False):
    counts = list(state)
    for i in reversed(range(len(counts))) if latest else range(len(counts)):
        gone = min(tasks, counts[i])
        counts[i], tasks = counts[i] - gone, tasks - gone
    return tuple(counts)


def plus(state, deadline):
    return tuple(n + (i + 1 == deadline) for i, n in enumerate(state))


def solver(mistake=None, reading=None, ties=min):
    """`f(scenario, state, horizon) -> (value, action)`. Without a mistake it is right."""

    def shortcut(s, state, t):
        span = s.N if mistake == "horizon ignored" else min(s.N, t)
        working = state
        for j in range(span):
            summed = state if mistake == "Algorithm I as printed" else working
            working = take(working, max(sum(summed[: j + 1]) - j, 0))
        g = [0] * s.N
        for j in range(1, span):
            g[j] = min(state[j], j - sum(g))
        lean = tuple(map(max, g, working))
        if mistake in ("excess tasks dropped for free", "reduced state used as lean"):
            lean = working
        if mistake == "g used as lean":
            lean = tuple(g)
        if mistake in TWINS:
            return lean, 0
        prices = [s.C_o + (s.C_p - s.C_o) * (1 - s.p_a) ** (i + 1) for i in range(s.N)]
        return lean, sum((n - m) * price for n, m, price in zip(state, lean, prices, strict=True))

    def slot(s, state, deadline, served):
        """The next state, and how many tasks expire."""
        if mistake == "service before expiry":
            rest = take(state, served)
            return plus((*rest[1:], 0), deadline), (state if reading else rest)[0]
        if mistake == "arrival before the shift":
            more = plus(state, deadline)
            return take((*more[1:], 0), served), (state if reading else more)[0]
        if mistake == "service before arrival":
            return plus(take((*state[1:], 0), served), deadline), state[0]
        queue = plus((*state[1:], 0), deadline)
        if mistake == "each n_i capped":
            queue = tuple(min(n, reading) for n in queue)
        return take(queue, served, mistake == "serving the latest task"), state[0]

    @cache
    def onward(s, state, t, mu):
        p = s.p
        if mistake == "p_1..p_N reversed":
            p = (p[0], *reversed(p[1:]))
        if mistake == "p_0 read as last":
            p = (p[-1], *p[:-1])
        total = 0
        for deadline, chance in enumerate(p):
            for served, share in ((1, mu), (0, 1 - mu)):
                following, expired = slot(s, state, deadline, served)
                total += chance * share * (s.C_p * expired + value(s, following, t - 1))
        return total

    def value(s, state, t):
        if t == 0:
            return s.C_p * sum(state) * (mistake == "a penalty on tasks left at the end")
        state, extra = shortcut(s, state, t) if mistake in LEAN_MISTAKES else (state, 0)
        return bellman(s, state, t)[0] + extra

    @cache
    def bellman(s, state, t):
        costs = []
        for tasks in range(max(sum(state) + (mistake != "largest L left out"), 1)):
            left = take(state, tasks, mistake == "offloading the latest task")
            costs.append(tasks * s.C_o + onward(s, left, t, s.mu))
            if mistake == "a penalty on offloaded tasks":
                costs[-1] += s.C_p * (tasks if reading else min(tasks, state[0]))
        alone = onward(s, state, t, 1 if mistake == "Eq. 14 as printed" else s.mu)
        best = min(costs)
        action = ties(n for n, cost in enumerate(costs) if cost <= best * (1 + 1e-12))
        return s.p_a * best + (1 - s.p_a) * alone, action

    def solve(s, state, horizon):
        t = horizon + (mistake == "horizon one too long")
        total, action = bellman(s, state, t)
        if reading != "successors":
            total = value(s, state, t)
        return total / (t if mistake == "average reported for total" else 1), action

    return solve


def warm_solver(mistake):
    """Algorithm II's memory as printed. Each is right on the first question that it gets."""
    right, memory = solver(), {}

    def infers(s, state, horizon):
        value, action = right(s, state, horizon)
        for tasks in range(1, sum(state)):
            if (s, take(state, tasks), horizon) in memory:
                action = memory[s, take(state, tasks), horizon] + tasks
                break
        return value, memory.setdefault((s, state, horizon), action)

    def misfiles(s, state, horizon):
        if (s, state, horizon) not in memory:
            for deadline in range(s.N + 1):
                following = plus((*state[1:], 0), deadline)
                if horizon > 1 and (s, following, horizon - 1) not in memory:
                    memory[s, following, horizon] = right(s, following, horizon - 1)[0]
            memory[s, state, horizon] = right(s, state, horizon)[0]
        return memory[s, state, horizon]

    return infers if mistake == WARM_MISTAKES[0] else misfiles
