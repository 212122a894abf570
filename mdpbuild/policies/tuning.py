"""The best combination of values for a policy's keyword parameters, by evaluating each one."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mdpbuild._support.progress import track
from mdpbuild._support.text import plural
from mdpbuild.errors import InputError, LimitError, NotConverged
from mdpbuild.policies.gaps import SAME
from mdpbuild.policies.keywords import bound, is_number
from mdpbuild.policies.naming import Policy
from mdpbuild.policies.results import Tuning
from mdpbuild.policies.trial import Trial
from mdpbuild.problems.parameters import values_text
from mdpbuild.truncation.builds import Built
from mdpbuild.truncation.converging import CONVERGED, Convergence

Converge = Callable[[Policy], tuple[Convergence, Mapping[Built, Trial]]]
"""Widens the box for one policy, and gives its trial on each. The figures may not converge."""

_SETTLING = 0.01
"""A figure that changes by less is taken to converge slowly, and not to be unstable."""


class Tuned(NamedTuple):
    """The `policy` with its best `values` put in, and how they were found."""

    policy: Policy
    values: dict[str, Any]
    tuning: Tuning


class AllUnstable(NotConverged):
    """No combination has a figure that converges."""


@dataclass(frozen=True)
class _Score:
    """What one combination costs, for a reward too. Both figures may be off by the share `doubt`.

    The `average` decides first, since any difference in it outweighs a total in the long run.
    """

    values: dict[str, Any]
    average: float
    total: float
    doubt: float
    is_feasible: bool
    refusal: NotConverged | None = None
    """Why the figures are not known, if they were still converging at the limits."""


def best_combination(policy: Policy, converge: Converge) -> Tuned:
    """Among combinations that tie, the first is chosen: that with the smallest values."""
    keys = policy.to_try
    combinations = [
        dict(zip(keys, each, strict=True)) for each in itertools.product(*keys.values())
    ]
    scores = []
    with track("Tuning", len(combinations)) as report:
        for values in combinations:
            if score := _score(policy, values, converge):
                scores.append(score)
            report(1)
    if not scores:
        raise AllUnstable(
            f"policy {policy.name}: it is unstable with every value of --tune "
            f"({plural(len(combinations), 'combination')}): no result converges as the box grows. "
            "Try other values, or a higher --max-states. For the answers of the truncated model "
            "itself, use --within with --as-cut."
        )

    feasible = [score for score in scores if score.is_feasible]
    leaders = _least(_least(feasible or scores, "average"), "total")
    for score in leaders:
        if score.refusal:  # It may be the best, so it cannot be left out.
            raise score.refusal
    best = leaders[0].values
    converged = [score for score in scores if not score.refusal]
    tuning = Tuning(
        combinations=len(combinations),
        unstable=len(combinations) - len(converged),
        infeasible=sum(not score.is_feasible for score in converged),
        at_end=tuple(key for key in keys if _is_at_end(best[key], keys[key])),
    )
    return Tuned(bound(policy, best), best, tuning)


def _score(policy: Policy, values: dict[str, Any], converge: Converge) -> _Score | None:
    """None for a combination that is unstable."""
    name = f"{policy.name} with {values_text(values)}"
    found, trials = converge(bound(policy, values).named(name))
    refusal = None
    try:
        found.require(f"policy {name}: its result")
    except NotConverged as error:
        if isinstance(found.obstacle, InputError) and not isinstance(found.obstacle, LimitError):
            raise  # The policy or the model is at fault in a wider box.
        if found.change > _SETTLING or found.rests_on_edge:
            return None
        refusal = error

    trial = trials[found.wide]
    with trial.working():
        total, average = trial.expected
        is_feasible = trial.feasible is not False
    sign = trial.instance.mdp.sign
    # Over a finite horizon the average only repeats the total.
    rate = sign * (average or 0) if trial.instance.horizon == math.inf else 0
    cost = math.inf if total is None else sign * total
    if total is not None and math.isinf(total):
        rate = cost
    doubt = 10 * found.change if found.change > CONVERGED else found.doubt
    return _Score(values, rate, cost, doubt, is_feasible, refusal)


def _least(scores: Sequence[_Score], figure: str) -> list[_Score]:
    """Those whose `figure` cannot be told from the least, in their order."""

    def margin(score: _Score) -> float:
        size = abs(getattr(score, figure))
        return (SAME + score.doubt) * size if size < math.inf else 0

    least = min(getattr(score, figure) + margin(score) for score in scores)
    return [score for score in scores if getattr(score, figure) - margin(score) <= least]


def _is_at_end(best: Any, values: Sequence[Any]) -> bool:
    """Whether a better number may lie beyond those tried. A lone value was set, and not tuned."""
    numbers = [value for value in values if is_number(value)]
    if len(numbers) < 2 or not is_number(best) or math.isinf(best):
        return False
    return best in (numbers[0], numbers[-1])
