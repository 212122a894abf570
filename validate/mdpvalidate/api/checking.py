"""`check`: a candidate against the reference."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Unpack

from mdpbuild._support.numerals import to_integer
from mdpbuild.errors import InputError, refuse_beside
from mdpbuild.problems.grid import Varied, grid_points, to_axes
from mdpbuild.problems.memory import remembering
from mdpbuild.problems.options import Options
from mdpbuild.problems.ranges import GivenAssumptions, GivenRanges, to_region
from mdpbuild.solvers.registry import find_solver
from mdpbuild.sources import Source, to_problem
from mdpvalidate.api import kinds
from mdpvalidate.api.reproducing import reproduction
from mdpvalidate.api.subjects import subject_of
from mdpvalidate.candidates.command import Words
from mdpvalidate.candidates.kinds import Given
from mdpvalidate.candidates.timing import TIME_LIMIT
from mdpvalidate.ranges.plan import to_plan
from mdpvalidate.results import Report
from mdpvalidate.run.setup import Setup
from mdpvalidate.tolerance import Tolerance


@remembering()
def check(
    source: Source | None = None,
    candidate: Given | None = None,
    *,
    vary: Varied | None = None,
    ranges: GivenRanges | None = None,
    assume: GivenAssumptions | None = None,
    reference: str = "toolbox",
    states: Iterable[object] = (),
    claims: bool | None = None,
    all_horizons: bool = False,
    standard: bool = False,
    random: int = 0,
    seed: int = 0,
    rtol: float | None = None,
    atol: float | None = None,
    time_limit: float = TIME_LIMIT,
    sample: int | None = None,
    run: Words | None = None,
    guarantee: str | float | None = None,
    tune: Varied | None = None,
    index: object = None,
    **options: Unpack[Options],
) -> Report:
    """Compare a solver's values and actions with those of a reference solver.

    A candidate function returns `value`, `(value, action)` or `(None, action)` for a state, or
    `values` or `(values, actions)` for all states. At an infinite horizon it may add the long-run
    average as a third item, and the policy that its actions define is evaluated too.

    Parameters
    ----------
    source
        Any source: a `Model`, an `MDP`, a family, `"file.py:name"`, a model file or an offloading
        scenario. Without one, the offloading model's own cases are used.
    candidate
        A function `f(parameters, state, horizon)` or `f(parameters, horizon)`, its name as
        `"file.py:name"` or `"module:name"`, a table or its path, or `"lean"`. A table may be a data
        frame or an array, and its file CSV, `.npy`, `.npz` or `.mat`. The default is the lean
        solver for offloading, and otherwise the native solver and a plain recursion.
    vary
        Values for some parameters. Every combination is checked, or a sample of `random` of them.
    ranges
        Parameters to search, as in `{"price": (0, None), "room": (1, 9, 1)}`. A range is its two
        ends, with a third item 1 for whole numbers, or `"probabilities"` for a list. Each check's
        first failure is shrunk to simple numbers, and the report's `search` says how to repeat it.
    assume
        Conditions that the settings from `ranges` must meet: texts such as `"mu1 >= 2 * mu2"`,
        `"file.py:name"`, or functions of the parameters.
    reference
        The solver to trust: `"toolbox"`, `"native"` or `"exact"`.
    states
        Additional start states.
    claims, all_horizons
        Whether to test the offloading paper's claims, and whether at every horizon. By default
        they are tested with the lean solver.
    standard
        Without a source: check only the standard offloading scenarios, and skip the harder ones.
    random, seed
        How many parameter settings of `ranges` to search (500 by default), or of `vary` to sample.
        Without either, how many random offloading scenarios to add.
    rtol, atol
        The relative and the absolute tolerance for values. The defaults are 1e-9, and 1e-12 of the
        smallest cost or reward.
    time_limit
        The seconds to spend on calls of a function, or to allow for one run of a command.
    sample
        For a model too large to build: test the optimality equation at this many states. They are
        found by random walks from the start and from `states`, and `within` only says which of them
        count.
    run
        A command in place of a candidate, as in `"./solver {price} {horizon} {out.csv}"`. It is
        run for each parameter setting, and the file that it writes, or else its output, is read as
        a table.
    guarantee
        For a heuristic: the share of the optimum, as in `"2%"` or `0.02`, that its actions may
        lose. Here and under `subject_to`, a candidate may be any policy of `mdpbuild.evaluate`.
    tune
        With `guarantee`: values for keyword parameters of the candidate, which must be a function.
        At each parameter setting, its best combination is checked. It then runs in this process,
        with no limit on its time.
    index
        The active action of an arm. The candidate's values are then read as Whittle indices.
    **options
        Those of `mdpbuild.Problem`, such as `parameters`, `horizon`, `discount` and `within`.

    Returns
    -------
    Report
        It is true if its `verdict` is `"passed"`.

    Raises
    ------
    InputError
        For a source, a candidate or an option that cannot be used.

    Examples
    --------
    >>> import mdpbuild, mdpvalidate
    >>> def make(rent=2):
    ...     return mdpbuild.Model.from_functions(0, lambda s: ["pay"], lambda s, a: [(1, s, rent)])
    >>> def solve(parameters, state, horizon):
    ...     return 2 * horizon
    >>> report = mdpvalidate.check(make, solve, horizon=3, vary={"rent": [2, 5]})
    >>> report.passed, report.diagnosis
    (False, ['parameter rent ignored'])
    """
    solver = find_solver(reference)
    tolerance = Tolerance(rtol, atol)
    seed = to_integer(seed, "the seed", 0)
    states = [] if states is None else list(states)
    problem = to_problem(source, has_table=candidate is not None or run is not None, **options)
    if index is not None and problem.model.horizon is None:
        problem = to_problem(problem, horizon=math.inf)
    subject = subject_of(problem)
    axes = to_axes(problem, vary)

    typed_tune = None
    if tune:
        from mdpbuild.policies.keywords import as_typed, values_by_key  # It is slow to import.

        tune = values_by_key(tune)
        typed_tune = {key: as_typed(values) for key, values in tune.items()}

    region = to_region(problem, ranges, assume)
    plan = None
    if region:
        refuse_beside("--range", {"--vary": axes, "--standard": standard})
        keywords = {
            "candidate": candidate,
            "run": run,
            "states": states,
            "claims": claims,
            "all_horizons": all_horizons or None,
            "reference": None if solver.name == "toolbox" else solver.name,
            "rtol": rtol,
            "atol": atol,
            "time_limit": None if time_limit == TIME_LIMIT else time_limit,
            "sample": sample,
            "guarantee": guarantee,
            "tune": typed_tune,
            "index": index,
            "seed": seed or None,
        }
        reproduce = partial(reproduction, "check", lambda name: keywords)
        plan = to_plan(problem, region, random, seed, reproduce)

    asks_for_claims = claims or all_horizons
    if asks_for_claims and not subject.claims.units:
        raise InputError(f"{subject.title} has no claims of its own: use mdpvalidate structure")
    if claims is None:
        claims = all_horizons or kinds.is_own_solver(candidate, run)

    request = kinds.Request(
        setup=Setup(subject, solver, tolerance, claims, all_horizons),
        grid=grid_points(problem, axes, random, seed) if axes else [],
        plan=plan,
        states=states,
        candidate=candidate,
        command=run,
        random=random,
        seed=seed,
        time_limit=time_limit,
    )
    has_box = options.get("box") is not None
    flags = {
        "--sample": sample is not None,
        "--index": index is not None,
        "--guarantee": guarantee is not None,
        "--tune": tune,
        "--subject-to": problem.subject_to,
        "--run": run is not None,
        "--claims": asks_for_claims,
        "--state": request.states,
        "--box": has_box,
        "--reference": solver.name != "toolbox",
        "--rtol or --atol": not tolerance.is_default,
        "--standard": standard,
    }
    if tune and guarantee is None:
        raise InputError("--tune finds the best values for a heuristic, so give --guarantee too")
    kinds.refuse_conflicts(request, flags)

    if sample is not None:
        return kinds.report_on_sample(request, sample)
    if index is not None:
        return kinds.report_on_indices(request, index)
    if guarantee is not None or problem.subject_to:
        return kinds.report_on_policy(request, guarantee, tune)
    return kinds.report_on_values(request, standard, has_box)
