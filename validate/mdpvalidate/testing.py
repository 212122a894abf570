"""Ready-made pytest tests for your own solver. In a test file:

from mdpvalidate.testing import case_tests, golden_tests

test_case = case_tests(my_solver)
test_golden = golden_tests(Path(__file__).parent / "golden", my_solver)
"""

import glob
from collections.abc import Callable
from pathlib import Path

import pytest

from mdpbuild._support.files import PathLike
from mdpbuild.errors import InputError
from mdpvalidate.candidates.function import TIME_LIMIT
from mdpvalidate.candidates.kinds import Given, to_candidate
from mdpvalidate.checking import Run
from mdpvalidate.findings import Findings
from mdpvalidate.golden.regression import regress
from mdpvalidate.offloading.cases import random_cases, standard_cases
from mdpvalidate.report.results import Report
from mdpvalidate.tolerance import Tolerance

__all__ = ["assert_passed", "case_tests", "golden_tests"]


def assert_passed(report: Report) -> None:
    """Fail the running test, with the report and its counterexamples as the message."""
    __tracebackhide__ = True
    if not report.passed:
        pytest.fail(str(report), pytrace=False)


def case_tests(
    candidate: Given,
    *,
    random: int = 0,
    seed: int = 0,
    rtol: float | None = None,
    atol: float | None = None,
    time_limit: float = TIME_LIMIT,
) -> Callable[..., None]:
    """A test of a function for each standard scenario, and for each of `random` random ones."""
    chosen, cases = to_candidate(candidate), standard_cases() | random_cases(random, seed)
    if chosen.table is not None:
        raise InputError("case_tests asks a function. For a table, use assert_passed(check(...)).")

    @pytest.mark.parametrize("case", cases)
    def test(case: str) -> None:
        run = Run(chosen, "toolbox", Findings(Tolerance(rtol, atol), None), time_limit, seed)
        assert_passed(run.ask(None, [cases[case]]))

    return test


def golden_tests(
    files: PathLike,
    candidate: Given | None = None,
    *,
    reference: str = "toolbox",
    rtol: float | None = None,
    atol: float | None = None,
    time_limit: float = TIME_LIMIT,
) -> Callable[..., None]:
    """A test for each golden file. `files` is one file, a directory of them or a glob pattern."""
    place = Path(files)
    found = place.glob("*.json") if place.is_dir() else map(Path, glob.glob(str(place)))
    paths = [place] if place.is_file() else sorted(found)
    if not paths:
        raise InputError(f"{files}: no golden files there. mdpvalidate record writes one.")

    @pytest.mark.parametrize("path", paths, ids=[path.stem for path in paths])
    def test(path: Path) -> None:
        assert_passed(
            regress(
                path, candidate, reference=reference, rtol=rtol, atol=atol, time_limit=time_limit
            )
        )

    return test
