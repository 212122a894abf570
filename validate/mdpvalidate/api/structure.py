"""`check_structure`: claims about the shape of a model's solution."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from mdpbuild._support.files import PathLike, require_distinct, require_writable
from mdpbuild._support.numerals import to_integer
from mdpbuild.errors import InputError, refuse_beside
from mdpbuild.model import to_box
from mdpbuild.problems.grid import Axis, Varied, grid_points, to_axes
from mdpbuild.problems.options import Options
from mdpbuild.problems.problem import Problem
from mdpbuild.problems.ranges import GivenAssumptions, GivenRanges, Region, to_region
from mdpbuild.solvers.registry import find_solver
from mdpbuild.sources import Source, to_problem
from mdpvalidate.api.reproducing import reproduction
from mdpvalidate.api.subjects import NAMED_CLAIMS, subject_of
from mdpvalidate.ranges.claims import search_claims
from mdpvalidate.ranges.plan import to_plan
from mdpvalidate.run.setup import Setup
from mdpvalidate.structure.batches import run_search
from mdpvalidate.structure.claim import Claim
from mdpvalidate.structure.parsing import Given, to_claim
from mdpvalidate.structure.results import StructureReport
from mdpvalidate.structure.scope import Where
from mdpvalidate.structure.search import Search
from mdpvalidate.structure.users import Graph, UserClaim
from mdpvalidate.tolerance import Tolerance


def check_structure(
    source: Source,
    claims: Given | Iterable[Given] | None = None,
    where: Any = None,
    graph: Graph = None,
    *,
    vary: Varied | None = None,
    ranges: GivenRanges | None = None,
    assume: GivenAssumptions | None = None,
    random: int = 0,
    seed: int = 0,
    reference: str = "toolbox",
    states: Iterable[object] = (),
    all_horizons: bool = False,
    jobs: int | None = None,
    plot: PathLike | None = None,
    **options: Unpack[Options],
) -> StructureReport:
    """Test claims about the shape of the optimal values and policy.

    A pass is evidence at the parameter settings and horizons that were tried. For a proof, see
    `mdpvalidate.prove`.

    Parameters
    ----------
    source
        Any source, as `check` takes it.
    claims
        Texts such as `"policy threshold in n"`, or functions `claim(at, state)` and
        `claim(at, state, neighbour)` that return a truth value. `at` has `value(s)`, `q(s)`,
        `optimal_actions(s)`, `at_most(a, b)`, `horizon` and `parameters`. With no claim, all that
        fit are tried.
    where
        The states in which to test the claims: a predicate, or ranges such as `{"n": (0, 15)}`.
    graph
        The networkx graph on whose edges a function with a neighbour is called, or a function that
        makes it from the states. The default is `grid_graph`.
    vary, ranges, assume, random, seed, reference, states
        As for `check`. A search confirms each counterexample in fractions, if the model allows.
    all_horizons
        Whether to test each horizon even if there are over 100. By default, a selection of them is
        then tested.
    jobs
        The largest number of processes among which the parameter settings are shared. By default
        all are examined in this one. The report is the same either way.
    plot
        A PNG, SVG or PDF file to write. It shows what each claim found, such as a threshold,
        against the first parameter of `vary`.
    **options
        Those of `mdpbuild.Problem`, such as `parameters`, `horizon`, `discount` and `within`.

    Returns
    -------
    Report
        It is true if some claim was tested and none failed. Each of its `checks` also has `found`,
        `every`, and the outcome at each of the `points`.

    Raises
    ------
    InputError
        For an unknown claim or variable, a function that raises, or a source that cannot be solved.

    Examples
    --------
    >>> import math, mdpbuild, mdpvalidate
    >>> def outcomes(wear, action):
    ...     return [(1, 0, 7)] if action == "mend" else [(1, wear + 1, wear)]
    >>> model = mdpbuild.Model.from_functions(
    ...     0, lambda wear: ["run", "mend"], outcomes, variables=["wear"], horizon=math.inf
    ... )
    >>> report = mdpvalidate.check_structure(
    ...     model, ["policy threshold in wear"], within={"wear": (0, 10)}
    ... )
    >>> report.passed, report.checks[0].found
    (True, {'threshold': 3})
    """
    chosen = to_claims(claims, graph)
    processes = 1 if jobs is None else to_integer(jobs, "jobs", 1)
    problem = to_problem(source, **options)
    refuse_beside("a claim about structure", {"--subject-to": problem.subject_to})
    axes = to_axes(problem, vary)
    region = to_region(problem, ranges, assume)
    seed = to_integer(seed, "the seed", 0)
    where = where if callable(where) else to_box(where, "--where", may_be_open=True)
    if plot is not None:
        _require_plottable(plot, problem, axes)
    if region:
        refuse_beside("--range", {"--vary": axes})
        return search_structure(
            problem,
            chosen,
            region,
            random,
            seed,
            where=where,
            states=list(states or ()),
            reference=reference,
            all_horizons=all_horizons,
            processes=processes,
        )
    if not axes and to_integer(random, "the number of random settings", 0):
        raise InputError("--random samples the settings of --vary or --range, so give one")
    make_search = partial(
        _search,
        is_survey=not chosen,
        where=where,
        states=list(states or ()),
        axes=axes,
        random=random,
        seed=seed,
        reference=reference,
        all_horizons=all_horizons,
    )
    search = replace(make_search(problem), claims=chosen)
    report = run_search(search, make_search, processes)
    if plot is not None:
        from mdpbuild._support.plotting import plain_text, save_figure
        from mdpvalidate.report.found import draw_found

        with plain_text():
            save_figure(draw_found(report, axes, search.points), plot)
    return report


def _require_plottable(path: PathLike, problem: Problem, axes: Sequence[Axis]) -> None:
    from mdpbuild._support.plotting import require_picture_name  # matplotlib is slow to import.

    if not axes:
        raise InputError(
            "--plot draws what the claims find against a parameter, so give its values with "
            "--vary. For the policy at one setting, use mdpbuild solve --plot."
        )
    require_picture_name(path)
    require_writable(path)
    require_distinct([path], problem.family.files)


def search_structure(
    problem: Problem,
    claims: Sequence[Claim | str],
    region: Region,
    count: int = 0,
    seed: int = 0,
    deadline: float | None = None,
    *,
    where: Where = None,
    states: Sequence[object] = (),
    reference: str = "toolbox",
    all_horizons: bool = False,
    processes: int = 1,
) -> StructureReport:
    """Search a region for counterexamples. Without ranges, it is the problem's one setting.

    The search is interrupted once `time.monotonic()` has passed the `deadline`.
    """
    chosen = [each if isinstance(each, Claim) else to_claim(each, NAMED_CLAIMS) for each in claims]
    keywords = {
        "where": where,
        "states": [*states],
        "reference": None if reference == "toolbox" else reference,
        "all_horizons": all_horizons or None,
    }

    def keywords_for(name: str) -> dict[str, Any]:
        claim = next((each for each in chosen if each.name == name), None)
        own = claim.keywords() if isinstance(claim, UserClaim) else {"claims": [name]}
        return {**own, **keywords}

    reproduce = partial(reproduction, "structure", keywords_for)
    plan = to_plan(problem, region, count, seed, reproduce, deadline)
    make_search = partial(
        _search,
        is_survey=not chosen,
        where=where,
        states=states,
        axes=(),
        random=0,
        seed=seed,
        reference=reference,
        all_horizons=all_horizons,
    )
    search = replace(make_search(problem), claims=chosen)
    return search_claims(plan, search, make_search, processes)


def _search(
    problem: Problem,
    *,
    is_survey: bool,
    where: Where,
    states: Sequence[object],
    axes: Sequence[Axis],
    random: int,
    seed: int,
    reference: str,
    all_horizons: bool,
) -> Search:
    """A search without its claims. Each process that takes part in it makes its own."""
    solver = find_solver(reference)
    return Search(
        Setup(subject_of(problem), solver, Tolerance(), all_horizons=all_horizons),
        claims=(),
        is_survey=is_survey,
        named_claims=NAMED_CLAIMS,
        where=where,
        states=states,
        axes=axes,
        points=grid_points(problem, axes, random, seed),
    )


def to_claims(given: Given | Iterable[Given] | None, graph: Graph) -> list[Claim]:
    if given is None:
        return []
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    claims = [to_claim(each, NAMED_CLAIMS, graph) for each in dict.fromkeys(given)]
    # Findings name their claim, and two functions may have one name, as lambdas do.
    names = [claim.name for claim in claims]
    for place, claim in enumerate(claims, 1):
        if names.count(claim.name) > 1:
            claim.name = f"{claim.name} ({place})"
    return claims
