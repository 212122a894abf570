"""`--guarantee` and `--subject-to`: following a candidate's actions from the start."""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError
from mdpbuild.policies.evaluation import Evaluator, may_be_due_to_truncation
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
    is_within_rounding_of_zero,
    percent,
    under_constraints,
    within_guarantee,
)
from mdpvalidate.checks.values import compare_values
from mdpvalidate.reference.built import Reference
from mdpvalidate.reference.converged import DOUBTFUL
from mdpvalidate.results import WRONG, CaseResults
from mdpvalidate.run.choosing import CandidateAt
from mdpvalidate.run.findings import Cases, Checks, Doubt, Examined, Finding, Loss, Note, Skipped
from mdpvalidate.run.heuristics import PlainPolicy
from mdpvalidate.run.plans import Follower, NotAPolicy, TooSlow
from mdpvalidate.run.setup import Setup
from mdpvalidate.run.tuning import tuned_candidate
from mdpvalidate.tolerance import Tolerance

_GUARANTEE = Checks({"guarantee": ("starts", "no policy was followed")})
_CONSTRAINED = Checks(
    {
        "feasible": ("constraints", "no policy was followed"),
        "policy": ("starts", "no policy was followed"),
    }
)
_AIM_FOR_GUARANTEE = 1e-7
"""The relative change at which earnings have converged, far below any share that is promised."""
_ONLY_ROUNDING = (
    "The optimum and the policy's result are both within rounding of 0, so the loss cannot be "
    "given as a share."
)
_AVERAGES = "Long-run averages were compared, so costs in transient states do not count."


def to_share(given: object) -> float:
    """Read a guarantee, such as "2%" or 0.02."""
    text = str(given).strip()
    is_percent = "%" in text
    share = float(to_fraction(text.removesuffix("%").strip(), "the guarantee"))
    if is_percent:
        share /= 100
    # A bare 2 more likely means 2% than 200%.
    if share < 0 or (share > 1 and not is_percent):
        raise InputError(
            f"the guarantee is a share of the optimum, as in 2% or 0.02, and not {text:.40}"
        )
    return share


class _Followed(NamedTuple):
    """What a policy earns, and the instance of the model, whole or truncated, in which it does."""

    earnings: Earnings
    instance: Instance


def check_policy(
    setup: Setup,
    problems: Sequence[Problem],
    candidate_at: CandidateAt,
    guarantee: float | None,
    seconds: float,
    kind: type[Instance] | None = None,
) -> Iterator[Finding]:
    """Judge the policy by a `guarantee`, a share of the optimum, or else by the constraints.

    A family's own baselines can only be followed on its own `kind` of instance.
    """
    if setup.solver.exact:
        raise InputError("policies are followed in floats, so leave --reference exact out")
    if guarantee is None:
        yield _CONSTRAINED
        main_check = "policy"
        aim = setup.tolerance.share / 10
    else:
        yield _GUARANTEE
        main_check = "guarantee"
        aim = _AIM_FOR_GUARANTEE

    for problem in problems:
        if problem.as_cut:
            problem = grown(problem)
        starts = problem.separate_starts()
        evaluator = Evaluator(problem, starts[0], setup.solver.name, kind or Instance)
        first = evaluator.on(evaluator.builds.whole or evaluator.builds.first())
        reference = Reference(problem, first.mdp, setup.solver)
        yield Examined.of(reference, len(reference.states))
        if evaluator.builds.whole:
            _require_optimum(first)
        candidate = yield from candidate_at(problem)
        if candidate is None:
            continue

        for start in starts:
            if start != starts[0]:
                evaluator = Evaluator(problem, start, setup.solver.name, kind or Instance)
                first = evaluator.on(evaluator.builds.whole or evaluator.builds.first())
            judged: Candidate | None = candidate
            if isinstance(candidate, PlainPolicy) and candidate.policy.to_try:
                judged = yield from tuned_candidate(candidate, evaluator, first)
            if judged is None:
                continue
            follower = Follower(judged, seconds / len(problems) / len(starts))
            try:
                followed = yield from _follow_until_converged(follower, evaluator, aim)
            except TooSlow:
                yield Doubt(
                    "The function did not answer for all states in time. Raise --time-limit."
                )
                continue
            except NotAPolicy as error:
                failure = CaseResults.failing(np.array([first.start]), str(error), error.cause)
                yield _from_start(main_check, reference, first, failure)
                continue

            earnings, instance = followed
            reference = Reference(problem, instance.mdp, setup.solver)
            if earnings.is_average:
                yield Note(_AVERAGES)
            if guarantee is None:
                yield from _judge_constrained(followed, follower, reference, setup.tolerance)
                continue
            if is_within_rounding_of_zero(earnings, instance):
                yield Skipped("guarantee", "the optimum is 0")
                yield Doubt(_ONLY_ROUNDING)
                continue
            tuned = judged.tuned if isinstance(judged, PlainPolicy) else {}
            results = within_guarantee(
                earnings, instance.mdp.sign, guarantee, np.array([instance.start]), tuned
            )
            yield _from_start("guarantee", reference, instance, results)
            loss = float(np.max(np.asarray(results.errors)))
            if loss >= 0:
                place = f", at {problem.parameters}" if str(problem.parameters) else ""
                yield Loss(loss, f"At worst it is {percent(loss)} from the optimum{place}.")


