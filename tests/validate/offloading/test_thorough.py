"""The default check of an offloading function, and `cases --thorough`."""

import csv
import io
import shutil
import subprocess
import time

import pytest

import faulty
from mdpbuild import load_scenario
from mdpbuild.solvers.registry import SOLVERS
from mdpbuild.sources import to_problem
from mdpvalidate import check
from mdpvalidate.api.subjects import subject_of
from mdpvalidate.candidates.callers import Caller
from mdpvalidate.candidates.function import StateFunction
from mdpvalidate.candidates.guarding import deep_recursion
from mdpvalidate.offloading import thorough
from mdpvalidate.run.full import check_fully
from mdpvalidate.run.setup import Setup
from mdpvalidate.run.summary import summarize
from mdpvalidate.testing import case_tests
from mdpvalidate.tolerance import Tolerance
from places import EXAMPLES
from reports import example, failed
from subtle import FAULTS, solver

pytestmark = pytest.mark.slow

RIGHT = solver()


@pytest.fixture(scope="module")
def default_questions():
    """What the default check asks, in its order, with the answers of a solver that passes it."""
    asked = {}

    def recorded(*question):
        return asked.setdefault(question, RIGHT(*question))

    report = check(candidate=recorded, time_limit=200)
    assert report.passed and "asked all" in str(report), report
    return asked


def test_there_are_over_thirty_faults():
    assert len(FAULTS) > 30


@pytest.mark.parametrize("fault", FAULTS)
def test_the_default_check_catches_each_fault(default_questions, fault):
    """The whole check takes seconds, so the scenario that shows the fault is found first."""
    solve = solver(FAULTS[fault])
    for question, (value, action) in default_questions.items():
        with deep_recursion():
            got, chosen = solve(*question)
        if abs(got - value) > 2e-9 * value + 2e-12 * question[0].C_o or abs(chosen - action) > 250:
            break
    else:
        pytest.fail("no question shows it")
    subject, scenario = subject_of(to_problem(None)), question[0]
    candidate = StateFunction(Caller(solve, fault), 200, 0, False)
    setup = Setup(subject, SOLVERS["native"], Tolerance())
    cases = [case for group in subject.lists.checked([], 0, 0, True).values() for case in group]
    telling = [case for case in cases if case.problem.parameters == scenario]
    summary = summarize(check_fully(setup, candidate, telling))
    assert failed(summary.report(setup, "native", fault)) & {"values", "decisions"}


def test_a_key_without_the_penalty_fails_end_to_end():
    stale = solver(FAULTS["a key without C_p"])
    assert stale(load_scenario("fig4"), (1, 0, 0), 1)[0] == pytest.approx(1.6)
    assert RIGHT(load_scenario("fig4", C_p=10), (1, 0, 0), 1)[0] == pytest.approx(3.7)
    assert check(candidate=solver(FAULTS["a key without C_p"]), standard=True).passed
    report = check(candidate=solver(FAULTS["a key without C_p"]))
    assert not report.passed and report.diagnosis == []


def test_the_cases_have_every_kind():
    cases = thorough.every_size()
    scenarios = [case.problem.parameters for case in cases]
    assert {each.N for each in scenarios} == {1, 2, 3, 4, 5, 6}
    assert max(sum(state) for case in cases for state in case.states) > 500
    assert max(case.horizon.max() for case in cases) > 500
    assert min(each.C_o for each in scenarios) < 1e-9 and max(each.C_p for each in scenarios) > 1e30


def test_the_literal_algorithm_passes():
    report = check(candidate="mdpvalidate.offloading.algorithm_ii:solve")
    assert report.passed, report


def test_a_plain_recursion_without_a_memo_table_passes(run, tmp_path):
    (tmp_path / "plain.py").write_text(
        (EXAMPLES / "my_solver.py").read_text().replace("@cache", "")
    )
    done = run("mdpvalidate check --candidate plain.py:solve --time-limit 2")
    assert done.status == 0 and "too slow for some of the thorough cases" in done.out, done.out


def test_a_timeout_on_a_thorough_case_only_limits_coverage():
    def tires(scenario, state, horizon):
        time.sleep(60 * (sum(state) > 100))
        return RIGHT(scenario, state, horizon)

    report = check(candidate=tires, time_limit=1)
    assert report.passed and "many tasks" in str(report)


def test_a_sample_keeps_each_kind_of_case():
    seen = set()

    def slow(scenario, state, horizon):
        time.sleep(0.01)
        seen.update({scenario.N, f"{sum(state) > 100} tasks", f"{horizon > 100} stages"})
        seen.update({f"{scenario.C_o > 1e9} large", f"{scenario.C_o < 1e-9} tiny"})
        return RIGHT(scenario, state, horizon)

    report = check(candidate=slow, time_limit=1)
    assert report.passed and "a sample" in str(report)
    assert seen >= {1, 2, 3, 4, 5, 6, "True tasks", "True stages", "True large", "True tiny"}


def test_a_solver_for_one_size_gets_a_note_but_one_that_raises_here_and_there_fails():
    def four(scenario, state, horizon):
        _, _, _, _ = state
        return RIGHT(scenario, state, horizon)

    report = check(candidate=four)
    assert report.passed and "not checked at N=1, N=2, N=3, N=5, N=6" in str(report)

    def patchy(scenario, state, horizon):
        return RIGHT(scenario, state, horizon)[0] / (state != (0, 1))

    assert "ZeroDivisionError" in example(check(candidate=patchy)).note


def test_a_known_mistake_is_still_named():
    report = check(candidate=faulty.solver("serving the latest task"), time_limit=3)
    assert report.diagnosis == ["serving the latest task"] and example(report).scenario.N == 2


def test_case_tests_are_thorough_on_request():
    assert "thorough" not in case_tests(RIGHT).pytestmark[0].args[1]
    with pytest.raises(pytest.fail.Exception, match="FAILED"):
        case_tests(solver(FAULTS["infinity as 1e9"]), thorough=True)("thorough")


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(("option", "size"), [("", "4"), ("--set N=2", "2"), ("--set N=6", "6")])
def test_a_thorough_table(run, tmp_path, option, size):
    subprocess.run(["cc", "-O2", "-o", tmp_path / "solver", EXAMPLES / "solver.c"], check=True)
    cases = run(f"mdpvalidate cases --thorough {option}").out
    assert {row["N"] for row in csv.DictReader(io.StringIO(cases))} == {size}
    filled = subprocess.check_output([tmp_path / "solver"], input=cases, text=True)
    done = run("mdpvalidate check --candidate -", stdin=filled)
    assert done.status == 0, done.out
    if size == "2":
        cut = run("mdpvalidate check --candidate -", stdin="".join(filled.splitlines(True)[:50]))
        assert cut.status == 1 and "Did the solver crash?" in cut.out


def test_thorough_takes_only_a_size(run):
    run("mdpvalidate cases --thorough --set N=7").refused("from 1 to 6")
    run("mdpvalidate cases fig4 --thorough").refused("its own scenarios")
