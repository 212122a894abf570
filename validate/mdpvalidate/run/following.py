"""`--guarantee` and `--subject-to`: following a candidate's actions from the start."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError
from mdpbuild.policies.evaluation import Evaluator, may_be_the_box
from mdpbuild.policies.instance import Instance
from mdpbuild.policies.rounding import rounding_errors
from mdpbuild.policies.rules import Plan
from mdpbuild.policies.trial import RARE
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.stage import Stage
from mdpbuild.truncation.builds import Built
from mdpbuild.truncation.converging import AIM, converge
from mdpbuild.truncation.optimum import grown
from mdpbuild.truncation.readings import Readings, cancelling_floor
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
from mdpvalidate.reference.converged import DOUBTFUL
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
    problems: Sequence[Problem],
    candidate_at: Callable[[Problem], Candidate | None],
    share: float | None,
    seconds: float,
    kind: type[Instance] | None = None,
) -> None:
    """With a `share` the check is the guarantee, and else each problem's constraints.

    A family's own baselines can only be followed on its own `kind` of instance.
    """
    run.use_checks(_CONSTRAINED if share is None else _GUARANTEE)
    worst = -1.0, ""
    for problem in problems:
        if run.solver.exact:
            raise InputError("policies are followed in floats, so leave --reference exact out")
        problem = grown(problem) if problem.as_cut else problem
        evaluator = Evaluator(problem, None, run.solver.name, kind or Instance)
        instance = evaluator.on(evaluator.builds.whole or evaluator.builds.first())
        reference = Reference(problem, instance.mdp, run.solver)
        run.count_in(reference, len(reference.states))
        if evaluator.builds.whole:
            instance.optimum  # noqa: B018  If there is none, that is not the candidate's fault.
        if (candidate := candidate_at(problem)) is None:
            continue
        follower, start = Follower(candidate, seconds / len(problems)), np.array([instance.start])
        try:
            found, instance = _converged(
                run, follower, evaluator, 1e-7 if share is not None else run.tolerance.share / 10
            )
        except TooSlow:
            run.doubts.append(
                "The function did not answer for all states in time. Raise --time-limit."
            )
            continue
        except Unfit as error:
            cases = replace(CaseResults.failing(start, str(error)), causes=np.array([error.cause]))
            run.add(
                "guarantee" if share is not None else "policy", reference, instance.horizon, cases
            )
            continue
        reference = Reference(problem, instance.mdp, run.solver)
        run.notes += [_AVERAGES] * found.is_average
        if share is not None:
            cases = within_guarantee(found, instance.mdp.sign, share, np.array([instance.start]))
            run.add("guarantee", reference, instance.horizon, cases)
            worst = max(worst, (float(np.max(np.asarray(cases.errors))), str(problem.parameters)))
            continue
        plan = follower.plans[instance]
        if plan.rounding:
            run.notes.append(f"Its probabilities may be rounded, by up to {plan.rounding:.0e}.")
            found = _without_rounding(found, instance, plan)
        if follower.has_policy:
            unit = reference.stage_unit
            for name, cases in under_constraints(found, instance, run.tolerance, unit):
                run.add(name, reference, instance.horizon, cases)
        _judge_at_the_start(run, follower.at_start, found, instance, reference)
    if worst[0] >= 0:
        run.notes.append(
            f"At worst it is {percent(worst[0])} from the "
            f"optimum{', at ' * bool(worst[1])}{worst[1]}."
        )


def _without_rounding(found: Earnings, instance: Instance, plan: Plan) -> Earnings:
    """A figure counts as its optimum or bound, if rounded probabilities explain the difference."""

    def figures(nudged: Plan) -> list[float]:
        own = Earnings.of(instance, nudged)
        return [own.earned, *own.counts]

    own = np.array([found.earned, *found.counts])
    targets = np.array([found.best, *(each.bound for each in instance.constraints)])
    is_explained = np.abs(own - targets) <= rounding_errors(plan, figures)
    earned, *counts = np.where(is_explained, targets, own).tolist()
    return found._replace(earned=earned, counts=counts)


def _judge_at_the_start(
    run: Run, given: Answers | None, found: Earnings, instance: Instance, reference: Reference
) -> None:
    given = given and (given.averages() if found.is_average else given)
    if given and given.value is not None:
        name = "average" if found.is_average else "values"
        run.include(name, "starts")
        allowance = figure_allowance(found, instance, run.tolerance, reference.stage_unit)
        cases = compare_values(given, np.array([instance.start]), np.array([found.best]), allowance)
        run.add(name, reference, instance.horizon, cases)


def _converged(
    run: Run, follower: Follower, evaluator: Evaluator, aim: float
) -> tuple[Earnings, Instance]:
    """Follow the candidate, on wider and wider boxes if need be, until its figures converge."""
    builds = evaluator.builds
    aim = max(aim, AIM)

    @cache
    def earnings(built: Built) -> Earnings:
        instance = evaluator.on(built)
        instance.optimum  # noqa: B018  The candidate need not be asked if there is none.
        return Earnings.of(instance, follower.plan(instance))

    def followed(instance: Instance) -> list[Stage]:
        if instance.horizon < math.inf:
            return []
        plans = [instance.optimal_plan, follower.plans[instance]]
        return [instance.followed_for_ever(plan) for plan in plans]

    def measure(built: Built) -> Readings:
        own = earnings(built)
        floors = [cancelling_floor(built.mdp)] * 2 + [RARE] * len(own.counts)
        values = np.array([own.best, own.earned, *own.counts])
        return Readings(values, np.array(floors), partial(followed, evaluator.on(built)))

    found = converge(builds, measure, "earnings", aim, enough=aim, may_pass=may_be_the_box)
    if builds.whole and builds.problem.within:
        run.notes.append(f"The model was judged as it is truncated to {builds.problem.within}.")
    if found.change > aim and isinstance(found.obstacle, Unfit | TooSlow):
        if isinstance(found.obstacle, TooSlow) or found.obstacle.cause == WRONG:
            raise found.obstacle
        raise InputError(
            f"beyond {found.wide.box}, {found.obstacle}. Use --as-cut for a solver that truncates "
            "the model in the same way."
        )
    if found.change <= DOUBTFUL:
        if not builds.whole:
            run.notes.append(f"Its actions were followed on the wider box {found.wide.box}.")
        doubt = 0 if found.change <= aim else found.change
        return earnings(found.wide)._replace(doubt=doubt), evaluator.on(found.wide)
    narrow = earnings(found.narrow)
    wide = earnings(found.wide)
    if found.narrow is found.wide or not math.isclose(narrow.best, wide.best, rel_tol=aim):
        found.require(f"{builds.problem.family.name}: the answer")
    # The optimum has converged and the candidate's figure has not. It is judged by the better of
    # its two figures, and cannot pass.
    run.notes.append(f"Its own figure keeps changing as the box grows, up to {found.wide.box}.")
    run.doubts.append("What its policy earns does not converge as the box grows.")
    is_worse = found.wide.mdp.sign * (wide.earned - narrow.earned) > 0
    better = found.narrow if is_worse else found.wide
    return earnings(better), evaluator.on(better)
