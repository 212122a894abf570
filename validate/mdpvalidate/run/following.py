"""`--guarantee` and `--subject-to`: following a candidate's actions from the start."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mdpbuild._support.numerals import Horizon, to_fraction
from mdpbuild.errors import InputError, LimitError
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Lottery, label_text
from mdpbuild.mdp import within_reach
from mdpbuild.policies.answers import spread
from mdpbuild.policies.lookups import require_answers
from mdpbuild.policies.problem import Problem
from mdpbuild.policies.rules import Plan, Recorder, Rule
from mdpbuild.truncation.boundary import value_after_boundary
from mdpbuild.truncation.boxes import InBox
from mdpbuild.truncation.settling import Readings, settle
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.table.candidate import Table
from mdpvalidate.checks.earnings import (
    Earnings,
    figure_allowance,
    percent,
    under_constraints,
    within_guarantee,
)
from mdpvalidate.checks.values import compare_values
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import Reference, horizons_of, positions_in
from mdpvalidate.results import MISSING, RAISED, WRONG, CaseResults
from mdpvalidate.run.runner import Run

_GUARANTEE = {"guarantee": ("starts", "no policy was followed")}
_CONSTRAINED = {
    "feasible": ("constraints", "no policy was followed"),
    "policy": ("starts", "no policy was followed"),
}
_AVERAGES = "Long-run averages were compared, so what is paid only for a while does not count."
_ASKED_TWICE = 200


class _Unfit(InputError):
    """The candidate's answers make no policy."""

    cause = WRONG


class _TooSlow(InputError):
    """The candidate has not answered for all states in time."""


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
) -> None:
    """With a `share` the check is the guarantee, and else each job's constraints."""
    run.use_checks(_CONSTRAINED if share is None else _GUARANTEE)
    worst = -1.0, ""
    for job in jobs:
        problem = Problem(job)
        problem.solver = run.solver.name
        if run.solver.exact:
            raise InputError("policies are followed in floats, so leave --reference exact out")
        reference = Reference(job, (problem := problem.grown()).mdp, run.solver)
        run.count_in(reference, len(reference.states))
        problem.optimum  # noqa: B018  If there is none, that is not the candidate's fault.
        if (candidate := candidate_at(job)) is None:
            continue
        follower, start = _Follower(candidate, seconds / len(jobs)), np.array([problem.start])
        try:
            found, problem = _settled(
                run, follower, problem, 1e-7 if share is not None else run.tolerance.share / 10
            )
        except _TooSlow:
            run.doubts.append(
                "The function did not answer for all states in time. Raise --time-limit."
            )
            continue
        except _Unfit as error:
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
        for name, cases in under_constraints(found, problem, run.tolerance, reference.stage_unit):
            run.add(name, reference, problem.horizon, cases)
        _judge_at_the_start(run, follower.at_start, found, problem, reference)
    if worst[0] >= 0:
        run.notes.append(
            f"At worst it is {percent(worst[0])} from the "
            f"optimum{', at ' * bool(worst[1])}{worst[1]}."
        )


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
    run: Run, follower: "_Follower", first: Problem, target: float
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
            stages = problem.solved, problem.followed_for_ever(follower.last)
            edges[:2] = [
                value_after_boundary(each, box.job.within)[problem.start] for each in stages
            ]
        return Readings(figures, np.abs(figures) + 1e-12, edges)

    if not job.within or job.as_cut:
        run.notes += [f"The model was judged as it is cut to {job.within}."] * bool(job.within)
        return Earnings.of(first, follower.plan(first)), first
    result = settle(InBox(job, first.mdp), measure, max(target, 1e-10), may_end_at_horizon=True)
    if isinstance(result.obstacle, _Unfit | _TooSlow) and not result.is_settled:
        if isinstance(result.obstacle, _TooSlow) or result.obstacle.cause == WRONG:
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


