"""The jobs that are timed in-process. `python jobs.py NAME [ARGUMENT]...` prints one as JSON.

Each job prepares its input, and returns the function to time. That gives the value of the start
state, or None if it solves nothing. Model files are in the working directory. If PATIENCE is set,
the process ends by SIGALRM once the timed function has run for so many seconds.
"""

import json
import math
import os
import runpy
import signal
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import models
import numpy as np
from scipy import sparse

import mdpbuild

STAGES = 1000
TOLERANCE = 1e-9
PERISHABLE = Path(__file__).resolve().parents[1] / "examples" / "perishable.py"

Timed = Callable[[], float | None]


def _fig8(size: int = 10) -> mdpbuild.MDP:
    return mdpbuild.build(mdpbuild.load_scenario("fig8", N=size).model())


def _native(mdp: mdpbuild.MDP, stages: int = STAGES, early_stop: bool = False) -> float:
    return float(mdpbuild.solve(mdp, stages, "native", early_stop=early_stop).value())


def _discrete_dp(name: str, discount: float) -> Any:
    from quantecon.markov import DiscreteDP

    warnings.simplefilter("ignore")
    matrix, arrays = sparse.load_npz(f"{name}.npz"), np.load(f"{name}.npz")
    pairs = arrays["pair_state"], arrays["pair_action"]
    return DiscreteDP(-arrays["cost"], matrix, discount, *pairs)


def quantecon() -> Timed:
    from quantecon.markov import backward_induction

    problem = _discrete_dp("fig8", 1)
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


def survey() -> Timed:
    """All claims that fit 250,000 states, at an infinite horizon."""
    from mdpvalidate import check_structure

    return lambda: check_structure(models.two_queues, horizon=math.inf).checks and None


def survey_parts() -> Timed:
    return lambda: mdpbuild.solve(mdpbuild.build(models.two_queues()), math.inf) and None


def evaluate(horizon: str, task: str) -> Timed:
    """Solve the queues, or evaluate a fixed policy for them. Importing is not counted."""
    stages = math.inf if horizon == "inf" else int(horizon)

    def run(mdp: mdpbuild.MDP) -> None:
        if task == "solve":
            mdpbuild.solve(mdp, stages, "native")
        else:
            result = mdpbuild.evaluate(mdp, f"always:{mdp.actions[0]}", horizon=stages)
            assert result.value is not None or result.average is not None

    run(mdpbuild.build(models.two_queues(30)))
    queues = MODELS["queue"]()
    return lambda: run(queues)


def load_both() -> Timed:
    def run() -> None:
        for suffix in ("npz", "umb"):
            mdpbuild.load(f"fig8.{suffix}")

    return run


def storm_load(file: str) -> Timed:
    import stormpy

    return lambda: stormpy.build_model_from_umb(file).nr_states


def native_load(file: str) -> Timed:
    """Importing the reader is not counted."""
    import mdpbuild.formats.reading
    import mdpbuild.formats.umb
    from mdpbuild.formats.kinds import NO_REWARDS

    warnings.simplefilter("ignore")
    load = mdpbuild.load
    return lambda: len(load(file, rewards=NO_REWARDS).states)


def compare() -> Timed:
    from mdpvalidate import compare

    def run() -> None:
        assert compare("fig8.npz", "fig8.umb").passed

    return run


def save_npz() -> Timed:
    mdp = _fig8()
    return lambda: sparse.save_npz("plain.npz", mdp.flatten().matrix, compressed=False)


def export(suffix: str) -> Timed:
    mdp, write = _fig8(), mdpbuild.export

    def run() -> None:
        write(mdp, f"fig8.{suffix}")

    return run


MODELS: dict[str, Callable[[], mdpbuild.MDP]] = {
    "queue": lambda: mdpbuild.build(models.two_queues(200)),
    "three_classes": lambda: mdpbuild.build(models.three_classes()),
    "random": models.random_model,
    "grid": lambda: mdpbuild.build(models.slippery_grid()),
    "protocol": lambda: mdpbuild.build(models.sparse_protocol()),
    "stock": lambda: mdpbuild.build(models.flat_stock()),
}


