"""Ready-made pytest tests for your own solver. In a test file:

from mdpvalidate.testing import case_tests, golden_tests, structure_tests

test_case = case_tests(my_solver)
test_golden = golden_tests(Path(__file__).parent / "golden", my_solver)
test_claim = structure_tests(my_model, ["value convex in n"])
"""

import glob
import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, Unpack

import pytest

from mdpbuild._support.files import PathLike
from mdpbuild.errors import InputError, refuse_beside
from mdpbuild.problems.grid import Varied, grid_points, point_name, to_axes
from mdpbuild.problems.memory import Memory, remembering
from mdpbuild.problems.options import Options
from mdpbuild.problems.ranges import GivenAssumptions, GivenRanges, to_region
from mdpbuild.solvers.registry import SOLVERS
from mdpbuild.sources import Source, to_problem
from mdpvalidate.api.checking import check
from mdpvalidate.api.kinds import report_on_inquiries
from mdpvalidate.api.regression import regress
from mdpvalidate.api.structure import check_structure, to_claims
from mdpvalidate.api.subjects import subject_of
from mdpvalidate.candidates.command import Words
from mdpvalidate.candidates.kinds import Given, is_function, is_lean
from mdpvalidate.candidates.timing import TIME_LIMIT
from mdpvalidate.questions import AllStates, Inquiry
from mdpvalidate.results import CheckResult, Report
from mdpvalidate.run.choosing import to_candidate
from mdpvalidate.run.setup import Setup
from mdpvalidate.structure.parsing import Given as ClaimGiven
from mdpvalidate.tolerance import Tolerance

__all__ = ["assert_passed", "case_tests", "golden_tests", "structure_tests"]


def assert_passed(report: Report) -> None:
    """Fail the running test unless a report passed. The message is the report.

    Parameters
    ----------
    report
        What `check`, `regress` or `check_structure` gave.

    Examples
    --------
    >>> import mdpvalidate
    >>> assert_passed(mdpvalidate.check("fig4", horizon=5))
    """
    __tracebackhide__ = True
    if not report.passed:
        pytest.fail(str(report), pytrace=False)


def case_tests(
    candidate: Given | None,
    model: Source | None = None,
    *,
    vary: Varied | None = None,
    ranges: GivenRanges | None = None,
    assume: GivenAssumptions | None = None,
    thorough: bool = False,
    random: int = 0,
    seed: int = 0,
    rtol: float | None = None,
    atol: float | None = None,
    time_limit: float = TIME_LIMIT,
    sample: int | None = None,
    states: Sequence[object] = (),
    run: Words | None = None,
    guarantee: str | float | None = None,
    tune: Varied | None = None,
    index: object = None,
    **options: Unpack[Options],
) -> Callable[..., None]:
    """Make a pytest test of a solver for each parameter setting of a model.

    All tests call the solver in the same process, which exposes a cache that ignores a parameter.

    Parameters
    ----------
    candidate
        A function or its name, as `check` takes it.
    model
        Any source. Without one there is a test for each standard offloading scenario.
    vary, random, seed
        The parameter settings, each of which gets a test. Without a model, `random` adds random
        scenarios.
    ranges, assume
        As for `check`. The whole search is one test, called `search`.
    thorough
        Whether to add a test of the thorough offloading cases.
    rtol, atol, time_limit, sample, states, run, guarantee, tune, index
        As for `check`.
    **options
        Those of `mdpbuild.Problem`, such as `parameters`, `horizon`, `discount` and `within`.

    Returns
    -------
    function
        A parametrised test. Give it a name that begins with `test_`.

    Examples
    --------
    >>> test_case = case_tests("lean")
    >>> test_case("agent-always")
    """
    subject = subject_of(to_problem(model, has_table=True, **options))
    others: dict[str, Any] = {"sample": sample, "run": run, "guarantee": guarantee, "index": index}
    others["tune"] = tune
    is_other_kind = any(each is not None for each in others.values())
    others |= {"states": states, "seed": seed, "rtol": rtol, "atol": atol, "time_limit": time_limit}
    if to_region(subject.problem, ranges, assume):
        refuse_beside("ranges", {"vary": vary, "thorough": thorough})
        others |= {"ranges": ranges, "assume": assume, "random": random}
        return _parametrised(["search"], lambda _: check(subject.problem, candidate, **others))
    if is_other_kind or states or subject.problem.subject_to:
        axes = to_axes(subject.problem, vary)
        problems = {
            point_name(problem, axes) or "model": problem
            for problem in grid_points(subject.problem, axes, random, seed)
        }
        return _parametrised(problems, lambda case: check(problems[case], candidate, **others))
    if candidate is None or not (is_lean(candidate) or is_function(candidate)):
        raise InputError("case_tests asks a function. For a table, use assert_passed(check(...)).")
    setup = Setup(subject, SOLVERS["toolbox"], Tolerance(rtol, atol))
    chosen = to_candidate(setup, candidate, time_limit, seed)
    groups: dict[str, Sequence[Inquiry]]
    if axes := to_axes(subject.problem, vary):
        points = grid_points(subject.problem, axes, random, seed)
        groups = {point_name(problem, axes): [AllStates(problem)] for problem in points}
    else:
        groups = subject.lists.checked([], random, seed, thorough)

    memory = Memory()

    @remembering(memory)
    def checked(case: str) -> Report:
        return report_on_inquiries(setup, groups[case], chosen.fresh_copy())

    return _parametrised(groups, checked)


