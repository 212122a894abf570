"""Published models with their heuristics, and small ones whose best rule has a closed form."""

import math

from mdpbuild import Model

# Howard (1960), by the car's age in quarters: its trade-in value, its price, its running cost for a
# quarter, and its chance in thousandths of surviving that quarter.
TRADE_IN = """1600 1460 1340 1230 1050 980 910 840 710 650 600 550 480 430 390 360 330 310 290 270
255 240 225 210 200 190 180 170 160 150 145 140 135 130 120 115 110 105 95 87 80"""
PRICE = """2000 1840 1680 1560 1300 1220 1150 1080 900 840 780 730 600 560 520 480 440 420 400 380
360 345 330 315 300 290 280 265 250 240 230 220 210 200 190 180 170 160 150 140 130"""
RUNNING = """50 53 56 59 62 65 68 71 75 78 81 84 87 90 93 96 100 103 106 109 112 115 118 121 125
129 133 137 141 145 150 155 160 167 175 182 190 205 220 235 250"""
SURVIVAL = """1000 999 998 997 996 994 991 988 985 983 980 975 970 965 960 955 950 945 940 935 930
925 919 910 900 890 880 865 850 820 790 760 730 660 590 510 430 300 200 100 0"""
WRECK = 40


def car():
    trade_in, price, running, survival = (
        [int(word) for word in column.split()] for column in (TRADE_IN, PRICE, RUNNING, SURVIVAL)
    )

    def outcomes(age, choice):
        cost = 0
        if choice != "keep":
            cost = price[choice] - trade_in[age]
            age = choice
        cost += running[age]
        lasts = survival[age] / 1000
        return [(lasts, min(age + 1, WRECK), cost), (1 - lasts, WRECK, cost)]

    choices = ["keep", *range(WRECK)]
    return Model.from_functions(1, lambda age: choices, outcomes, horizon=math.inf)


def trade(parameters, age, horizon, buy=12, oldest=25, youngest=3):
    return "keep" if youngest <= age <= oldest else buy


def dual_sourcing(premium=20, backlog=495):
    """Boettcher, Asikis and Fragkos (2023). Fast orders come at once, and slow ones two periods on.

    A state is the net stock with what arrives now, and the slow order that arrives next.
    """
    orders = [(fast, slow) for fast in range(9) for slow in range(6)]

    def outcomes(state, order):
        stock, arriving = state
        fast, slow = order
        for demand in range(5):
            net = stock + fast - demand
            cost = premium * fast + (5 * net if net > 0 else -backlog * net)
            yield 0.2, (net + arriving, slow), cost

    return Model.from_functions(
        (0, 0), lambda state: orders, outcomes, variables=["x", "arriving"], horizon=math.inf
    )


def capped_dual_index(parameters, state, horizon, fast_level=4, slow_level=9, cap=3):
    fast = min(max(fast_level - state[0], 0), 8)
    slow = max(slow_level - sum(state) - fast, 0)
    return fast, min(slow, cap)


def organ():
    """After Alagoz et al. (2007). A state is health and an offer's quality, where 0 is best."""
    no_offer = 5
    offers = [0.06] * no_offer + [0.7]

    def actions(state):
        return ["wait"] if state[1] == no_offer else ["wait", "accept"]

    def outcomes(state, action):
        health, quality = state
        if action == "accept":
            yield 1, "transplanted", 80 - 5 * health - 9 * quality
            return
        death = 0.002 * 1.8**health
        yield death, "dead", 1
        for later, chance in (health, 0.9), (min(health + 1, 7), 0.1):
            for offer, share in enumerate(offers):
                yield (1 - death) * chance * share, (later, offer), 1

    return Model.from_functions(
        (0, no_offer),
        actions,
        outcomes,
        maximize=True,
        discount=0.99,
        absorbing=lambda state: isinstance(state, str),
        labels={"dead": lambda state: state == "dead"},
    )


def server(price=3, start=0):
    """A queue without a bound and arrivals at the rate 1. Its average is `server_cost`."""

    def rates(n, speed):
        return [(1, n + 1, 0), (speed * (n > 0), n - 1, 0)]

    return Model.from_rates(
        start,
        lambda n: [0.5, 2, 3, 4],
        rates,
        lambda n, speed: {"amount": n, "power": speed},
        weights={"power": price},
        variables=["n"],
        labels={"three": lambda n: n == 3, "far": lambda n: n == 10**6},
    )


def steady(parameters, n, horizon, speed=2):
    return speed


def server_cost(speed, price):
    return 1 / (speed - 1) + price * speed


def shop(reward=20, start=0):
    """Naor's queue, with room for 12."""

    def rates(n, admit):
        return [(admit, n + 1, {"amount": reward, "admitted": 1}), (1.25 * (n > 0), n - 1, 0)]

    return Model.from_rates(
        start,
        lambda n: [0, 1] if n < 12 else [0],
        rates,
        lambda n, admit: -n,
        maximize=True,
        weights={"admitted": 0},
        variables=["n"],
    )


def admit_below(parameters, n, horizon, limit=3):
    return int(n < limit)


def shop_gain(limit, reward=20):
    weights = [1.25**-n for n in range(limit + 1)]
    return (reward * sum(weights[:-1]) - sum(n * w for n, w in enumerate(weights))) / sum(weights)
