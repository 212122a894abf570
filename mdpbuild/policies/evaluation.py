"""What several policies earn on one instance, for the model as it was written."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_integer
from mdpbuild.errors import InputError, LimitError, unwarned
from mdpbuild.limits import current_limits, use_limits
from mdpbuild.matrices.labels import Label
from mdpbuild.policies.instance import Instance, instance_of
from mdpbuild.policies.keywords import with_values_to_try
from mdpbuild.policies.naming import Policy, to_policies, to_policy
from mdpbuild.policies.reaching import Reaching
from mdpbuild.policies.results import Evaluation, Facts, Reach
from mdpbuild.policies.trial import Trial
from mdpbuild.policies.tuning import Tuned, best_combination
from mdpbuild.pricing.constraints import Infeasible
from mdpbuild.problems.grid import Varied
from mdpbuild.problems.problem import Problem
from mdpbuild.truncation.as_cut import one_wider_box
from mdpbuild.truncation.builds import Builds, Built
from mdpbuild.truncation.converging import CONVERGED, Convergence, converge
from mdpbuild.truncation.facts import converged_facts, truncation_of
from mdpbuild.truncation.readings import Readings, rounded, rounded_beside


class Evaluator:
    """Evaluates policies from one state of one instance. They share its MDPs and its optimum.

    If the model must be truncated, each policy gets a box on which its own figures converge, since
    a poor policy may stray much further than the optimal one.
    """

    def __init__(
        self,
        problem: Problem,
        state: object = None,
        solver: str = "native",
        kind: Callable[[Problem, object], Instance] = instance_of,
    ) -> None:
        self.instance = kind(problem, state)
        self.instance.solver = solver
        self.builds = Builds(problem, self.instance.starts)
        self._instances: dict[Built, Instance] = {}
        self._limits = asdict(current_limits())

    @property
    def usual_policies(self) -> Sequence[str]:
        """Those to compare if none is named. In a model without a bound, chance may be unstable."""
        is_finite = self.builds.whole and not self.builds.problem.within
        return self.instance.usual_policies if is_finite else ["optimal"]

    def on(self, built: Built) -> Instance:
        """The instance on one of its MDPs."""
        if built not in self._instances:
            instance = self._instances[built] = self.instance.in_box(built.problem, built.mdp)
            if not self.builds.whole:
                instance.in_first_box = lambda: self.on(self.builds.as_given())
        return self._instances[built]

    def converged(self, policy: Policy) -> tuple[Convergence, dict[Built, Trial]]:
        """The boxes on which a policy's figures converge, and its trial on each."""
        found, trials = self._widened(policy)
        return found.require(f"policy {policy.name}: its result"), trials

    def _widened(
        self, policy: Policy, with_counters: bool = True
    ) -> tuple[Convergence, dict[Built, Trial]]:
        if self.builds.whole:  # If the model cannot be built, that is not the policy's fault.
            self.on(self.builds.whole).start  # noqa: B018
        trials = _Trials(self, policy)
        question = ("policy", policy.name)

        def measure(built: Built) -> Readings:
            return trials[built].readings(with_counters)

        found = converge(self.builds, measure, question, may_pass=may_be_due_to_truncation)
        return found, trials

    def tuned(self, policy: Policy) -> Tuned:
        """The best of the values that the policy is to try. Counts matter only to constraints."""
        has_constraints = bool(self.builds.problem.subject_to)
        return best_combination(policy, partial(self._widened, with_counters=has_constraints))

    @cached_property
    def optimal(self) -> tuple[Convergence, dict[Built, Trial]]:
        with use_limits(**self._limits):  # A gap may be read after the call that set them.
            return self.converged(to_policy("optimal", Instance))

    def evaluation(
        self, policy: Policy, runs: int | None = None, seed: int = 0, reach: str | None = None
    ) -> Evaluation:
        asked: dict[str, Any] = {}
        if policy.to_try:
            policy, asked["tuned"], asked["tuning"] = self.tuned(policy)
        found, trials = self.optimal if policy.is_optimal else self.converged(policy)
        if reach is not None:
            asked["reach"] = self._reach(policy, trials, reach)
        trial = trials[found.wide]
        problem = self.builds.problem
        figures = trial.figures(runs, seed)
        truncation: dict[str, Any] = {}
        if not self.builds.whole:
            trial.optimum = partial(self._optimum_beside, found)
            trial.long_run_shares = partial(self._converged_shares, policy)
            figures |= _converged_figures(trial, trials[found.narrow], found.digits)
            truncation = converged_facts(self.builds, found)
            if problem.as_cut:
                truncation["wider"] = trial.expected.figure
        elif problem.within:
            truncation = {"within": problem.within.to_dict(), "wider": self._one_wider_box(policy)}
        result = Evaluation(
            policy=policy.name,
            within=truncation.get("within"),
            wider=truncation.get("wider"),
            **figures,
            **asked,
        )
        facts = Facts.of(
            problem, trial.instance.mdp, trial.instance.state, truncation_of(found.wide)
        )
        return result._with(facts._replace(truncation=truncation), trial)

    def _reach(self, policy: Policy, trials: Mapping[Built, Trial], label: str) -> Reach:
        """It gets a box of its own, since a discount may hide a way that takes long."""
        reaching = cache(lambda built: Reaching(trials[built], label))
        found = converge(
            self.builds,
            lambda built: reaching(built).readings(built),
            ("reach", policy.name, label),
            may_pass=may_be_due_to_truncation,
        )
        found.require(f"policy {policy.name}: its probability or time of reaching {label}")
        reach = reaching(found.wide).reach
        probability = rounded(reach.probability, found.digits) or 0.0
        return Reach(label, probability, rounded(reach.time, found.digits))

    def _optimum_beside(self, own: Convergence) -> tuple[Instance, float]:
        """The instance on the optimum's own box, and how far the two figures may be off."""
        found, trials = self.optimal
        return trials[found.wide].instance, own.doubt + found.doubt

    def _one_wider_box(self, policy: Policy) -> float | None:
        """The policy's figure on one wider box, if it has one there."""
        try:
            with unwarned():
                wider, _ = one_wider_box(self.builds)
                return Trial(self.on(wider), policy).expected.figure if wider else None
        except InputError:
            return None

    def _converged_shares(self, policy: Policy) -> dict[Label, float]:
        """The long-run shares of the states in the user's box, or of all that have converged."""
        problem = self.builds.problem
        if problem.require_horizon() < math.inf:
            raise InputError(
                "the long run of a model without a bound needs --horizon inf. For that of the "
                "truncated model, use --within with --as-cut."
            )
        builds = Builds(problem, self.instance.starts, reports_box=True)
        shares: dict[Built, dict[Label, float]] = {}

        def measure(built: Built) -> Readings:
            shares[built] = Trial(self.on(built), policy).stationary()
            return Readings(np.array([*shares[built].values()])[built.asked])

        found = converge(builds, measure, ("shares", policy.name)).require("a long-run share")
        if found.wide not in shares:
            measure(found.wide)
        wide = shares[found.wide]
        narrow = shares[found.narrow]
        if problem.within:
            kept = list(found.wide.mdp.states.take(found.wide.asked))
        else:
            kept = [s for s in narrow if math.isclose(narrow[s], wide.get(s, 0), rel_tol=CONVERGED)]
        return {s: rounded_beside(wide.get(s, 0), narrow[s], found.digits) or 0.0 for s in kept}


