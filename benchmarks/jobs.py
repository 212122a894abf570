"""The jobs that are timed in-process. `python jobs.py NAME [ARGUMENT]` prints one as JSON.

Each job prepares its input, and returns the function to time. That gives J_1000 of `fig8`'s empty
state, or None if it solves nothing. The working directory holds `fig8.npz` and `fig8.umb`.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable

import models
import numpy as np
from scipy import sparse

import mdpbuild

STAGES = 1000

Timed = Callable[[], float | None]


def _fig8(size: int = 10) -> mdpbuild.MDP:
    return mdpbuild.build(mdpbuild.load_scenario("fig8", N=size).model())


def _native(mdp: mdpbuild.MDP, stages: int = STAGES, early_stop: bool = False) -> float:
    return float(mdpbuild.solve(mdp, stages, "native", early_stop=early_stop).value())


def quantecon() -> Timed:
    from quantecon.markov import DiscreteDP, backward_induction

    warnings.simplefilter("ignore")
    matrix, arrays = sparse.load_npz("fig8.npz"), np.load("fig8.npz")
    problem = DiscreteDP(-arrays["cost"], matrix, 1, arrays["pair_state"], arrays["pair_action"])
    backward_induction(problem, 1)  # Compiling is not counted.
    return lambda: -backward_induction(problem, STAGES)[0][0, 0]


def storm() -> Timed:
    import stormpy

    model = stormpy.build_model_from_umb("fig8.umb")
    query = stormpy.parse_property(f"Rmin=? [C<={STAGES}]")
    return lambda: stormpy.model_checking(model, query).get_finite_value_vector()[0]


def pymdptoolbox() -> Timed:
    """A bare loop of its Bellman step."""
    from mdptoolbox.mdp import MDP

    transitions, rewards = _fig8().to_toolbox()
    bare = MDP.__new__(MDP)
    bare.P, bare.R, bare.discount = transitions, tuple(rewards.T), 1
    bare.S, bare.A = rewards.shape

    def loop() -> float:
        values = np.zeros(bare.S)
        for _ in range(STAGES):
            _, values = bare._bellmanOperator(values)
        return -values[0]

    return loop


def native_stages() -> Timed:
    mdp = _fig8()
    _native(mdp, 1)
    return lambda: _native(mdp)


def native_whole(size: str = "10", horizon: str = "1000") -> Timed:
    """From scenario to answer, with the early stop. Importing is not counted."""
    _native(_fig8(2))
    return lambda: _native(_fig8(int(size)), int(horizon), early_stop=True)


def lean_whole(size: str, horizon: str) -> Timed:
    from mdpvalidate import solve_lean

    return lambda: solve_lean(mdpbuild.load_scenario("fig8", N=size, T=horizon)).value()


def native_file() -> Timed:
    mdp = mdpbuild.load("fig8.npz")
    return lambda: _native(mdp)


def stage_function() -> Timed:
    """Check a function for all of 250,000 states at once, over 100 stages."""
    from mdpvalidate import check

    def run() -> None:
        report = check(models.two_queues, f"{models.__file__}:solve_two_queues", time_limit=600)
        assert report.passed and report.checks[1].cases == 25_000_000, report

    return run


def stage_function_parts() -> Timed:
    def run() -> None:
        mdpbuild.solve(mdpbuild.build(models.two_queues()), early_stop=False)
        for horizon in range(1, 101):
            models.solve_two_queues(None, horizon)

    return run


def save_npz() -> Timed:
    mdp = _fig8()
    return lambda: sparse.save_npz("plain.npz", mdp.flatten().matrix, compressed=False)


def export(suffix: str) -> Timed:
    mdp, write = _fig8(), mdpbuild.export

    def run() -> None:
        write(mdp, f"fig8.{suffix}")

    return run


if __name__ == "__main__":
    timed = globals()[sys.argv[1]](*sys.argv[2:])
    started = time.perf_counter()
    value = timed()
    print(json.dumps({"seconds": time.perf_counter() - started, "value": value}))