def write_tandem(arrival: str, second_cost: str) -> Timed:
    mdp = mdpbuild.build(models.tandem(float(arrival), float(second_cost)))
    return lambda: mdpbuild.export(mdp, "tandem.npz") and None


def native_tandem(arrival: str, second_cost: str) -> Timed:
    return _certified(mdpbuild.build(models.tandem(float(arrival), float(second_cost))), 0.9999)


def write(file: str) -> Timed:
    return lambda: mdpbuild.export(MODELS[Path(file).stem](), file) and None


def native_long_run(name: str, discount: str) -> Timed:
    return _certified(MODELS[name](), float(discount))


def _certified(mdp: mdpbuild.MDP, discount: float) -> Timed:
    """The total or else the average, as a cost, certified to `TOLERANCE`."""
    mdpbuild.solve(_fig8(2), math.inf, "native")

    def run() -> float:
        solution = mdpbuild.solve(mdp, math.inf, "native", discount=discount)
        low, high = solution.bounds()
        assert high - low <= 2 * TOLERANCE * abs(low), (low, high)
        return mdp.sign * (low + high) / 2

    return run


def plain_average() -> Timed:
    """Modified policy iteration as one would write it with scipy, to the same tolerance."""
    flat = MODELS["three_classes"]().flatten()
    first = np.flatnonzero(np.diff(flat.pair_state, prepend=-1))

    def run() -> float:
        values = np.zeros(len(first))
        while True:
            q = flat.cost + flat.matrix @ values
            best = np.minimum.reduceat(q, first)
            low, high = (best - values).min(), (best - values).max()
            if high - low <= 2 * TOLERANCE * low:
                return (low + high) / 2
            tied = np.flatnonzero(q == best[flat.pair_state])
            policy = tied[np.searchsorted(tied, first)]
            rows, cost, values = flat.matrix[policy], flat.cost[policy], best - best[0]
            for _ in range(200):
                values = cost + rows @ values

    return run


def _ordinary(name: str, arguments: tuple[str, ...]) -> mdpbuild.MDP:
    return mdpbuild.build(getattr(models, name)(*map(json.loads, arguments)))


def native_ordinary(name: str, *arguments: str) -> Timed:
    """The total or else the average, with the policy and the relative values."""
    mdpbuild.solve(_fig8(2), math.inf, "native")
    mdp = _ordinary(name, arguments)

    def run() -> float:
        solution = mdpbuild.solve(mdp, math.inf, "native")
        solution.policy()
        solution.relative_values()
        return sum(solution.bounds()) / 2

    return run


def plain_sweeps(name: str, *arguments: str) -> Timed:
    """A yardstick: 1000 steps of value iteration, as one would write them with scipy."""
    flat = _ordinary(name, arguments).flatten()
    first = np.flatnonzero(np.diff(flat.pair_state, prepend=-1))

    def run() -> None:
        values = np.zeros(len(first))
        for _ in range(STAGES):
            values = np.minimum.reduceat(flat.cost + flat.matrix @ values, first)

    return run


def native_line(length: str) -> Timed:
    mdpbuild.solve(mdpbuild.build(models.line(5)), solver="native")
    mdp = mdpbuild.build(models.line(int(length)))
    return lambda: mdpbuild.solve(mdp, solver="native").value()


def native_average(size: str) -> Timed:
    """From scenario to average cost. Importing the long-run solver is counted."""
    _native(_fig8(2))
    return lambda: mdpbuild.solve(_fig8(int(size)), math.inf, "native").average()


def quantecon_long_run(name: str, discount: str, method: str, size: str) -> Timed:
    """It is asked for `TOLERANCE` times the `size` of the value."""
    problem = _discrete_dp(name, float(discount))
    problem.solve("modified_policy_iteration", max_iter=1)  # Compiling is not counted.
    epsilon = TOLERANCE * abs(float(size))
    return lambda: -problem.solve(method, epsilon=epsilon, max_iter=10**7).v[0]


