"""The offloading model as a plain recursion over lists of deadlines, in fractions.

It shares nothing with the package but a scenario's numbers, and is what both routes are held to.
"""

import itertools
import random
from fractions import Fraction
from functools import cache

import mdpbuild


def deadlines(state):
    return tuple(deadline for deadline, count in enumerate(state, 1) for _ in range(count))


class BruteForce:
    def __init__(self, scenario, discount=1):
        self.numbers, self.batch, self.discount = scenario.exact, scenario.batch, discount
        self._total = cache(self._total)
        self._absent = cache(self._absent)

    def value(self, state, horizon):
        return self._total(deadlines(state), horizon)

    def choices(self, state, horizon):
        """F(s, L) for each L."""
        return self._choices(deadlines(state), horizon)

    def optimal_actions(self, state, horizon):
        choices = self.choices(state, horizon)
        idle = self.numbers.agent_probability == 0
        return [count for count, cost in enumerate(choices) if idle or cost == min(choices)]

    def _choices(self, tasks, horizon):
        return [
            count * self.numbers.offload_cost + self._absent(tasks[count:], horizon)
            for count in range(len(tasks) + 1)
        ]

    def _total(self, tasks, horizon):
        if horizon == 0:
            return Fraction(0)
        present, choices = self.numbers.agent_probability, self._choices(tasks, horizon)
        return present * min(choices) + (1 - present) * choices[0]

    def _absent(self, tasks, horizon):
        numbers, mu = self.numbers, self.numbers.service_probability
        cost = numbers.penalty_cost * tasks.count(1)
        left = [deadline - 1 for deadline in tasks if deadline > 1]
        for draws in itertools.product(range(len(numbers.arrivals)), repeat=self.batch):
            chance = Fraction(1)
            for draw in draws:
                chance *= numbers.arrivals[draw]
            if chance:
                queue = tuple(sorted(left + [draw for draw in draws if draw]))
                served = self.discount * self._total(queue[1:], horizon - 1)
                unserved = self.discount * self._total(queue, horizon - 1)
                cost += chance * (mu * (served + numbers.local_cost * bool(queue)))
                cost += chance * (1 - mu) * unserved
        return cost


def random_scenario(seed, variants=False):
    """A small scenario, often at an edge. With `variants`, maybe with batches or a local cost."""
    rng = random.Random(seed)
    size = rng.choice([1, 2, 3, 3, 4])

    def chance():
        return rng.choice([0, 1, *(Fraction(rng.randint(1, 9), 10) for _ in range(4))])

    weights = [rng.choice([0, 1, 2, 5]) for _ in range(size + 1)]
    weights[rng.randrange(size + 1)] += 1
    unit = rng.choice([1, 1, Fraction(1, 10**9), 10**9])
    return mdpbuild.load_scenario(
        N=size,
        T=rng.choice([1, 2, 3, 5, 7]),
        p_a=chance(),
        mu=chance(),
        C_o=unit,
        C_p=unit * Fraction(rng.randint(11, 50), 10),
        p=[Fraction(weight, sum(weights)) for weight in weights],
        local_cost=unit * Fraction(rng.choice([0, 2, 4, 15, 70]), 10) if variants else 0,
        batch=rng.choice([1, 2]) if variants and size < 4 else 1,
    )


def random_states(scenario, seed, count=3, most=3):
    rng = random.Random(seed)
    return [tuple(rng.randint(0, most) for _ in range(scenario.N)) for _ in range(count)]
