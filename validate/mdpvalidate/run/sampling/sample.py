"""The sampled check, step by step."""

import random
from collections.abc import Iterator, Sequence

from mdpbuild._support.text import plural
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import Label
from mdpbuild.matrices.states import States
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.questions import AllStates
from mdpvalidate.run.findings import Checks, Doubt, Examined, Extent, Finding, Note
from mdpvalidate.run.sampling.actions import judge_actions_alone
from mdpvalidate.run.sampling.asking import Asker
from mdpvalidate.run.sampling.budget import TimeBudget
from mdpvalidate.run.sampling.confirming import Confirmation
from mdpvalidate.run.sampling.equation import EquationTest
from mdpvalidate.run.sampling.selection import Selection
from mdpvalidate.run.sampling.shrinking import shrink
from mdpvalidate.run.setup import Setup

_CHECKS = Checks(
    {
        "equation": ("states", "the candidate gave no values"),
        "decisions": ("decisions", "the candidate gave no actions, or no values to judge them by"),
    }
)
_ONLY_EVIDENCE = "One state that breaks the equation proves a fault, but a pass is only evidence."
_MOST_VARIABLES_SHOWN = 20


def check_samples(
    setup: Setup,
    candidate: Candidate,
    cases: Sequence[AllStates],
    count: int,
    seed: int,
    seconds: float,
) -> Iterator[Finding]:
    """Judge about `count` states of each case. The candidate has so many `seconds` in all."""
    yield _CHECKS
    tests = []
    limits: list[Extent] = []
    for case in cases:
        if case.problem.grow or case.problem.as_cut:
            raise InputError("--sample does not truncate the model, so omit --grow and --as-cut")
        candidate.require(case.problem)
        generator = random.Random(seed)
        budget = TimeBudget(candidate, seconds / len(cases))
        selection = Selection(setup.subject, case, count, generator, budget)
        test = EquationTest(selection, Asker(selection, budget, generator), setup.tolerance)
        yield from _judge_plan(test)
        if test.has_values:
            yield from _follow_up(test)
        else:
            limits += yield from judge_actions_alone(test)
        yield Examined(case.problem.parameters, len(test.judged))
        tests.append(test)
    yield Note(_ONLY_EVIDENCE)
    yield from _span([*tests[0].judged], tests[0].selection.variables)
    yield from _extent(tests)
    yield from limits


def _judge_plan(test: EquationTest) -> Iterator[Finding]:
    """Judge the planned states. Each horizon gets an equal part of the time that is then left."""
    plan = test.selection.plan
    for done, (horizon, states) in enumerate(plan.items()):
        seconds = max(test.asker.budget.left, 0) / (len(plan) - done)
        yield from test.judge(states, horizon, seconds)
        if not test.has_values:
            return


def _follow_up(test: EquationTest) -> Iterator[Finding]:
    """Make each counterexample smaller or, if there is none, look for reasons to doubt a pass."""
    selection = test.selection
    budget = test.asker.budget
    budget.renew_half()
    for check in list(test.failures):
        yield from shrink(test, check)

    doubts: list[str] = []
    if test.is_total and not test.failures:
        roots = list(test.judged) if selection.whole else selection.first_roots
        for states in test.endings.search(roots, selection.most_added_states):
            yield from test.judge_if_time(states)
        doubts += test.endings.doubts()
    longest = max((max(horizons) for horizons in test.judged.values()), default=0)
    if selection.states and longest < max(selection.plan):
        reached = f"beyond horizon {longest}" if longest else "at all"
        doubts.append(f"Time ran out, and nothing was judged {reached}. Raise --time-limit.")
    yield from map(Doubt, doubts)

    if test.steps and not (test.failures or test.is_doubted or doubts):
        budget.renew_half()
        yield from Confirmation(test).findings()


def _span(states: list[Label], variables: Sequence[str]) -> Iterator[Note]:
    sample = States.from_labels(states, variables)
    if not states or sample.vectors is None or len(sample.variables) > _MOST_VARIABLES_SHOWN:
        return
    columns = zip(sample.variables, sample.vectors.T, strict=True)
    ranges = " ".join(f"{name}={column.min()}:{column.max()}" for name, column in columns)
    yield Note(f"The sample spans {ranges}.")


def _extent(tests: Sequence[EquationTest]) -> Iterator[Extent]:
    judged = sum(len(test.judged) for test in tests)
    if all(test.has_judged_everything for test in tests):
        reach = "which are all that the model reaches"
    else:
        depth = max(test.depth for test in tests)
        reach = f"up to {plural(depth, 'time step')} from a start"
    yield Extent(f"this is evidence from {plural(judged, 'sampled state')}, {reach}")
    # Without values, what limits the sample is the reach of the recursion, and not the time.
    planned = sum(len(t.selection.states if t.has_values else t.judged) for t in tests)
    if judged < planned:
        yield Extent(f"{planned - judged:,} more were skipped for lack of time")