def _parametrised(names: Iterable[str], report: Callable[[str], Report]) -> Callable[..., None]:
    @pytest.mark.parametrize("case", [*names])
    def test(*given: Any, case: str = "", request: object = None) -> None:
        assert_passed(report(case or given[-1]))

    # In a class, pytest takes the first argument for `self`. Elsewhere it is a harmless fixture.
    test.__signature__ = inspect.signature(lambda request, case: None)
    return test


def golden_tests(
    files: PathLike,
    candidate: Given | None = None,
    *,
    model: Source | None = None,
    reference: str = "toolbox",
    rtol: float | None = None,
    atol: float | None = None,
    time_limit: float = TIME_LIMIT,
    run: Words | None = None,
) -> Callable[..., None]:
    """Make a pytest test for each golden file.

    Parameters
    ----------
    files
        One file, a directory of them, or a glob pattern.
    candidate, model, reference, rtol, atol, time_limit, run
        As for `regress`.

    Returns
    -------
    function
        A parametrised test. Give it a name that begins with `test_`.

    Raises
    ------
    InputError
        If there is no such file.

    Examples
    --------
    >>> import mdpvalidate
    >>> mdpvalidate.record("fig4", "fig4.json", horizon=5)
    >>> test_golden = golden_tests("fig4.json")
    >>> test_golden("fig4.json")
    """
    place = Path(files)
    found = place.glob("*.json") if place.is_dir() else map(Path, glob.glob(str(place)))
    paths = [place] if place.is_file() else sorted(found)
    if not paths:
        raise InputError(f"{files}: no golden files there. mdpvalidate record writes one.")

    @pytest.mark.parametrize("path", paths, ids=[path.stem for path in paths])
    def test(path: Path) -> None:
        limits: dict[str, Any] = {"rtol": rtol, "atol": atol, "time_limit": time_limit}
        assert_passed(regress(path, candidate, model=model, reference=reference, run=run, **limits))

    return test


def structure_tests(
    source: Source, claims: ClaimGiven | Iterable[ClaimGiven], **options: Any
) -> Callable[..., None]:
    """Make a pytest test for each claim about the shape of a solution. The model is solved once.

    Parameters
    ----------
    source, claims, **options
        As for `check_structure`. The test of a claim that cannot be tested fails.

    Returns
    -------
    function
        A parametrised test. Give it a name that begins with `test_`.

    Raises
    ------
    InputError
        For an unknown claim, or if there is none.

    Examples
    --------
    >>> test_claim = structure_tests("fig4", ["theorem1", "theorem2"], horizon=5)
    >>> test_claim("theorem1")
    """
    claims = (
        list(claims) if isinstance(claims, Iterable) and not isinstance(claims, str) else [claims]
    )
    if not (names := [claim.name for claim in to_claims(claims, None)]):
        raise InputError("structure_tests needs a claim. mdpvalidate structure suggests some.")
    solved = cache(lambda: check_structure(source, claims, **options))

    @pytest.mark.parametrize("claim", names)
    def test(claim: str) -> None:
        result = solved().checks[names.index(claim)]
        if result.status != "pass":
            assert_passed(_about(solved(), result))

    return test


def _about(report: Report, result: CheckResult) -> Report:
    """The part of a report that concerns one check."""
    search = report.search
    if search:
        own = tuple(each for each in search.failures if each.check == result.name)
        search = replace(search, failures=own)
    return replace(report, checks=(result,), search=search)
