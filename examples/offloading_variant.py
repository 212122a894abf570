"""The paper's model with a limit on the tasks offloaded in a slot, and a fixed cost for offloading.

`first_rise` trusts the paper's Lemma 2, which holds for the base model alone:

    mdpvalidate check examples/offloading_variant.py:make --horizon 6 \\
        --candidate examples/offloading_variant.py:first_rise --vary fixed_cost=0,1
"""

from functools import cache

from my_solver import without

import mdpbuild


def make(limit=99, fixed_cost=0, p_a=0.7, mu=0.7, C_o=1, C_p=3, p=(1 / 2, 1 / 6, 1 / 6, 1 / 6)):
    def actions(state):
        return range(min(sum(state), limit) + 1)

    def outcomes(state, tasks):
        for agent, taken in ((p_a, tasks), (1 - p_a, 0)):
            price = fixed_cost * (taken > 0) + C_o * taken
            for chance, following, expired in rest_of_slot(p, mu, without(state, taken)):
                yield agent * chance, following, price + C_p * expired

    names = [f"n{deadline}" for deadline in range(1, len(p))]
    return mdpbuild.Model.from_functions(
        (0,) * len(names), actions, outcomes, variables=names, horizon=1000
    )


def rest_of_slot(arrivals, mu, state):
    """The chance, the next state and the expired tasks of each way in which a slot goes on."""
    for deadline, chance in enumerate(arrivals):
        queue = tuple(count + (i == deadline) for i, count in enumerate((*state[1:], 0), 1))
        yield chance * mu, without(queue, 1), state[0]
        yield chance * (1 - mu), queue, state[0]


@cache
def first_rise(s, state, horizon):
    """Offload the tasks that are due, and then one more at a time until the cost rises."""
    if horizon == 0:
        return 0.0, 0

    def cost(tasks):
        total = s.fixed_cost * (tasks > 0) + s.C_o * tasks
        for chance, following, expired in rest_of_slot(s.p, s.mu, without(state, tasks)):
            total += chance * (s.C_p * expired + first_rise(s, following, horizon - 1)[0])
        return total

    most = min(sum(state), s.limit)
    tasks = min(state[0], most)
    while tasks < most and cost(tasks + 1) < cost(tasks):
        tasks += 1
    return s.p_a * cost(tasks) + (1 - s.p_a) * cost(0), tasks
