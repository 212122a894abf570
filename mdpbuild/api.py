"""The public functions that take any source.

Each makes a problem of its source and options, and hands that to the code that answers it. They
import that code late, so that a command starts quickly.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from mdpbuild._support.files import PathLike
from mdpbuild._support.numerals import Horizon, to_horizon, to_integer
from mdpbuild.errors import InputError, refuse_beside
from mdpbuild.model import Model
from mdpbuild.problems.options import Options
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.registry import find_solver
from mdpbuild.sources import Source, to_problem

if TYPE_CHECKING:
    from mdpbuild.mdp import MDP
    from mdpbuild.policies.results import Evaluation
    from mdpbuild.pricing.indices import Indices
    from mdpbuild.pricing.solution import ConstrainedSolution


def build(
    source: Source,
    starts: Iterable[Any] | None = None,
    *,
    depth: int | None = None,
    **options: Unpack[Options],
) -> "MDP":
    """Enumerate the reachable states of a model, and store its transitions as sparse matrices.

    No transition leaves the reachable states, so without `within` nothing is truncated.

    Parameters
    ----------
    source
        A `Model`, or any other source that `Problem` takes.
    starts
        Additional start states.
    depth
        Build only the states that can be reached in this many time steps. Answers are still exact,
        and one that would depend on other states is refused.
    **options
        Those of `Problem`. Here `within` truncates the model: a successor outside that box moves
        to its nearest point. For the answers of the model itself, pass the source to `solve`.

    Returns
    -------
    MDP

    Raises
    ------
    InputError
        If one of the model's functions fails, or its probabilities are not a distribution. The
        message names the state and the action. It is a `LimitError` if there are more states than
        the limit allows.

    Examples
    --------
    >>> import mdpbuild
    >>> def step(x, action):
    ...     return [(0.5, x - 1, x * x), (0.5, x + 1, x * x)]
    >>> walk = mdpbuild.Model.from_functions(0, lambda x: ["step"], step, variables=["x"])
    >>> list(mdpbuild.build(walk, within={"x": (-1, 2)}).states)
    [-1, 0, 1, 2]
    >>> mdpbuild.solve(mdpbuild.build(walk, depth=4), 4).value()
    6.0
    """
    from mdpbuild import builder
    from mdpbuild.problems.building import build_problem
    from mdpbuild.truncation.optimum import grown

    if isinstance(source, Model) and options.keys() <= {"within"}:
        return builder.build(source, starts, within=options.get("within"), depth=depth)
    problem = to_problem(source, **options)
    refuse_beside("build", {"subject_to": problem.subject_to})
    states = _listed(starts, "starts")
    if depth is not None:
        problem = problem.changed(depth=to_integer(depth, "the depth", 1))
    return build_problem(grown(problem, states), states)


def solve(
    source: Source,
    horizon: Horizon | None = None,
    solver: str = "toolbox",
    *,
    states: Iterable[object] = (),
    horizons: Iterable[Horizon] | None = None,
    keep_horizons: Iterable[Horizon] = (),
    early_stop: bool = True,
    terminal_values: Any = None,
    cap: int | None = None,
    **options: Any,
) -> Any:
    """Find the optimal values and policy.

    The values solve the optimality equation `V_t = min (c + discount * P V_(t-1))`, with `max` for
    rewards. At an infinite horizon, the criterion is the discounted total, the total until an end
    state, or the long-run average.

    A model with infinitely many states is truncated to wider and wider boxes until the answers
    converge, so they are those of the untruncated model. A built `MDP` is solved as it is.

    Parameters
    ----------
    source
        Any source that `Problem` takes.
    horizon
        The number of time steps, or `math.inf`. It defaults to the model's, and with a goal or a
        discount to infinity. For a model with a clock, it is the time at which the process ends.
    solver
        `"toolbox"` (pymdptoolbox), `"native"`, or `"exact"` for fractions.
    states
        The states that `to_dict` reports, in place of the start. They are included even if the
        start cannot reach them.
    horizons
        Shorter horizons at which `to_dict` lists their answers.
    keep_horizons
        Further horizons to keep in memory, which would otherwise be solved again when you ask for
        them.
    early_stop
        Whether backward induction may stop early, once error bounds determine the values of the
        remaining time steps.
    terminal_values
        The values at horizon 0, in place of the model's. They are a list, a mapping or a function
        of the state.
    cap
        For an offloading scenario: truncate the queue at this many tasks, which gives a lower and
        an upper bound on each value.
    **options
        Those of `Problem`, such as `parameters`, `horizon`, `discount`, `goal` and `within`.

    Returns
    -------
    Solution
        With `subject_to`, it is what `solve_constrained` gives.

    Raises
    ------
    InputError
        For a bad argument. It is a `LimitError` for a problem that exceeds a limit, or an answer
        that does not converge.

    Examples
    --------
    >>> import mdpbuild
    >>> def toss(heads, action):
    ...     return [(0.5, min(heads + 1, 2), 1), (0.5, 0, 1)]
    >>> labels = {"twice": lambda heads: heads == 2}
    >>> model = mdpbuild.Model.from_functions(0, lambda heads: ["toss"], toss, labels=labels)
    >>> mdpbuild.solve(model, goal="twice").value()
    6.0
    >>> mdpbuild.solve(model, 3, goal="twice", probability=True).value()
    0.375
    """
    from mdpbuild.solvers.induction import require_reachable
    from mdpbuild.solving.solution import Solution
    from mdpbuild.solving.solved import Request

    if horizon is not None:
        horizon = to_horizon(horizon, least=0)
    if horizon == 0:  # Only `solve` has an answer there: the terminal values.
        problem = to_problem(source, **options).at_horizon(0)
    else:
        problem = to_problem(source, horizon=horizon, **options)
    solver = find_solver(solver).name
    named = _listed(states, "states")
    shown = _horizons(horizons, "horizons", least=1)
    kept = _horizons(keep_horizons, "keep_horizons", least=0)
    if problem.subject_to:
        others = {
            "--box": options.get("box") is not None,
            "--cap": cap,
            "--no-early-stop": not early_stop,
            "--horizons": shown or kept,
            "--solver exact": solver == "exact",
            "terminal_values": terminal_values is not None,
            "a second --state": named[1:],
        }
        refuse_beside("--subject-to", others)
        return _constrained(problem, named[0] if named else None, solver)
    if problem.probability and terminal_values is not None:
        raise InputError("a probability takes no discount and no terminal values")
    last = problem.require_horizon()
    require_reachable(last, early_stop)
    if shown and shown[-1] > last:
        raise InputError(f"--horizons has {shown[-1]}, past the horizon of {last}")
    request = Request(
        problem=problem,
        states=tuple(named),
        solver=solver,
        early_stop=early_stop,
        shown=shown or default_horizons(problem),
        terminal_values=terminal_values,
        cap=cap,
        reports_box=bool(problem.within),
    )
    return Solution(request, kept, lists_stages=bool(shown))


def default_horizons(problem: Problem) -> list[Horizon]:
    """Those at which a solution's answers are listed unasked: each one of a short run."""
    if problem.countdown:
        return []
    return problem.family.listed_horizons(problem.require_horizon())


