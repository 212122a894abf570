"""Jobs for samples, constraints, indices, clocks, tuning and transition tables, as in jobs.py."""

import csv
import runpy
from dataclasses import replace
from pathlib import Path
from typing import Any

import models
import numpy as np
from jobs import Timed, main
from scipy import sparse

import mdpbuild

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
_SECOND_QUEUE, _ARM_DISCOUNT = 3000, 0.7


def sample(count: str) -> Timed:
    from mdpvalidate import check

    jobs = f"{EXAMPLES}/jobs.py"

    def run() -> None:
        assert check(f"{jobs}:make", f"{jobs}:solve", sample=int(count), time_limit=600)

    return run


def bare_sample(count: str) -> Timed:
    """The calls that the equation needs at so many states on random walks."""
    example, draw = runpy.run_path(f"{EXAMPLES}/jobs.py"), np.random.default_rng(0)
    functions, solve = example["make"]().decision, example["solve"]
    states = [
        tuple(sorted(draw.permutation(40)[: 1 + at % 40].tolist())) for at in range(int(count))
    ]

    def run() -> None:
        for state in states:
            solve(None, state, None)
            for action in functions.actions(state):
                for _, after, _ in functions.outcomes(state, action):
                    solve(None, after, None)

    return run


def constrained(is_limited: str) -> Timed:
    """Without the limit, both queues cost alike."""

    def run(mdp: mdpbuild.MDP) -> float | None:
        if is_limited == "no":
            return mdpbuild.solve(mdp, solver="native").value()
        return mdpbuild.solve_constrained(mdp, [f"second <= {_SECOND_QUEUE}"]).value

    small, mdp = (
        mdpbuild.build(models.limited_queues(n, int(is_limited == "no"))) for n in (12, 100)
    )
    run(small)
    return lambda: run(mdp)


def highs() -> Timed:
    from scipy.optimize import linprog

    flat = mdpbuild.build(models.limited_queues()).flatten()
    second = mdpbuild.build(models.limited_queues(price=1)).flatten().cost - flat.cost
    pairs, states = flat.matrix.shape
    leaves = sparse.csr_array((np.ones(pairs), (np.arange(pairs), flat.pair_state)))
    flows, start = (leaves - 0.999 * flat.matrix).T, np.eye(1, states)[0]
    return lambda: linprog(flat.cost, [second], [_SECOND_QUEUE], flows, start).fun


def indices() -> Timed:
    def arm(states: int) -> mdpbuild.MDP:
        return replace(mdpbuild.from_toolbox(*models.sparse_arm(states)), discount=_ARM_DISCOUNT)

    def run(mdp: mdpbuild.MDP) -> float | None:
        return mdpbuild.whittle_indices(mdp, 1, horizon=float("inf")).index(0)

    run(arm(50))
    mdp = arm(5000)
    return lambda: run(mdp)


def markovianbandit() -> Timed:
    from markovianbandit import restless_bandit_from_P0P1_R0R1

    def arm(states: int) -> Any:
        matrices, rewards = models.sparse_arm(states)
        return restless_bandit_from_P0P1_R0R1(*(each.toarray() for each in matrices), *rewards.T)

    arm(50).whittle_indices(discount=_ARM_DISCOUNT)  # Compiling is not counted.
    large = arm(5000)
    return lambda: large.whittle_indices(discount=_ARM_DISCOUNT)[0]


def seats(task: str) -> Timed:
    make = runpy.run_path(f"{EXAMPLES}/seats.py")["make"]
    mdpbuild.solve(mdpbuild.build(make()))
    if task == "build":
        return lambda: mdpbuild.build(make(500, 900)) and None
    mdp = mdpbuild.build(make(500, 900))
    return lambda: mdpbuild.solve(mdp).value()


def dual_sourcing(task: str) -> Timed:
    """Both tasks build the model, and give its own figure and not that of a truncation."""
    problem = mdpbuild.Problem(models.dual_sourcing, within={"x": (-6, 14)})
    mdpbuild.evaluate(problem, models.capped_dual_index)  # Importing is not counted.
    if task == "solve":
        return lambda: mdpbuild.solve(problem).average()
    tune = {"fast_level": "2:6", "slow_level": "6:12", "cap": "1:4"}
    return lambda: mdpbuild.evaluate(problem, models.capped_dual_index, tune=tune).average


def write_table(rows: str) -> Timed:
    return lambda: (
        mdpbuild.export(models.random_model(int(rows) // 20, 4, 5), f"{rows}.csv") and None
    )


def load_table(rows: str) -> Timed:
    mdpbuild.load(*mdpbuild.export(models.random_model(10, 2, 2), "small.csv"))
    return lambda: mdpbuild.load(f"{rows}.csv") and None


def bare_table(rows: str) -> Timed:
    def run() -> None:
        with open(f"{rows}.csv", newline="") as stream:
            next(reader := csv.reader(stream))
            for state, action, after, chance, amount in reader:
                int(state), int(action), int(after), float(chance), float(amount)

    return run


if __name__ == "__main__":
    main(globals())
