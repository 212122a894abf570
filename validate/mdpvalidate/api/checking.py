"""`check`: a candidate against the reference."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Unpack

from mdpbuild._support.numerals import to_integer
from mdpbuild.errors import InputError, StillGrowing, TooLarge, refuse_beside
from mdpbuild.problems.grid import Varied, grid_points, to_axes
from mdpbuild.problems.memory import remembering
from mdpbuild.problems.options import Options
from mdpbuild.problems.problem import Problem
from mdpbuild.solvers.registry import find_solver
from mdpbuild.sources import Source, to_problem
from mdpvalidate.api.offers import without_unfounded_offer
from mdpvalidate.api.subjects import subject_of
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.command import Command, Failure, Words
from mdpvalidate.candidates.kinds import Given, is_function, is_lean
from mdpvalidate.candidates.own import OwnSolvers
from mdpvalidate.candidates.stage_function import StageFunction
from mdpvalidate.candidates.table.candidate import Table
from mdpvalidate.candidates.timing import TIME_LIMIT
from mdpvalidate.diagnosis.matching import with_diagnosis
from mdpvalidate.diagnosis.readings import Examine
from mdpvalidate.questions import AllStates, Questions
from mdpvalidate.results import Report
from mdpvalidate.run.choosing import to_candidate, to_command
from mdpvalidate.run.coverage import add_failure, examine_command, examine_table
from mdpvalidate.run.lists import refuse_random, whole
from mdpvalidate.run.runner import Run
from mdpvalidate.run.sampling import examine_samples
from mdpvalidate.tolerance import Tolerance

_GOES_WITH = {
    "--sample": ("--state", "--box", "--rtol or --atol"),
    "--index": ("--run", "--state", "--rtol or --atol"),
    "--guarantee": ("--run", "--reference"),
    "--subject-to": ("--run", "--reference", "--rtol or --atol"),
    "--run": ("--claims", "--reference", "--rtol or --atol"),
}
"""The other ways to check, each with the further options that it takes."""


@remembering()
def check(
    source: Source | None = None,
    candidate: Given | None = None,
    *,
    vary: Varied | None = None,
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
    index: object = None,
    **options: Unpack[Options],
) -> Report:
    """Compare a solver's values and actions with those of a reference solver.

    At an infinite horizon a function may return a third item, the long-run average, and its
    actions are followed to see what they earn.

    Parameters
    ----------
    source
        Any source: a `Model`, an `MDP`, a family, `"file.py:name"`, a model file or an offloading
        scenario. Without one, the offloading model's own cases are used.
    candidate
        A function `f(parameters, state, horizon)` or `f(parameters, horizon)`, its name as
        `"file.py:name"` or `"module:name"`, a table or its path, or `"lean"`. A table may be a data
        frame or an array, and its file CSV, `.npy`, `.npz` or `.mat`. The default is the lean
        solver for offloading, and else the native solver and a plain recursion.
    vary
        Values for some parameters. Every combination is checked, or a sample of `random` of them.
    reference
        The solver to trust: `"toolbox"`, `"native"` or `"exact"`.
    states
        Further start states. `box` adds every offloading state with at most so many tasks at each
        deadline.
    claims, all_horizons
        Whether to test the offloading paper's claims, and whether at every horizon. By default
        they are tested with the lean solver.
    standard
        Without a source, leave out the thorough cases.
    random, seed
        How many points of `vary` to sample or, without it, how many random offloading scenarios
        to add.
    rtol, atol
        The tolerance for values.
    time_limit
        About how many seconds a function is asked for, or how long one run of a command may take.
    sample
        Build nothing, and test the Bellman equation at so many states. They are found by walks
        from the start and from `states`, and `within` only says which of them count.
    run
        A command in place of a candidate, as in `"./solver {price} {horizon} {out.csv}"`. It is
        run for each point, and the file that it writes, or else its output, is read as a table.
    guarantee
        For a heuristic: the share of the optimum, as in `"2%"` or `0.02`, that its actions may
        lose. Here and under `subject_to`, a candidate may be any policy of `mdpbuild.evaluate`.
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
    solver, tolerance = find_solver(reference), Tolerance(rtol, atol)
    seed, named = to_integer(seed, "the seed", 0), [] if states is None else list(states)
    problem = to_problem(source, has_table=candidate is not None or run is not None, **options)
    box = options.get("box")
    if index is not None and problem.model.horizon is None:
        problem = to_problem(problem, horizon=math.inf)
    subject, axes = subject_of(problem), to_axes(problem, vary)
    points = grid_points(problem, axes, random, seed) if axes else []
    if (claims or all_horizons) and not subject.claims.units:
        raise InputError(f"{subject.title} has no claims of its own: use mdpvalidate structure")
    given = {
        "--sample": sample is not None,
        "--index": index is not None,
        "--guarantee": guarantee is not None,
        "--subject-to": problem.subject_to,
        "--run": run is not None,
        "--claims": claims or all_horizons,
        "--state": named,
        "--box": box is not None,
        "--reference": solver.name != "toolbox",
        "--rtol or --atol": not tolerance.is_default,
        "--standard": standard,
    }
    way = next((flag for flag in _GOES_WITH if given[flag]), "")
    if way:
        refuse_beside(way, {k: v for k, v in given.items() if k not in (way, *_GOES_WITH[way])})
        if not subject.lists.is_named:
            raise InputError(f"{way} needs a SOURCE")
        if not axes:
            refuse_random(random)
    if way == "--index":
        subject.columns.holds_indices = True
    is_ours = run is None and (candidate is None or is_lean(candidate))
    with_claims = (is_ours or all_horizons) if claims is None else claims
    books, problems = (
        Run(subject, solver, tolerance, with_claims, all_horizons),
        points or [problem],
    )
    if way == "--sample":
        cases = [AllStates(each, [*map(each.state, named)]) for each in problems]
        count = to_integer(sample, "the number of states to sample", 1)
        return _check_sample(books, candidate, cases, count, seed, time_limit)
    if is_ours and way:
        raise InputError(f"{way} judges a solver of yours, so name one with --candidate or --run")
    is_followed = way in ("--guarantee", "--subject-to")
    if is_followed:
        subject.columns.judged = ("action",)
    chosen: Candidate
    if run is not None:
        chosen = to_command(run, candidate, time_limit)
    elif is_followed:
        from mdpvalidate.run.heuristics import to_followed

        chosen = to_followed(books, candidate, time_limit, seed)
    else:
        chosen = to_candidate(books, candidate, time_limit, seed)
    with closing(chosen):
        if isinstance(chosen, Table):
            chosen.require_settings(problem)
        if way == "--index":
            from mdpvalidate.run.indexing import check_indices

            check_indices(books, problems, partial(_at_point, books, chosen), index, named)
            return concluded(books, "indices", chosen)
        if is_followed:
            from mdpvalidate.run.following import follow_each, to_share
            from mdpvalidate.run.heuristics import PlainPolicy

            share = None if guarantee is None else to_share(guarantee)
            kind = chosen.kind if isinstance(chosen, PlainPolicy) else None
            follow_each(books, problems, partial(_at_point, books, chosen), share, time_limit, kind)
        elif isinstance(chosen, Command):
            examine_command(books, chosen, [*map(subject_of, problems)])
        elif isinstance(chosen, Table):
            if to_integer(random, "the number of random scenarios", 0) and not axes:
                raise InputError(
                    "a table brings its own cases. Pass --random to mdpvalidate cases."
                )
            if named or box is not None:
                raise InputError("a table brings its own states, so it takes no --state or --box")
            with _pointing_to_sample():
                examine_table(books, chosen, [whole(each, named) for each in points])
        else:
            thorough = not (standard or is_ours or subject.lists.is_named)
            with _pointing_to_sample():
                groups = (
                    {"": [whole(each, named) for each in points]}
                    if points
                    else subject.lists.checked(named, random, seed, thorough)
                )
                asked = [case for group in groups.values() for case in group]
                if is_ours:
                    asked = [
                        AllStates(c.problem, list(c.states)) if isinstance(c, Questions) else c
                        for c in asked
                    ]
                books.examine_each(asked, chosen)
            return concluded(
                books, solver.name, chosen, lambda again, f: again.examine_each(asked, f)
            )
        return concluded(books, solver.name, chosen)


