"""`evaluate`: what a policy earns on any model."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mdpbuild._support.numerals import Horizon, Number, to_integer
from mdpbuild.boxes import Ranges
from mdpbuild.errors import warn
from mdpbuild.policies.naming import to_policy
from mdpbuild.policies.problem import Problem
from mdpbuild.policies.results import Evaluation
from mdpbuild.policies.trial import Trial
from mdpbuild.sources import Source, problem_kind, to_point


def evaluate(
    scenario: Source,
    policy: Any = "optimal",
    *,
    state: object = None,
    discount: Number | None = None,
    simulate: int | None = None,
    seed: int = 0,
    parameters: Mapping[str, Any] | None = None,
    horizon: Horizon | None = None,
    goal: str | Sequence[str] | None = None,
    probability: bool = False,
    avoid: str | Sequence[str] | None = None,
    within: Ranges | None = None,
    grow: bool = False,
) -> Evaluation:
    """Evaluate a policy exactly: V_t = c + discount * P V_(t-1), with its actions put in.

    Parameters
    ----------
    scenario
        A `Model`, an `MDP`, a family of them, `"file.py:name"`, a model file, or a scenario.
    policy
        `"optimal"`, `"random"`, `"always:ACTION"`, the path of a table, a mapping from states, an
        array indexed by them, or a function `f(parameters, state, horizon)`, which may be named as
        `"file.py:name"`. Each answer is an action or `{action: probability}`. A scenario also has
        `"threshold"`, `"threshold:B"`, `"on-the-spot"`, `"expiry-driven"` and `"never"`.
    state
        Where to start. The default is the model's start.
    parameters, horizon, discount
        These replace the model's.
    simulate, seed
        Add a Monte Carlo estimate from so many runs on the model's own functions.
    goal, probability, avoid
        As for `solve`.
    within, grow
        Cut the model to a box, as in `{"n": (0, 50)}`, or widen one until the figure settles. It
        warns if a wider box changes the figure by over 1%.

    Returns
    -------
    Evaluation

    Raises
    ------
    InputError
        With the state, if the policy gives an action that it lacks, or probabilities that miss 1.

    Examples
    --------
    >>> import math, mdpbuild
    >>> def outcomes(wear, action):
    ...     return [(1, 0, 5)] if action == "mend" else [(1, min(wear + 1, 9), wear)]
    >>> model = mdpbuild.Model.from_functions(0, lambda wear: ["run", "mend"], outcomes)
    >>> def late(parameters, wear, horizon):
    ...     return "mend" if wear >= 4 else "run"
    >>> result = mdpbuild.evaluate(model, late, horizon=math.inf)
    >>> round(result.average, 9), round(result.gap, 9)
    (2.2, 0.2)
    """
    cut: dict[str, Any] = {"within": within, "grow": grow}
    point = to_point(
        scenario,
        parameters,
        horizon,
        discount,
        goal=goal,
        probability=probability,
        avoid=avoid,
        **cut,
    )
    (result,) = evaluate_each(problem_kind(point)(point, state), [policy], simulate, seed)
    vars(result)["_trial"].lighten()
    return result


def evaluate_each(
    problem: Problem, policies: Iterable[Any], runs: Any = None, seed: object = 0
) -> list[Evaluation]:
    """Evaluate several policies, which then share the MDP and its optimum."""
    chosen = [to_policy(each, type(problem)) for each in policies]
    seed = to_integer(seed, "the seed", 0)
    if runs is not None:
        runs = to_integer(runs, "the number of runs to simulate", 2)
        problem.require_simulable(runs)
    results = []
    for policy in chosen:
        trial = Trial(problem, policy)
        results.append(trial.evaluation(runs, seed))
        for doubt in trial.doubts:
            warn(f"policy {policy.name}: {doubt}")
    return results