def evaluate(
    source: Source,
    policy: Any = "optimal",
    *,
    tune: Mapping[str, Any] | None = None,
    reach: str | None = None,
    state: object = None,
    simulate: int | None = None,
    seed: int = 0,
    build: bool = True,
    **options: Unpack[Options],
) -> "Evaluation":
    """Compute the exact cost or reward of a policy, and its gap to the optimum.

    The value follows `V_t = c + discount * P V_(t-1)`, where `c` and `P` are the costs and the
    transition matrix under the policy.

    Parameters
    ----------
    source
        Any source that `Problem` takes.
    policy
        `"optimal"`, `"random"`, `"always:ACTION"`, the path of a table, a mapping from states, an
        array indexed by them, or a function `f(parameters, state, horizon)`, which may be named as
        `"file.py:name"`. Each answer is an action or `{action: probability}`. A scenario also has
        `"threshold"`, `"threshold:B"`, `"on-the-spot"`, `"expiry-driven"` and `"never"`.
        A name may have a label before it, as in `"Base stock=rules.py:base_stock"`.
    tune
        Values for keyword parameters of the policy's function, as in `{"level": range(10, 26)}`.
        Every combination is evaluated, and the result is that of the best.
    reach
        A label of states. The result's `reach` then has the `probability` that the policy reaches
        such a state, and the expected `time` if that probability is 1.
    state
        Where to start. The default is the model's start. A file with several initial states has
        no default.
    simulate, seed
        The number of runs for an additional Monte Carlo estimate, and their random seed. The runs
        call the model's own functions, and do not use the matrices.
    build
        If false, it only simulates, and the exact figures are None. That needs a finite horizon or
        a discount. Policies that are simulated with the same seed use common random numbers.
    **options
        Those of `Problem`, such as `parameters`, `horizon`, `discount`, `goal` and `within`.
        With `subject_to`, the optimal policy is the best that meets those constraints.

    Returns
    -------
    Evaluation

    Raises
    ------
    InputError
        If the policy gives an action that a state does not have, or probabilities that do not sum
        to 1. The message names the state.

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
    from mdpbuild.policies.evaluation import evaluate_each
    from mdpbuild.policies.unbuilt import simulate_each

    problem = to_problem(source, **options, has_table=True)
    if state is None:
        problem.require_one_start()
    if not build:
        refuse_beside("--no-build", {"--tune": tune, "--reach": reach})
        return simulate_each(problem, state, [policy], simulate, seed)[0]
    (result,) = evaluate_each(problem, state, [policy], simulate, seed, tune, reach)
    result._trial.lighten()  # A caller may keep many results.
    return result


def sweep(
    source: Source,
    vary: Mapping[str, Any],
    policies: Sequence[Any] | Mapping[str, Any] = ("optimal",),
    *,
    tune: Mapping[str, Any] | None = None,
    state: object = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    show: str | None = None,
    plot: PathLike | None = None,
    latex: PathLike | None = None,
    **options: Unpack[Options],
) -> list[dict[str, Any]]:
    """Evaluate policies at every parameter setting of a grid.

    Parameters
    ----------
    source
        A family of models, or any other source that `Problem` takes.
    vary
        The values of some parameters, of `horizon` or of `discount`, as in `{"price": [1, 2]}`.
    policies
        A list of policies as `evaluate` takes them, or a mapping that names each.
    tune
        Values for keyword parameters of the policies' functions. Each policy is tuned at each
        parameter setting. The rows gain a column for each tuned parameter, `at_end` for best values
        at an end of their range, and `unstable` for the number of combinations that were left out
        as unstable.
    state
        Where to start. The default is the model's start.
    jobs
        The number of worker processes. By default the work is done in this process.
    scheduler
        Work on the Dask cluster at this address.
    show
        The column for `plot` and `latex`. With `"action"`, the rows gain the start's action.
    plot, latex
        Files to write: a PNG, SVG or PDF picture, and a booktabs table.
    **options
        Those of `Problem`, such as `parameters`, `horizon`, `discount`, `goal` and `within`.

    Returns
    -------
    list of dict
        A row for each setting and policy, with the varied parameters, `policy`, `value`, `average`,
        `gap` and each count. A row that failed has None for those and an `error`, and gives a
        warning.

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
    >>> [rows[1][column] for column in ("price", "policy", "average", "gap", "relative_gap")]
    [5, 'always:mend', 5.0, 3.0, 1.5]
    """
    from mdpbuild.sweeping.outputs import Outputs
    from mdpbuild.sweeping.rows import sweep_of
    from mdpbuild.sweeping.running import sweep_rows

    base = to_problem(source, **options, has_table=True)
    grid = sweep_of(base, vary, policies, state, tune)
    return sweep_rows(grid, jobs, scheduler, Outputs(show, plot, latex))


def plot_sweep(rows: Any, show: str | None = None, ax: Any = None) -> Any:
    """Draw one column of a sweep against its first varied parameter, with a line for each policy.

    Parameters
    ----------
    rows
        Some or all of the rows that `sweep` gives, or a data frame of them or of its CSV table.
    show
        A column such as `"average"`, a count, a tuned parameter or `"action"`. `"relative_gap"` is
        drawn in percent. The default is the value, or else the average.
    ax
        The matplotlib axes to draw on. If several parameters are varied, each setting of the others
        then gets its own lines in place of its own panel.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If these are not the rows of a sweep, or if that column is missing or empty.

    Examples
    --------
    >>> import math, mdpbuild
    >>> def machine(price=5):
    ...     def outcomes(wear, action):
    ...         return [(1, 0, price)] if action == "mend" else [(1, min(wear + 1, 9), wear)]
    ...     return mdpbuild.Model.from_functions(0, lambda wear: ["run", "mend"], outcomes)
    >>> rows = mdpbuild.sweep(machine, {"price": [2, 5]}, ["always:mend"], horizon=math.inf)
    >>> (axes,) = mdpbuild.plot_sweep(rows, "relative_gap").axes
    >>> axes.get_ylabel(), axes.lines[0].get_xydata().round().tolist()
    ('gap to the optimum (%)', [[2.0, 100.0], [5.0, 150.0]])
    """
    from mdpbuild.sweeping.plot import draw_sweep, draw_sweep_on
    from mdpbuild.sweeping.view import view_of_rows

    view = view_of_rows(rows, show)
    return draw_sweep(view) if ax is None else draw_sweep_on(view, ax)


def solve_constrained(
    source: Source, subject_to: Sequence[str] = (), *, state: object = None, **options: Any
) -> "ConstrainedSolution":
    """Find the best policy that meets constraints on the model's counts.

    That policy may randomise between actions.

    Parameters
    ----------
    source
        Any source that `Problem` takes.
    subject_to
        Texts such as `"tx <= 0.3"` or `"served >= goal"`, whose bound may be a parameter. They
        limit a count's total from the start or, at an infinite horizon without a discount, its
        average.
    state
        Where to start. The default is the model's start.
    **options
        Those of `Problem`, such as `parameters`, `horizon`, `discount`, `goal` and `within`.

    Returns
    -------
    ConstrainedSolution

    Raises
    ------
    InputError
        If no policy meets the constraints. The message gives the best bound that can be met.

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
    problem = to_problem(source, subject_to=subject_to, **options)
    if not problem.subject_to:
        raise InputError('solve_constrained needs a constraint, as in ["tx <= 0.3"]')
    return _constrained(problem, state, "toolbox")


