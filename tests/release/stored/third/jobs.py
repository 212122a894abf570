from itertools import accumulate

from mdpbuild import Model

TIMES = [1 + 7 * job % 11 for job in range(40)]


def outcomes(left, job):  # All jobs that are left wait while one is served.
    return [(1, tuple(each for each in left if each != job), len(left) * TIMES[job])]


model = Model.from_functions(
    tuple(range(40)), lambda left: left, outcomes, absorbing=lambda s: not s
)


def shortest_first(p, left, horizon):
    order = sorted(left, key=TIMES.__getitem__)
    return sum(accumulate(TIMES[job] for job in order)), order[0] if order else None
