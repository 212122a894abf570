"""`check_structure`: claims about the shape of a model's solution."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mdpbuild._support.numerals import Horizon, Number, to_integer
from mdpbuild.errors import InputError
from mdpbuild.formats.options import Names
from mdpbuild.jobs.grid import Varied, grid_points, to_axes
from mdpbuild.model import Ranges, to_box
from mdpbuild.solvers.registry import find_solver
from mdpbuild.sources import Source, to_job
from mdpvalidate.api.subjects import NAMED_CLAIMS, subject_of
from mdpvalidate.run.lists import whole
from mdpvalidate.run.runner import Run
from mdpvalidate.structure.claim import Claim
from mdpvalidate.structure.parsing import Given, to_claim
from mdpvalidate.structure.results import StructureReport
from mdpvalidate.structure.searching import Search
from mdpvalidate.structure.users import Graph
from mdpvalidate.tolerance import Tolerance


def check_structure(
    source: Source,
    claims: Given | Iterable[Given] | None = None,
    where: Any = None,
    graph: Graph = None,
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
    random: int = 0,
    seed: int = 0,
    reference: str = "toolbox",
    states: Iterable[object] = (),
    all_horizons: bool = False,
    names: Names | None = None,
    layout: str | None = None,
) -> StructureReport:
    """Test claims about the shape of the optimal values and policy.

    A pass is evidence at the points and horizons that were tried, and no proof.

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
        The states to judge: a predicate, or ranges such as `{"n": (0, 15)}`.
    graph
        The networkx graph on whose edges a function with a neighbour is called, or a function that
        makes it from the states. The default is `grid_graph`.
    parameters, horizon, discount, goal, probability, avoid, vary, random, seed, reference, states
        As for `check`.
    within, grow, as_cut
        Cut the model to a box. Claims about its states are judged on the solution of a wider one,
        unless `as_cut`.
    all_horizons
        Whether to test each horizon even if there are over 100, and not a spread.
    names, layout
        How to read a model file, as for `mdpbuild.load`.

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
    chosen, solver = to_claims(claims, graph), find_solver(reference)
    job = to_job(source, names=names, layout=layout)
    job = to_job(job, parameters, horizon, discount, goal, probability, avoid, within, grow, as_cut)
    subject, axes, named = subject_of(job), to_axes(job, vary), list(states or ())
    if not axes and to_integer(random, "the number of random points", 0):
        raise InputError("--random samples the points of a grid, so give one with --vary")
    where = where if callable(where) else to_box(where, "--where", may_be_open=True)
    search = Search(
        Run(subject, solver, Tolerance()), chosen, NAMED_CLAIMS, where, all_horizons, axes
    )
    for each in grid_points(job, axes, random, to_integer(seed, "the seed", 0)):
        search.examine(whole(each, named))
    search.go_across()
    return search.report()


def to_claims(given: Given | Iterable[Given] | None, graph: Graph) -> list[Claim]:
    if given is None:
        return []
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    claims = [to_claim(each, NAMED_CLAIMS, graph) for each in dict.fromkeys(listed)]
    names = [claim.name for claim in claims]
    for place, claim in enumerate(claims, 1):  # Two functions may have one name, as lambdas do.
        claim.name = f"{claim.name} ({place})" if names.count(claim.name) > 1 else claim.name
    return claims
