"""Simulating policies on a model that is never built, one run and one state at a time."""

import math
import random
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon, to_integer
from mdpbuild._support.progress import track
from mdpbuild.answers.actions import NO_ACTION, ActionIndex
from mdpbuild.builder.functions import like_start
from mdpbuild.errors import InputError, describe
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import ROW_TOLERANCE
from mdpbuild.matrices.labels import Label, label_text, to_action, to_label
from mdpbuild.mdp.goals import Labelled
from mdpbuild.model import AMOUNT, CONTINUOUS, Model, Rates
from mdpbuild.policies.naming import Policy, to_policy
from mdpbuild.policies.problem import Problem
from mdpbuild.policies.results import Evaluation
from mdpbuild.policies.simulation import NEGLIGIBLE, RUN_IN_FULL, estimate, run_length
from mdpbuild.stepping import Stepper, ask, drawn

_REMEMBERED = 20_000
_LATE, _FADED = 100, 1e-3
"""Once the discount is within `_LATE` times of negligible, a run may add `_FADED` of its
amounts.
"""


def simulate_each(
    job: Job, state: object, policies: Iterable[Any], runs: Any, seed: object
) -> list[Evaluation]:
    """Estimates alone. Every policy meets the same random numbers in each run and stage."""
    if runs is None:
        raise InputError("--no-build only simulates, so give --simulate RUNS too")
    if job.within or job.grow or job.subject_to:
        raise InputError("--no-build goes with none of --within, --grow and --subject-to")
    if not isinstance(job.model, Model):
        raise InputError(f"--no-build calls a model's functions, and {job.family.name} is matrices")
    runs, seed = (
        to_integer(runs, "the number of runs to simulate", 2),
        to_integer(seed, "the seed", 0),
    )
    chosen = [to_policy(each, job.family.own_problem or Problem) for each in policies]
    if unfit := [policy.name for policy in chosen if policy.choose is None]:
        raise InputError(
            f"policy {unfit[0]} needs the built model. With --no-build, give a function, a "
            "mapping, always:ACTION or random."
        )
    runner, results = _Runs(job, job.model, start_of(job, state), runs, seed), list[Evaluation]()
    played = [runner.play(policy).T for policy in chosen]
    for policy, (amounts, *counts) in zip(chosen, played, strict=True):
        apart = vars(estimate(amounts - played[0][0], {}, seed))
        found = estimate(amounts, dict(zip(runner.counters, counts, strict=True)), seed)
        found = replace(found, difference={key: apart[key] for key in ("mean", "low", "high")})
        unknown = dict.fromkeys(runner.counters)
        results.append(
            Evaluation(
                policy=policy.name,
                value=None,
                average=None,
                gap=None,
                counters=unknown,
                simulation=found,
            )
        )
    return results


def start_of(job: Job, state: object) -> Label:
    start = to_label(job.start)
    return start if state is None else like_start(job.state(state), start)


class _Runs:
    """So many `runs` from one `start`."""

    def __init__(self, job: Job, model: Model, start: Label, runs: int, seed: int) -> None:
        self._job, self._start, self._runs, self._seed = job, start, runs, seed
        goal, avoided = (
            Labelled(model, each, partial(ask, model)) for each in (job.goal, job.avoid)
        )
        self._stepper = Stepper(model, goal, job.probability, avoided, remembered=_REMEMBERED)
        self._moves = lru_cache(_REMEMBERED)(self._moves_of)
        self._actions = lru_cache(_REMEMBERED)(self._stepper.actions)
        self.counters = (
            [] if job.probability else [name for name in model.weights if name != AMOUNT]
        )
        self._horizon, discount = job.horizon_from(start), float(self._stepper.model.discount)
        if isinstance(rates := self._stepper.model.decision, Rates):
            if self._horizon < math.inf or discount != 1:
                raise InputError(CONTINUOUS)
            discount = 0.5 if rates.discount_rate and not job.probability else 1
        run_length(self._horizon, discount, runs)

    def _moves_of(self, state: Label, place: int) -> Any:
        return self._stepper.moves(state, self._actions(state)[place])

    def play(self, policy: Policy) -> Array:
        """A row for each run, with its amount and its counts."""
        rows = []
        with track("Simulating", self._runs) as advance:
            for run in range(self._runs):
                luck, lots = (random.Random(f"{self._seed} {run} {use}").random for use in "ab")
                rows.append(self._run(policy, luck, lots))
                advance(1)
        if not np.isfinite(rows).all():
            raise InputError(f"policy {policy.name}: a run's amount is not finite")
        return np.array(rows)

    def _run(
        self, policy: Policy, luck: Callable[[], float], lots: Callable[[], float]
    ) -> list[float]:
        stepper, state, left, weight = self._stepper, self._start, self._horizon, 1.0
        totals = [0.0] * (1 + len(self.counters))
        least, size, late = NEGLIGIBLE * (left > RUN_IN_FULL), 0.0, 0.0
        try:
            while left and weight > least and not stepper.is_end(state):
                moves, discount = self._moves(state, self._choice(policy, state, left, lots()))
                taken = [drawn(moves, luck())]
                for event in stepper.events:
                    taken.append(drawn(event(taken[-1].state), luck()))
                for move in taken:
                    totals[0] += weight * move.amount
                    size += (part := abs(weight * move.amount))
                    late += part * (weight < _LATE * least)
                    for at, name in enumerate(self.counters, 1):
                        totals[at] += weight * move.counts.get(name, 0)
                state, left, weight = taken[-1].state, left - 1, weight * discount
            if left and late > _FADED * size and not stepper.is_end(state):
                raise InputError(
                    f"the discount is down to {weight:.0e}, and the amounts have grown too much to "
                    f"end the run. Give a horizon of up to {RUN_IN_FULL:,}."
                )
            if left < math.inf:
                totals[0] += (
                    weight * float(stepper.model.discount) ** left * stepper.terminal(state)
                )
        except (Exception, SystemExit) as error:
            cause = error if isinstance(error, InputError) else describe(error)
            raise InputError(f"policy {policy.name}: state {label_text(state)}: {cause}") from error
        return totals

    def _choice(self, policy: Policy, state: Label, horizon: Horizon, luck: float) -> int:
        """The place of the policy's action among those of the state."""
        assert policy.choose
        actions = self._actions(state)
        answer = policy.choose(self._job.parameters, state, horizon, actions)
        if isinstance(answer, Mapping):
            chances = np.array([*answer.values()], float)
            if not (abs(chances.sum() - 1) <= 100 * ROW_TOLERANCE and chances.min() >= 0):
                raise InputError(f"it gave probabilities that sum to {chances.sum():.12g}, not 1")
            answer = [*answer][
                min(np.searchsorted(chances.cumsum(), luck, "right"), np.flatnonzero(chances)[-1])
            ]
        if type(answer) in (int, str) and answer in actions:
            return actions.index(answer)
        if answer is None and len(actions) == 1:
            return 0
        if (place := ActionIndex([*map(to_action, actions)]).find(answer)) == NO_ACTION:
            raise InputError(f"it gave {answer!r:.60}, and the actions are {actions!r:.200}")
        return place
