"""`check`: a candidate against the reference."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from typing import Any

from mdpbuild._support.numerals import Horizon, Number, to_integer
from mdpbuild.errors import InputError
from mdpbuild.jobs.grid import Varied, grid_points, to_axes
from mdpbuild.model import Ranges
from mdpbuild.solvers.registry import find_solver
from mdpbuild.sources import Source, to_job
from mdpvalidate.api.subjects import subject_of
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.kinds import Given, is_lean
from mdpvalidate.candidates.table.candidate import Table
from mdpvalidate.candidates.timing import TIME_LIMIT
from mdpvalidate.diagnosis.matching import with_diagnosis
from mdpvalidate.questions import AllStates, Questions
from mdpvalidate.results import Report
from mdpvalidate.run.choosing import to_candidate
from mdpvalidate.run.coverage import examine_table
from mdpvalidate.run.lists import whole
from mdpvalidate.run.runner import Run
from mdpvalidate.tolerance import Tolerance


def check(
    scenario: Source | None = None,
    candidate: Given | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    horizon: Horizon | None = None,
    discount: Number | None = None,
    goal: str | Sequence[str] | None = None,
    probability: bool = False,
    avoid: str | Sequence[str] | None = None,
    within: Ranges | None = None,
    grow: bool = False,
    as_cut: bool = False,
    vary: Varied | None = None,
    reference: str = "toolbox",
    states: Iterable[object] = (),
    box: int | None = None,
    claims: bool | None = None,
    all_horizons: bool = False,
    standard: bool = False,
    random: int = 0,
    seed: int = 0,
    rtol: float | None = None,
    atol: float | None = None,
    time_limit: float = TIME_LIMIT,
) -> Report:
    """Compare a solver's values and actions with those of a reference solver.

    At an infinite horizon a function may return a third item, the long-run average, and its
    actions are followed to see what they earn.

    Parameters
    ----------
    scenario
        Any source: a `Model`, an `MDP`, a family, `"file.py:name"`, a model file or an offloading
        scenario. Without one, the offloading model's own cases are used.
    candidate
        A function `f(parameters, state, horizon)` or `f(parameters, horizon)`, its name as
        `"file.py:name"` or `"module:name"`, a table or its path, or `"lean"`. A table may be a data
        frame or an array, and its file CSV, `.npy`, `.npz` or `.mat`. The default is the lean
        solver for offloading, and else the native solver and a plain recursion.
    parameters, horizon, discount
        Changes to the source.
    goal, probability, avoid
        As for `mdpbuild.solve`.
    within, grow, as_cut
        Cut the model to a box, such as `{"n": (0, 50)}`, or to one that grows until the answer
        settles. The candidate is asked about its states and judged on a wider box, unless it makes
        the same cut and so is judged `as_cut`.
    vary
        Values for some parameters. Every combination is checked, or a sample of `random` of them.
    reference
        The solver to trust: `"toolbox"`, `"native"` or `"exact"`.
    states, box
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
        About how many seconds a function is asked for.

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
    subject = subject_of(
        to_job(
            scenario,
            parameters,
            horizon,
            discount,
            goal,
            probability,
            avoid,
            within,
            grow,
            as_cut,
            box,
        )
    )
    axes = to_axes(subject.job, vary)
    varied = (
        [whole(each, named) for each in grid_points(subject.job, axes, random, seed)]
        if axes
        else []
    )
    if (claims or all_horizons) and not subject.claims.units:
        raise InputError(f"{subject.title} has no claims of its own: use mdpvalidate structure")
    is_ours = candidate is None or is_lean(candidate)
    run = Run(
        subject,
        solver,
        tolerance,
        (is_ours or all_horizons) if claims is None else claims,
        all_horizons,
    )
    with closing(to_candidate(run, candidate, time_limit, seed)) as chosen:
        if isinstance(chosen, Table):
            if to_integer(random, "the number of random scenarios", 0) and not axes:
                raise InputError(
                    "a table brings its own cases. Pass --random to mdpvalidate cases."
                )
            if named or box is not None:
                raise InputError("a table brings its own states, so it takes no --state or --box")
            examine_table(run, chosen, varied)
            return concluded(run, run.solver.name, chosen)
        thorough = not (standard or is_ours or subject.lists.is_named)
        groups = {"": varied} if varied else subject.lists.checked(named, random, seed, thorough)
        cases = [case for group in groups.values() for case in group]
        if is_ours:
            cases = [
                AllStates(c.job, list(c.states)) if isinstance(c, Questions) else c for c in cases
            ]
        run.examine_each(cases, chosen)
        return concluded(run, run.solver.name, chosen)


def concluded(run: Run, reference: str, candidate: Candidate) -> Report:
    run.conclude(candidate)
    return with_diagnosis(run, run.report(reference, candidate.name), candidate)