def _from_start(
    check: str, reference: Reference, instance: Instance, results: CaseResults
) -> Cases:
    """Cases about the start. Under a start distribution, their figures belong to no one state."""
    if instance.state is not None:
        return Cases(check, reference, instance.horizon, results)

    def explain(case: int) -> tuple[object, object, str]:
        expected, got, note = results.explain(case)
        return expected, got, ", ".join(filter(None, ["from the start distribution", note]))

    return Cases(check, reference, instance.horizon, replace(results, states=None, explain=explain))


def _require_optimum(instance: Instance) -> object:
    """Solve before the candidate is asked. If there is no optimum, that is not its fault."""
    return instance.optimum


def _judge_constrained(
    followed: _Followed, follower: Follower, reference: Reference, tolerance: Tolerance
) -> Iterator[Finding]:
    """Judge the policy by the constraints and the optimum, and the figure that it gives for it."""
    earnings, instance = followed
    unit = reference.stage_unit
    plan = follower.plans[instance]
    if plan.rounding:
        yield Note(f"Its probabilities may be rounded, by up to {plan.rounding:.0e}.")
        earnings = _without_rounding(earnings, instance, plan)
    if follower.has_policy:
        for name, results in under_constraints(earnings, instance, tolerance, unit):
            yield _from_start(name, reference, instance, results)

    given = follower.at_start
    if given and earnings.is_average:
        given = given.averages()
    if given and given.value is not None:
        name = "average" if earnings.is_average else "values"
        allowance = figure_allowance(earnings, instance, tolerance, unit)
        start = np.array([instance.start])
        results = compare_values(given, start, np.array([earnings.best]), allowance)
        yield Checks({name: ("starts", "")})
        yield _from_start(name, reference, instance, results)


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


def _follow_until_converged(
    follower: Follower, evaluator: Evaluator, aim: float
) -> Generator[Finding, None, _Followed]:
    """Follow the candidate, on wider and wider boxes if need be, until its figures converge."""
    builds = evaluator.builds
    aim = max(aim, AIM)

    @cache
    def earnings(built: Built) -> Earnings:
        instance = evaluator.on(built)
        _require_optimum(instance)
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

    found = converge(
        builds, measure, "earnings", aim, enough=aim, may_pass=may_be_due_to_truncation
    )
    if builds.whole and builds.problem.within:
        yield Note(f"The model was judged as it is truncated to {builds.problem.within}.")
    if found.change > aim and isinstance(found.obstacle, NotAPolicy | TooSlow):
        # The candidate's answers stopped the widening. A wrong action fails it. If it only gave
        # none out there, it may solve a truncated model, which the user has to say.
        if isinstance(found.obstacle, TooSlow) or found.obstacle.cause == WRONG:
            raise found.obstacle
        raise InputError(
            f"beyond {found.wide.box}, {found.obstacle}. Use --as-cut for a solver that truncates "
            "the model in the same way."
        )
    if found.change <= DOUBTFUL:
        if not builds.whole:
            yield Note(f"Its actions were followed on the wider box {found.wide.box}.")
        doubt = 0 if found.change <= aim else found.change
        return _Followed(earnings(found.wide)._replace(doubt=doubt), evaluator.on(found.wide))
    narrow = earnings(found.narrow)
    wide = earnings(found.wide)
    if found.narrow is found.wide or not math.isclose(narrow.best, wide.best, rel_tol=aim):
        found.require(f"{builds.problem.family.name}: the answer")
    # The optimum has converged and the candidate's figure has not. It is judged by the better of
    # its two figures, and cannot pass.
    yield Note(f"Its own result keeps changing as the box grows, up to {found.wide.box}.")
    yield Doubt("What its policy earns does not converge as the box grows.")
    is_worse = found.wide.mdp.sign * (wide.earned - narrow.earned) > 0
    better = found.narrow if is_worse else found.wide
    return _Followed(earnings(better), evaluator.on(better))
