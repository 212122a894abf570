"""Forty jobs on one machine. There are 2^40 states, so the model can never be built.

    mdpvalidate check examples/jobs.py:make --candidate examples/jobs.py:solve --sample 1000
    mdpvalidate check examples/jobs.py:make --candidate examples/jobs.py:faulty --sample 1000
    mdpbuild evaluate examples/jobs.py:make --horizon 40 --simulate 100 --no-build \\
        --policy examples/jobs.py:by_index examples/jobs.py:heaviest_first
"""

import math

from mdpbuild import Model


def rate(job):
    return (1 + 7 * job % 11) / 4


def weight(job):
    return 1 + 5 * job % 13


def make(jobs=40):
    """A state is the jobs that are left. While one is served, each of them costs its weight."""

    def outcomes(left, job):
        rest = tuple(other for other in left if other != job)
        return [(1, rest, sum(map(weight, left)) / rate(job))]

    return Model.from_functions(
        tuple(range(jobs)),
        lambda left: left,
        outcomes,
        absorbing=lambda left: not left,
        horizon=math.inf,
    )


def cost_in_order(order):
    elapsed = cost = 0.0
    for job in order:
        elapsed += 1 / rate(job)
        cost += weight(job) * elapsed
    return cost


def solve(parameters, left, horizon):
    """It is best to serve by weight times rate (Smith's rule)."""
    order = sorted(left, key=lambda job: -weight(job) * rate(job))
    return cost_in_order(order), order[0] if order else None


def faulty(parameters, left, horizon):
    """The same with room for 32 jobs, so every test on a model that can be built passes."""
    order = sorted(left, key=lambda job: -weight(job) * rate(job))[:32]
    return cost_in_order(order), order[0] if order else None


def by_index(parameters, left, horizon):
    return max(left, key=lambda job: weight(job) * rate(job))


def heaviest_first(parameters, left, horizon):
    return max(left, key=weight)
