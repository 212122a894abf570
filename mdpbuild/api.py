"""The public functions that take any source: `evaluate` and `sweep`."""

from collections.abc import Mapping, Sequence
from typing import Any

from mdpbuild._support.numerals import Horizon, Number
from mdpbuild.model import Ranges
from mdpbuild.policies.evaluation import evaluate_each
from mdpbuild.policies.problem import problem_of
from mdpbuild.policies.results import Evaluation
from mdpbuild.sources import Source, to_job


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
    build: bool = True,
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
    build
        If false, it only simulates, and the exact figures are None. That needs a finite horizon or
        a discount. With one seed, all policies meet the same random numbers.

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
    job = to_job(scenario, parameters, horizon, discount, goal, probability, avoid, within, grow)
    if not build:
        from mdpbuild.policies.unbuilt import simulate_each

        return simulate_each(job, state, [policy], simulate, seed)[0]
    (result,) = evaluate_each(problem_of(job, state), [policy], simulate, seed, is_kept=True)
    return result


def sweep(
    source: Source,
    vary: Mapping[str, Any],
    policies: Sequence[Any] | Mapping[str, Any] = ("optimal",),
    *,
    parameters: Mapping[str, Any] | None = None,
    horizon: Horizon | None = None,
    discount: Number | None = None,
    state: object = None,
    goal: str | Sequence[str] | None = None,
    probability: bool = False,
    avoid: str | Sequence[str] | None = None,
    within: Ranges | None = None,
    grow: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> list[dict[str, Any]]:
    """Evaluate policies at every point of a grid.

    Parameters
    ----------
    source
        A family of models, or anything else that `evaluate` takes.
    vary
        The values of some parameters, of `horizon` or of `discount`, as in `{"price": [1, 2]}`.
    policies
        A list of policies as `evaluate` takes them, or a mapping that names each.
    parameters, horizon, discount, state, goal, probability, avoid, within, grow
        As for `evaluate`. They hold at every point.
    jobs
        Work in so many processes, and not in this one.
    scheduler
        Work on the Dask cluster at this address.

    Returns
    -------
    list of dict
        A row for each point and policy, with the varied keys, `policy`, `value`, `average`, `gap`
        and each counter. A row that failed has None for those and an `error`, and gives a warning.

    Raises
    ------
    InputError
        For a bad argument, or if every row fails.

    Examples
    --------
    >>> import math, mdpbuild
    >>> def machine(price=5):
    ...     def outcomes(wear, action):
    ...         return [(1, 0, price)] if action == "mend" else [(1, min(wear + 1, 9), wear)]
    ...     return mdpbuild.Model.from_functions(0, lambda wear: ["run", "mend"], outcomes)
    >>> rows = mdpbuild.sweep(machine, {"price": [2, 5]}, ["always:mend"], horizon=math.inf)
    >>> rows[1]
    {'price': 5, 'policy': 'always:mend', 'value': None, 'average': 5.0, 'gap': 3.0}
    """
    from mdpbuild.sweeping.rows import sweep_of
    from mdpbuild.sweeping.running import sweep_rows

    base = to_job(source, parameters, horizon, discount, goal, probability, avoid, within, grow)
    return sweep_rows(sweep_of(base, vary, policies, state), jobs, scheduler)
