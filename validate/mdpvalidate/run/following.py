"""`--guarantee` and `--subject-to`: following a candidate's actions from the start."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError, LimitError
from mdpbuild.jobs.job import Job
from mdpbuild.policies.problem import Problem
from mdpbuild.policies.rounding import rounding_errors
from mdpbuild.policies.rules import Plan
from mdpbuild.truncation.boundary import value_after_boundary
from mdpbuild.truncation.boxes import InBox
from mdpbuild.truncation.settling import Readings, settle
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.checks.earnings import (
    Earnings,
    figure_allowance,
    percent,
    under_constraints,
    within_guarantee,
)
from mdpvalidate.checks.values import compare_values
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import Reference
from mdpvalidate.results import WRONG, CaseResults
from mdpvalidate.run.plans import Follower, TooSlow, Unfit
from mdpvalidate.run.runner import Run

_GUARANTEE = {"guarantee": ("starts", "no policy was followed")}
_CONSTRAINED = {
    "feasible": ("constraints", "no policy was followed"),
    "policy": ("starts", "no policy was followed"),
}
_AVERAGES = "Long-run averages were compared, so what is paid only for a while does not count."


def to_share(given: object) -> float:
    text = str(given).strip()
    share = float(to_fraction(text.removesuffix("%").strip(), "the guarantee")) / (
        100 if "%" in text else 1
    )
    if share < 0 or (share > 1 and "%" not in text):
        raise InputError(
            f"the guarantee is a share of the optimum, as in 2% or 0.02, and not {text:.40}"
        )
    return share


def follow_each(
    run: Run,
    jobs: Sequence[Job],
    candidate_at: Callable[[Job], Candidate | None],
    share: float | None,
    seconds: float,
    kind: type[Problem] | None = None,
) -> None:
    """With a `share` the check is the guarantee, and else each job's constraints.

    A family's own baselines can only be followed on its own `kind` of problem.
    """
    run.use_checks(_CONSTRAINED if share is None else _GUARANTEE)
    worst = -1.0, ""
    for job in jobs:
        problem = (kind or Problem)(job)
        problem.solver = run.solver.name
        if run.solver.exact:
            raise InputError("policies are followed in floats, so leave --reference exact out")
        reference = Reference(job, (problem := problem.grown()).mdp, run.solver)
        run.count_in(reference, len(reference.states))
        problem.optimum  # noqa: B018  If there is none, that is not the candidate's fault.
        if (candidate := candidate_at(job)) is None:
            continue
        follower, start = Follower(candidate, seconds / len(jobs)), np.array([problem.start])
        try:
            found, problem = _settled(
                run, follower, problem, 1e-7 if share is not None else run.tolerance.share / 10
            )
        except TooSlow:
            run.doubts.append(
                "The function did not answer for all states in time. Raise --time-limit."
            )
            continue
        except Unfit as error:
            cases = replace(CaseResults.failing(start, str(error)), causes=np.array([error.cause]))
            run.add(
                "guarantee" if share is not None else "policy", reference, problem.horizon, cases
            )
            continue
        reference = Reference(job, problem.mdp, run.solver)
        run.notes += [_AVERAGES] * found.is_average
        if share is not None:
            cases = within_guarantee(found, problem.mdp.sign, share, np.array([problem.start]))
            run.add("guarantee", reference, problem.horizon, cases)
            worst = max(worst, (float(np.max(np.asarray(cases.errors))), str(job.parameters)))
            continue
        plan = follower.plans[problem]
        if plan.rounding:
            run.notes.append(f"Its probabilities may be rounded, by up to {plan.rounding:.0e}.")
            found = _without_rounding(found, problem, plan)
        if follower.has_policy:
            unit = reference.stage_unit
            for name, cases in under_constraints(found, problem, run.tolerance, unit):
                run.add(name, reference, problem.horizon, cases)
        _judge_at_the_start(run, follower.at_start, found, problem, reference)
    if worst[0] >= 0:
        run.notes.append(
            f"At worst it is {percent(worst[0])} from the "
            f"optimum{', at ' * bool(worst[1])}{worst[1]}."
        )


def _without_rounding(found: Earnings, problem: Problem, plan: Plan) -> Earnings:
    """A figure counts as its optimum or bound, if rounded probabilities explain the difference."""

    def figures(nudged: Plan) -> list[float]:
        own = Earnings.of(problem, nudged)
        return [own.earned, *own.counts]

    own = np.array([found.earned, *found.counts])
    targets = np.array([found.best, *(each.bound for each in problem.constraints)])
    is_explained = np.abs(own - targets) <= rounding_errors(plan, figures)
    earned, *counts = np.where(is_explained, targets, own).tolist()
    return found._replace(earned=earned, counts=counts)


def _judge_at_the_start(
    run: Run, given: Answers | None, found: Earnings, problem: Problem, reference: Reference
) -> None:
    given = given and (given.averages() if found.is_average else given)
    if given and given.value is not None:
        name = "average" if found.is_average else "values"
        run.include(name, "starts")
        allowance = figure_allowance(found, problem, run.tolerance, reference.stage_unit)
        cases = compare_values(given, np.array([problem.start]), np.array([found.best]), allowance)
        run.add(name, reference, problem.horizon, cases)


def _settled(
    run: Run, follower: Follower, first: Problem, target: float
) -> tuple[Earnings, Problem]:
    """Under a box, the candidate is followed in wider ones until all its figures stay put."""
    job, found = first.job, dict[Job, tuple[Earnings, Problem]]()

    def measure(box: InBox) -> Readings:
        problem = first if box.job is job else first.in_box(box.job, box.mdp)
        try:
            problem.optimum  # noqa: B018
        except LimitError:
            return Readings(np.full(2 + len(problem.constraints), np.nan), np.ones(1))
        own = Earnings.of(problem, follower.plan(problem))
        found[box.job] = own, problem
        figures = np.array([own.best, own.earned, *own.counts])
        edges = np.zeros(len(figures))
        if problem.horizon == math.inf and box.job.within and not problem.constraints:
            stages = problem.solved, problem.followed_for_ever(follower.plans[problem])
            edges[:2] = [
                value_after_boundary(each, box.job.within)[problem.start] for each in stages
            ]
        return Readings(figures, np.abs(figures) + 1e-12, edges)

    if not job.within or job.as_cut:
        run.notes += [f"The model was judged as it is cut to {job.within}."] * bool(job.within)
        return Earnings.of(first, follower.plan(first)), first
    result = settle(InBox(job, first.mdp), measure, max(target, 1e-10), may_end_at_horizon=True)
    if isinstance(result.obstacle, Unfit | TooSlow) and not result.is_settled:
        if isinstance(result.obstacle, TooSlow) or result.obstacle.cause == WRONG:
            raise result.obstacle
        raise InputError(
            f"beyond {result.wide.box}, {result.obstacle}. Use --as-cut for a solver that makes "
            "the same cut."
        )
    own, problem = found.get(result.wide.job) or found[job]
    if not (result.is_settled or result.is_doubtful):
        if not (result.was_widened and result.after.shares(result.before)[0][0] <= target):
            raise LimitError(f"{job.family.name}: the answer {result.why_unsettled()}")
        run.notes.append(
            f"Its own figure keeps changing as the box grows, up to {result.wide.box}."
        )
        is_worse = problem.mdp.sign * (result.after.values[1] - result.before.values[1]) > 0
        # It is judged by the better of the two, and cannot pass.
        run.doubts.append("What its policy earns does not settle as the box grows.")
        return found[(result.narrow if is_worse else result.wide).job]
    run.notes.append(f"Its actions were followed on {result.wide}.")
    return own._replace(doubt=0 if result.is_settled else result.change), problem