def mdpsolver_long_run(name: str, discount: str, size: str) -> Timed:
    import mdpsolver

    matrix, arrays = sparse.load_npz(f"{name}.npz"), np.load(f"{name}.npz")
    states = matrix.shape[1]

    def by_state(rows: list[Any]) -> list[list[Any]]:
        actions = len(rows) // states
        return [rows[first : first + actions] for first in range(0, len(rows), actions)]

    rows, problem = matrix.tolil(), mdpsolver.model()
    problem.mdp(
        discount=float(discount),
        rewards=by_state((-arrays["cost"]).tolist()),
        tranMatProbs=by_state(rows.data.tolist()),
        tranMatColumns=by_state(rows.rows.tolist()),
    )

    def run() -> float:
        problem.solve(tolerance=TOLERANCE * abs(float(size)))
        return -problem.getValue(0)

    return run


def storm_to_goal() -> Timed:
    """Sound, and to its default precision of 1e-6."""
    import stormpy

    model, settings = stormpy.build_model_from_umb("grid.umb"), stormpy.Environment()
    query = stormpy.parse_property('Rmin=? [F "absorbing"]')
    settings.solver().force_soundness = True
    return lambda: stormpy.model_checking(
        model, query, environment=settings
    ).get_finite_value_vector()[0]


def native_from(file: str, stages: str) -> Timed:
    """From the file to the answer, through all the stages."""
    mdpbuild.export(_fig8(2), small := f"small{Path(file).suffix}")
    _native(mdpbuild.load(small))
    return lambda: _native(mdpbuild.load(file), int(stages))


def storm_from(file: str, stages: str) -> Timed:
    import stormpy

    def run() -> float:
        model = stormpy.build_model_from_umb(file)
        result = stormpy.model_checking(model, stormpy.parse_property(f"Rmin=? [C<={stages}]"))
        return result.get_finite_value_vector()[model.initial_states[0]]

    return run


def quantecon_from(file: str, stages: str) -> Timed:
    from quantecon.markov import backward_induction

    name, start = Path(file).stem, mdpbuild.load(file).starts[0]
    backward_induction(_discrete_dp(name, 1), 1)  # Compiling is not counted.
    return lambda: -backward_induction(_discrete_dp(name, 1), int(stages))[0][0, start]


def _perishable() -> mdpbuild.Model:
    return runpy.run_path(str(PERISHABLE))["make"](life=5)


def build_model(name: str) -> Timed:
    mdpbuild.build(models.two_queues(2))
    model = {"perishable": _perishable, "queues": models.two_queues}[name]()
    return lambda: mdpbuild.build(model) and None


def bare_events(batch: str = "10000000") -> Timed:
    """Each event once on each of its states, so many at a time, keeping nothing."""
    model = _perishable()
    inputs = [np.indices((11,) * width).reshape(width, -1).T for width in (5, 6)]

    def run() -> None:
        for event, rows in zip([model.decision, *model.events], inputs, strict=True):
            for first in range(0, len(rows), int(batch)):
                for _ in event(rows[first : first + int(batch)]):
                    pass

    return run


def bare_calls() -> Timed:
    functions = models.two_queues().decision
    states = [(a, b) for a in range(500) for b in range(500)]

    def run() -> None:
        for state in states:
            for action in functions.actions(state):
                for _ in functions.outcomes(state, action):
                    pass

    return run


def build_in_box(name: str, times: str) -> Timed:
    model, box = getattr(models, name)()
    mdpbuild.build(model, within=dict.fromkeys(box, (0, 2)))

    def run() -> None:
        for _ in range(int(times)):
            mdpbuild.build(model, within=box)

    return run


def bare_in_box(name: str, times: str) -> Timed:
    """Each of the model's functions once on each state or pair, keeping nothing."""
    model, box = getattr(models, name)()
    states = list(mdpbuild.build(model, within=box).states) * int(times)
    functions = model.decision
    running = getattr(functions, "running", None)

    def run() -> None:
        for state in states:
            for action in functions.actions(state):
                for _ in functions.outcomes(state, action):
                    pass
                if running:
                    running(state, action)

    return run


def main(jobs: dict[str, Any]) -> None:
    timed = jobs[sys.argv[1]](*sys.argv[2:])
    signal.setitimer(signal.ITIMER_REAL, float(os.environ.get("PATIENCE", 0)))
    started = time.perf_counter()
    value = timed()
    print(json.dumps({"seconds": time.perf_counter() - started, "value": value}))


if __name__ == "__main__":
    main(globals())
