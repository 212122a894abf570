"""What several policies earn on one problem."""

from collections.abc import Iterable
from typing import Any

from mdpbuild._support.numerals import to_integer
from mdpbuild.errors import warn
from mdpbuild.jobs.job import Job
from mdpbuild.policies.naming import to_policy
from mdpbuild.policies.problem import Problem
from mdpbuild.policies.results import Evaluation
from mdpbuild.policies.trial import Trial


def evaluate_each(
    problem: Problem,
    policies: Iterable[Any],
    runs: Any = None,
    seed: object = 0,
    is_kept: bool = False,
) -> list[Evaluation]:
    """Evaluate several policies, which then share the MDP and its optimum.

    A result that `is_kept` lets go of what can be built again.
    """
    chosen = [to_policy(each, type(problem)) for each in policies]
    seed = to_integer(seed, "the seed", 0)
    if runs is not None:
        runs = to_integer(runs, "the number of runs to simulate", 2)
        problem.require_simulable(runs)
    results, problem = [], problem.grown()
    for policy in chosen:
        trial = Trial(problem, policy).settled()
        results.append(trial.evaluation(runs, seed))
        if is_kept:
            trial.lighten()
        for doubt in trial.doubts:
            warn(f"policy {policy.name}: {doubt}")
    return results


def optimal_trial(job: Job, state: object, solver: str = "native") -> tuple[Trial, Evaluation]:
    """The optimal policy of a job under constraints, with a warning if a cut has changed it."""
    problem = Problem(job, state)
    problem.solver = solver
    if not (problem := problem.grown()).grows:
        problem.optimum  # noqa: B018  If there is none, that is no policy's fault.
    trial = Trial(problem, to_policy("optimal", Problem)).settled()
    evaluation = trial.evaluation()
    for doubt in trial.doubts:
        warn(doubt)
    return trial, evaluation
