"""Right solvers, and the same with a mistake that has no name, for the time of a diagnosis."""

import runpy
from functools import cache
from pathlib import Path

from mdpbuild import Model

offloading = runpy.run_path(str(Path(__file__).parents[1] / "examples/my_solver.py"))["solve"]


def machine(price=6, risk=0.3, upkeep=1):
    def outcomes(wear, mend):
        if mend:
            return [(1, 0, price)]
        return [(risk, min(wear + 1, 9), upkeep * wear), (1 - risk, wear, upkeep * wear)]

    return Model.from_functions(0, lambda wear: [0, 1], outcomes, discount=0.95, horizon=20)


@cache
def right(p, wear, horizon):
    if not horizon:
        return 0
    later = [0.95 * right(p, each, horizon - 1) for each in (0, wear, min(wear + 1, 9))]
    return min(p.price + later[0], p.upkeep * wear + (1 - p.risk) * later[1] + p.risk * later[2])


def wrong(p, wear, horizon):
    return right(p, wear, horizon) * (1 + horizon / 50)


def wrong_offloading(scenario, state, horizon):
    return offloading(scenario, state, horizon)[0] * (1 + horizon / 50)
