"""Stock with lost sales and a lead time of 2, and two rules with parameters to tune.

Demand is Poisson. Each unit that is left at the end of a period costs 1, and each lost sale costs
the `penalty`. A state is the stock on hand and the order that arrives in the next period.
"""

import math

from mdpbuild import Model


def make(penalty=4, mean=5, room=23):
    chances = [math.exp(-mean) * mean**n / math.factorial(n) for n in range(room + 1)]

    def orders(state):
        return range(room - sum(state) + 1)

    def outcomes(state, order):
        stock, arriving = state
        # A demand below the stock leaves some of it, and any other demand leaves none.
        left = {stock - demand: chances[demand] for demand in range(stock)}
        held = sum(units * chance for units, chance in left.items())
        left[0] = 1 - sum(left.values())
        lost = mean - (stock - held)
        cost = held + penalty * lost
        return [(chance, (units + arriving, order), cost) for units, chance in left.items()]

    return Model.from_functions(
        (0, 0), orders, outcomes, variables=["stock", "arriving"], horizon=math.inf
    )


def base_stock(parameters, state, horizon, level=16):
    """Order up to a `level`, counting what is on its way."""
    return max(level - sum(state), 0)


def capped(parameters, state, horizon, level=16, cap=5):
    """The same, but never more than `cap` at once."""
    return min(max(level - sum(state), 0), cap)