def _at_point(run: Run, candidate: Candidate, problem: Problem) -> Candidate | None:
    """A command is run, and then its table stands for it. It is None if there is none."""
    if not isinstance(candidate, Command):
        return candidate
    columns = subject_of(problem).columns
    columns.holds_indices = run.subject.columns.holds_indices
    columns.judged = run.subject.columns.judged
    table = candidate.table(problem, None, columns, run.tolerance.is_default)
    if isinstance(table, Failure):
        add_failure(run, problem, table)
    return table if isinstance(table, Table) else None


@contextmanager
def _pointing_to_sample() -> Iterator[None]:
    try:
        yield
    except (StillGrowing, TooLarge) as error:
        advice = "To judge a function of one state without building, use --sample K."
        raise type(error)(f"{str(error).rstrip('.')}. {advice}") from None


def _check_sample(
    run: Run, given: Given | None, cases: Sequence[AllStates], count: int, seed: int, seconds: float
) -> Report:
    lack = "--sample asks a function f(parameters, state, horizon) about states of its own choice"
    if given is not None and not (is_lean(given) or is_function(given)):
        raise InputError(f"{lack}, and a table has only its rows")
    with closing(to_candidate(run, given, seconds, seed)) as chosen:
        if isinstance(chosen, StageFunction):
            raise InputError(f"{lack}, and {chosen.name} answers for all states at once")
        if isinstance(chosen, OwnSolvers):
            raise InputError(f"{lack}, so name one with --candidate")
        examine = partial(examine_samples, cases=cases, count=count, seed=seed, seconds=seconds)
        examine(run, chosen)
        return concluded(run, "sampled", chosen, examine)


def concluded(
    run: Run, reference: str, candidate: Candidate, examine: Examine | None = None
) -> Report:
    run.conclude(candidate)
    rtol = run.passing_rtol(is_whole=not (candidate.is_ours or any(candidate.extent())))
    report = replace(run.report(reference, candidate.name), passes_at_rtol=rtol)
    return without_unfounded_offer(with_diagnosis(run, report, candidate, examine))
