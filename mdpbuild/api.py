"""The public functions that take any source: `evaluate`, `sweep` and those that set prices."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mdpbuild._support.numerals import Horizon, Number
from mdpbuild.errors import InputError
from mdpbuild.formats.options import Names
from mdpbuild.model import Ranges
from mdpbuild.policies.evaluation import evaluate_each, optimal_trial
from mdpbuild.policies.problem import problem_of
from mdpbuild.policies.results import Evaluation
from mdpbuild.sources import Source, to_job

if TYPE_CHECKING:
    from mdpbuild.pricing.indices import Indices
    from mdpbuild.pricing.solution import ConstrainedSolution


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
    subject_to: Sequence[str] = (),
    names: Names | None = None,
    layout: str | None = None,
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
    subject_to
        As for `solve_constrained`. The optimal policy is then the best that meets them.
    names, layout
        How to read a model file, as for `load`. `names` also applies to a table.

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
    job = to_job(
        scenario,
        parameters,
        horizon,
        discount,
        goal,
        probability,
        avoid,
        within,
        grow,
        subject_to=subject_to,
        names=names,
        layout=layout,
        has_table=True,
    )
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
    subject_to: Sequence[str] = (),
    names: Names | None = None,
    layout: str | None = None,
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
    parameters, horizon, discount, state, goal, probability, avoid, within, grow, subject_to
        As for `evaluate`. They hold at every point.
    jobs
        Work in so many processes, and not in this one.
    scheduler
        Work on the Dask cluster at this address.
    names, layout
        How to read a model file, as for `load`. `names` also applies to a table.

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

    base = to_job(
        source,
        parameters,
        horizon,
        discount,
        goal,
        probability,
        avoid,
        within,
        grow,
        subject_to=subject_to,
        names=names,
        layout=layout,
        has_table=True,
    )
    return sweep_rows(sweep_of(base, vary, policies, state), jobs, scheduler)


def solve_constrained(
    source: Source,
    subject_to: Sequence[str],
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
    names: Names | None = None,
    layout: str | None = None,
) -> "ConstrainedSolution":
    """Find the best policy, random if need be, whose named counts keep within some bounds.

    Parameters
    ----------
    source
        Anything that `evaluate` takes.
    subject_to
        Texts such as `"tx <= 0.3"` or `"served >= goal"`, whose bound may be a parameter. They
        limit a count's total from the start or, at an infinite horizon without a discount, its
        average.
    parameters, horizon, discount, state, goal, probability, avoid, within, grow
        As for `evaluate`.
    names, layout
        How to read a model file, as for `load`.

    Returns
    -------
    ConstrainedSolution

    Raises
    ------
    InputError
        With the best that can be met, if the bounds cannot.

    Examples
    --------
    >>> import math, mdpbuild
    >>> def outcomes(state, action):
    ...     return [(1, 0, {"tx": 1} if action == "send" else 4)]
    >>> actions, weights = ["wait", "send"], {"tx": 0}
    >>> link = mdpbuild.Model.from_functions(0, lambda s: actions, outcomes, weights=weights)
    >>> best = mdpbuild.solve_constrained(link, ["tx <= 0.25"], horizon=math.inf)
    >>> best.average, best.prices, best.probabilities()
    (3.0, {'tx': 4.0}, {'wait': 0.75, 'send': 0.25})
    """
    from mdpbuild.pricing.solution import ConstrainedSolution

    job = to_job(
        source,
        parameters,
        horizon,
        discount,
        goal,
        probability,
        avoid,
        within,
        grow,
        subject_to=subject_to,
        names=names,
        layout=layout,
    )
    if not job.subject_to:
        raise InputError('solve_constrained needs a constraint, as in ["tx <= 0.3"]')
    return ConstrainedSolution(optimal_trial(job, state)[0])


def whittle_indices(
    source: Source,
    active: object,
    *,
    parameters: Mapping[str, Any] | None = None,
    horizon: Horizon | None = None,
    discount: Number | None = None,
    states: Iterable[object] = (),
    within: Ranges | None = None,
    grow: bool = False,
    as_cut: bool = False,
    names: Names | None = None,
    layout: str | None = None,
) -> "Indices":
    """For each state of an arm, find the charge for its active action at which both actions tie.

    That is Whittle's index. If the passive action leaves the arm as it is, it is Gittins' index.

    Parameters
    ----------
    source
        A model with two actions, under a discount or at the average. Any source will do.
    active
        The action that is charged for each use, or in continuous time for each unit of time.
    parameters, horizon, discount
        These replace the model's. The horizon must be infinite.
    states
        Further states to start from.
    within, grow, as_cut
        The box of states that get an index. A wider one is solved until they settle, unless
        `as_cut`.
    names, layout
        How to read a model file, as for `load`.

    Returns
    -------
    Indices

    Raises
    ------
    InputError
        For another number of actions, or if the average defines no index.

    Examples
    --------
    >>> import mdpbuild
    >>> def outcomes(age, action):
    ...     return [(1, 1 if action == "send" else age + 1, age)]
    >>> actions = ["wait", "send"]
    >>> arm = mdpbuild.Model.from_functions(1, lambda age: actions, outcomes, variables=["age"])
    >>> found = mdpbuild.whittle_indices(arm, "send", within={"age": (1, 4)})
    >>> found.indexable, [round(found.index(age), 9) for age in found.states]
    (True, [1.0, 3.0, 6.0, 10.0])
    """
    from mdpbuild.pricing.indices import indices_of

    job = to_job(source, names=names, layout=layout)
    job = to_job(job, parameters, horizon, discount, within=within, grow=grow, as_cut=as_cut)
    return indices_of(job, active, states)