class _Follower:
    """Makes a plan of a candidate's answers. `at_start` is the last one for the start state."""

    def __init__(self, candidate: Candidate, seconds: float) -> None:
        self._candidate, self._seconds = candidate, seconds
        self.at_start: Answers | None = None

    def plan(self, problem: Problem) -> Plan:
        recorder, gaps, reasons = Recorder(problem.mdp), list[Array](), list[_Unfit]()
        self._deadline = self._candidate.seconds + self._seconds
        for stage, horizon in enumerate(horizons_of(problem.job), 1):
            rule, missing = self._rule(problem, horizon, reasons)
            recorder.add(stage, rule)
            gaps.append(missing)
        self.last = plan = recorder.plan(problem.horizon)
        try:
            if any(each.any() for each in gaps):
                require_answers(
                    problem, plan, lambda left: gaps[int(min(left, len(gaps))) - 1], len(gaps) == 1
                )
        except InputError as error:
            unfit = _Unfit("; ".join(map(str, [error, *reasons[:1]])))
            unfit.cause = reasons[0].cause if reasons else MISSING
            raise unfit from None
        return plan

    def _rule(
        self, problem: Problem, horizon: Horizon, reasons: list[_Unfit]
    ) -> tuple[Rule, Array]:
        """The rule at one horizon, and a mask of the states for which it has no action."""
        states, answers = problem.mdp.states, self._answers(problem, horizon)
        places = positions_in(states, answers.states)[answers.state]
        if horizon == problem.horizon and (places == problem.start).any():
            self.at_start = answers.take(np.flatnonzero(places == problem.start)[:1])
        if answers.spoiled is not None and answers.spoiled.any() and not reasons:
            reasons.append(_Unfit(answers.note_on(row := int(answers.spoiled.argmax()))))
            reasons[0].cause = (
                RAISED if answers.raised is not None and answers.raised[row] else MISSING
            )
        codes = np.full(len(answers), -1) if answers.action is None else answers.action
        places, codes = np.unique(np.c_[places, codes][(places >= 0) & (codes >= 0)], axis=0).T
        if len(twice := places[1:][np.diff(places) == 0]):
            raise _Unfit(f"it gives two answers for state {label_text(states[twice[0]])}")
        labels = [_as_mapping(each) for each in answers.labels]
        said = spread(places, [labels[each] for each in codes.tolist()])
        try:
            return problem.answers.rule(
                said._replace(slack=1e-6),
                lambda at: f"for state {label_text(states[said.states[at]])} it gives",
            )
        except InputError as error:
            raise _Unfit(str(error)) from None

    def _answers(self, problem: Problem, horizon: Horizon) -> Answers:
        candidate, job, mdp = self._candidate, problem.job, problem.mdp
        if isinstance(candidate, Table):
            return candidate.as_policy(job, horizon)
        is_asked = ~problem.answers.ends & within_reach(mdp, horizon)
        is_asked[problem.start] = True
        states = mdp.states.take(np.flatnonzero(is_asked))
        answers = candidate.answer_at(job, states, horizon, self._deadline - candidate.seconds)
        if not answers or len(answers) < len(states):
            raise _TooSlow
        if horizon == problem.horizon and candidate.takes_any_state:
            rows = np.arange(0, len(states), len(states) // _ASKED_TWICE + 1)
            again = candidate.answer_at(job, states.take(rows), horizon, self._seconds)
            for at in (
                range(len(again))
                if again and again.action is not None and answers.action is not None
                else ()
            ):
                if again and repr(again.label(at)) != repr(answers.label(rows[at])):
                    raise _Unfit(
                        f"for state {label_text(states[rows[at]])} it gave two different actions. "
                        "For a "
                        "random policy, return {action: probability}"
                    )
        return answers


def _as_mapping(label: object) -> object:
    if not isinstance(label, Lottery):
        return label
    chances: dict[object, float] = {}
    for action, chance in label:
        chances[action] = chances.get(action, 0) + chance
    return chances
