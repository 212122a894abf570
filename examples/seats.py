"""Selling seats while demand shifts from cheap fares to dear ones. `t` is the clock.

    mdpvalidate check examples/seats.py:make --candidate examples/seats.py:solve
    mdpvalidate structure examples/seats.py:make --claim "value submodular in seats,t" \\
        --claim "policy increasing in t"
"""

from functools import cache

from mdpbuild import Model

FARES = 400, 200, 100


def requests(t, stages):
    return 0.3 * t / stages, 0.2, 0.4 * (1 - t / stages)


def make(seats=20, stages=100):
    """The action is how many fares are open, from the dearest down."""

    def outcomes(state, opened):
        left, t = state
        sales = [
            (p, (left - 1, t + 1), fare)
            for p, fare in zip(requests(t, stages), FARES[:opened], strict=False)
        ]
        return [*sales, (1 - sum(p for p, _, _ in sales), (left, t + 1), 0)]

    return Model.from_functions(
        (seats, 0),
        lambda state: range(4 if state[0] else 1),
        outcomes,
        maximize=True,
        variables=["seats", "t"],
        clock="t",
        horizon=stages,
    )


@cache
def solve(parameters, state, horizon):
    """Open each fare that is above what a seat is worth later."""
    left, t = state
    if not (left and horizon):
        return 0, 0
    kept, sold = (solve(parameters, (each, t + 1), horizon - 1)[0] for each in (left, left - 1))
    gains = [fare - (kept - sold) for fare in FARES if fare > kept - sold]
    return kept + sum(
        p * gain for p, gain in zip(requests(t, parameters.stages), gains, strict=False)
    ), len(gains)