def _constrained(problem: Problem, state: object, solver: str) -> "ConstrainedSolution":
    from mdpbuild.pricing.solution import ConstrainedSolution

    return ConstrainedSolution(problem, state, solver)


def whittle_indices(
    source: Source, active: object, *, states: Iterable[object] = (), **options: Unpack[Options]
) -> "Indices":
    """Compute the Whittle index of each state of a bandit's arm.

    The index is the charge for the active action at which both actions are optimal in that state.
    If the passive action leaves the arm as it is, this is the Gittins index.

    Parameters
    ----------
    source
        Any source whose model has two actions. The criterion is the discounted total or the
        long-run average.
    active
        The active action. The charge is per use or, in continuous time, per unit of time.
    states
        Additional start states. If there are any, `to_dict` lists these alone.
    **options
        Those of `Problem`. The horizon must be infinite. `within` names the states that get an
        index.

    Returns
    -------
    Indices

    Raises
    ------
    InputError
        If the model does not have two actions, or if the average criterion does not define an
        index.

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

    problem = to_problem(source, **options)
    refuse_beside("an index", {"--subject-to": problem.subject_to})
    return indices_of(problem, active, _listed(states, "states"))


def _listed(states: Iterable[object] | None, name: str) -> list[object]:
    if states is None:
        return []
    if isinstance(states, str) or not isinstance(states, Iterable):
        raise InputError(f"{name} must be a list of states, not {states!r}")
    return list(states)


def _horizons(given: Iterable[Horizon] | None, name: str, least: int) -> list[Horizon]:
    if given is None:
        return []
    if not isinstance(given, Iterable):
        raise InputError(f"{name} must be a list of horizons, not {given!r}")
    return sorted({to_horizon(each, f"each of {name}", least=least) for each in given})
