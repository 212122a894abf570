"""The models from which the files beside this one were made. Like them, it never changes."""

from mdpbuild import Model


def machine(price=6, risk=0.25):
    def outcomes(wear, action):
        if action == "mend":
            return [(1, 0, {"repairs": 1})]
        return [(risk, min(wear + 1, 9), wear), (1 - risk, wear, wear)]

    return Model.from_functions(
        0,
        lambda wear: ["run", "mend"],
        outcomes,
        variables=["wear"],
        weights={"repairs": price},
        labels={"new": lambda wear: wear == 0, "worn": lambda wear: wear >= 3},
        horizon=12,
    )


def induct(p, horizon, risk):
    values = [0] * 10
    for _ in range(horizon):
        run = [w + risk * values[min(w + 1, 9)] + (1 - risk) * values[w] for w in range(10)]
        actions = ["run" if cost <= p.price + values[0] else "mend" for cost in run]
        values = [min(cost, p.price + values[0]) for cost in run]
    return values, actions


def solve(p, horizon):
    return induct(p, horizon, p.risk)


def faulty(p, horizon):
    return induct(p, horizon, 1 - p.risk)


def late(p, wear, horizon):
    return "mend" if wear >= 4 else "run"


def gamble(goal=6, win=0.4):
    return Model.from_functions(
        2,
        lambda s: range(1, min(s, goal - s) + 1),
        lambda s, stake: [(win, s + stake, 1), (1 - win, s - stake, 1)],
        absorbing=lambda s: s in (0, goal),
        labels={"rich": lambda s: s == goal, "broke": lambda s: s == 0},
        maximize=True,
    )


def queue(arrival=1, fee=3):
    def rates(n, speed):
        return [(arrival, n + 1, 0)] + [(speed, n - 1, 0)] * (n > 0)

    def running(n, speed):
        return n + fee * (speed - 2)

    return Model.from_rates(0, lambda n: [2, 4], rates, running, variables=["n"])
