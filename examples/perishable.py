"""Ordering a stock that perishes, from De Moor, Gijsbrechts and Boute (2022).

A state is the stock by age, newest first. An order arrives in the next period. Customers take the
newest units, demand that is not met is lost, and what is left of the oldest units expires. With a
life of 5 periods there are 161,051 states, so the model is written as events on whole batches.

    mdpbuild solve examples/perishable.py:make --solver native
    mdpbuild solve examples/perishable.py:make --solver native --set life=4
"""

import math

import numpy as np
from scipy import special

import mdpbuild
from mdpbuild import Outcome

MOST_ORDERED, MOST_DEMANDED = 10, 40


def demand_probabilities():
    """Gamma(4, 1), rounded to a whole number. The last entry takes the whole tail."""
    at_most = special.gammainc(4, np.arange(MOST_DEMANDED) + 0.5)
    return np.diff(at_most, prepend=0, append=1)


def make(life=2, price=3, shortage=5, expiry=7, holding=1):
    def order(stock):
        """The order goes in front of the stock, where it will be the newest."""
        for units in range(MOST_ORDERED + 1):
            ordered = np.column_stack([np.full(len(stock), units), stock])
            yield Outcome(ordered, amount=price * units, action=units)

    def sell(ordered):
        for demand, probability in enumerate(demand_probabilities()):
            left, unmet = ordered.copy(order="F"), demand
            for age in range(1, life + 1):
                sold = np.minimum(left[:, age], unmet)
                left[:, age] -= sold
                unmet = unmet - sold
            cost = shortage * unmet + expiry * left[:, -1] + holding * left[:, 1:-1].sum(axis=1)
            yield Outcome(left[:, :-1], probability, cost)

    return mdpbuild.Model(
        start=(0,) * life,
        decision=order,
        events=[sell],
        variables=[f"age{age}" for age in range(life)],
        discount=0.99,
        horizon=math.inf,
    )


if __name__ == "__main__":
    solution = mdpbuild.solve(mdpbuild.build(make()), solver="native")
    print(f"from no stock: cost {solution.value():.4f}")
    print("orders for 0 to 5 of the newest:", [solution.action((new, 0)) for new in range(6)])