class _Trials(dict[Built, Trial]):
    """One policy's trial on each MDP, made when it is first asked for."""

    def __init__(self, evaluator: Evaluator, policy: Policy) -> None:
        self._evaluator = evaluator
        self._policy = policy

    def __missing__(self, built: Built) -> Trial:
        self[built] = Trial(self._evaluator.on(built), self._policy)
        return self[built]


def may_be_due_to_truncation(error: InputError) -> bool:
    """A narrow box can make a constraint impossible to meet, and a figure impossible to certify."""
    return isinstance(error, LimitError | Infeasible)


def _converged_figures(wide: Trial, narrow: Trial, digits: int | None) -> dict[str, Any]:
    """The wide trial's figures, with no more digits than have converged."""
    counts = wide.counters.items()
    return {
        "value": rounded(wide.expected.total, digits),
        "average": rounded(wide.expected.average, digits),
        "counters": {k: rounded_beside(count, narrow.counters[k], digits) for k, count in counts},
    }


def evaluate_each(
    problem: Problem,
    state: object,
    policies: Iterable[Any] | None,
    runs: Any = None,
    seed: object = 0,
    tune: Varied | None = None,
    reach: str | None = None,
) -> list[Evaluation]:
    """Evaluate some policies or, with None, the usual ones."""
    if reach is not None and not isinstance(reach, str):
        raise InputError(f"reach is the name of a label, not {reach!r:.60}")
    evaluator = Evaluator(problem, state)
    kind = type(evaluator.instance)
    chosen = to_policies(policies or (), kind)
    seed = to_integer(seed, "the seed", 0)
    if runs is not None:
        runs = to_integer(runs, "the number of runs to simulate", 2)
        evaluator.instance.require_simulable(runs)
    chosen = chosen or [to_policy(each, kind) for each in evaluator.usual_policies]
    chosen = with_values_to_try(chosen, tune)
    return [evaluator.evaluation(policy, runs, seed, reach) for policy in chosen]
