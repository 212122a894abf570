"""The main job: the lean solver and the paper's claims against the generic route."""

import itertools
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from brute_force import random_scenario, random_states
from mdpbuild import InputError, LimitError, load_scenario
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.problems.building import build_problem
from mdpbuild.solvers.registry import SOLVERS
from mdpbuild.sources import to_problem
from mdpvalidate import LeanSolution, adjacency_graph, check
from mdpvalidate.checks.matrices import check_matrices
from mdpvalidate.offloading import claims
from mdpvalidate.offloading.lean import maps, solution
from mdpvalidate.offloading.reference import build_reference
from mdpvalidate.reference.built import Reference
from reports import by_name, failed

CLAIMS = ["lemma1", "proposition1", "lemma2", "lemma3"]
CLAIMS += ["theorem1", "proposition2", "theorem2", "reduction"]


@pytest.mark.parametrize("preset", ["fig4", "fig5", "fig6a", "fig6b", "fig6c"])
@pytest.mark.parametrize("reference", ["toolbox", "native"])
@pytest.mark.slow
def test_presets_pass_every_check(preset, reference):
    assert {each.status for each in check(preset, reference=reference).checks} == {"pass"}


@pytest.mark.parametrize("seed", range(40))
def test_random_scenarios_pass_with_and_without_a_tolerance(seed):
    scenario = load_scenario(random_scenario(seed), batch=1 + (seed % 4 == 0))
    for reference in ("toolbox", "exact"):
        report = check(scenario, reference=reference, states=random_states(scenario, seed, most=2))
        assert report.passed, report
    assert all(each.worst == 0 for each in report.checks if each.name != "matrices")


@pytest.mark.parametrize("p_a", [0, "1e-9", 0.5, "0.999999999", 1])
@pytest.mark.parametrize("mu", [0, "1e-9", "0.999999999", 1])
@pytest.mark.parametrize(
    ("offload", "penalty"), [(1, "1.000000001"), ("1e-9", "3e-9"), (1e9, 2e9), (1, 1e9)]
)
@pytest.mark.slow
def test_no_false_alarm_and_no_missing_state(p_a, mu, offload, penalty):
    scenario = load_scenario("fig5", N=4, T=150, p_a=p_a, mu=mu, C_o=offload, C_p=penalty)
    report = check(scenario)
    assert {each.status for each in report.checks} == {"pass"}, report
    assert report.state_count == 42


def test_arrivals_with_few_deadlines_still_get_the_whole_set():
    scenario = load_scenario("fig8", T=3, p=[0.5, 0.5] + [0] * 9)
    assert check(scenario, reference="native").state_count == 58_786


def test_an_extra_state_brings_its_relatives():
    scenario = load_scenario("fig5", mu=1, T=8)
    reference = build_reference(
        to_problem(scenario), SOLVERS["native"], np.array([(1, 2, 3, 4, 3)])
    )
    for state in [(0, 1, 1, 1, 3), (0, 0, 0, 1, 3), (0, 0, 0, 0, 2), (0, 1, 3, 4, 3)]:
        assert state in reference.mdp.states
    assert nx.is_arborescence(adjacency_graph(reference.mdp.states))


def test_claims_run_at_the_stated_horizons():
    chosen = claims.claim_horizons(3, 1000)
    assert chosen > {*range(1, 9), 1000} and len(chosen) < 25
    report = check(load_scenario("fig4", T=100), all_horizons=True)
    assert by_name(report)["theorem2"].cases == 14 * 100


def test_the_adjacency_graph_follows_definition_4():
    graph = adjacency_graph(itertools.product(range(3), repeat=3))
    assert set(graph.successors((0, 0, 0))) == {(1, 0, 0), (0, 1, 0), (0, 0, 1)}
    assert set(graph.successors((0, 1, 2))) == {(1, 1, 2), (0, 2, 2)}
    assert nx.is_arborescence(graph) and len(graph) == 27
    with pytest.raises(InputError):
        adjacency_graph([(0, 1), (0, 1, 2)])


LEMMA2_FAILS = {"N": 2, "p_a": "9/10", "mu": "1/3", "C_p": 3, "p": ["3/8", "1/2", "1/8"], "T": 1}
THEOREM1_FAILS = {"N": 3, "p_a": 1, "mu": 1, "C_p": 2, "p": ["1/3", "1/6", 0, "1/2"], "T": 3}


@pytest.mark.parametrize("reference", ["toolbox", "native", "exact"])
@pytest.mark.parametrize(
    ("settings", "local_cost", "claim"),
    [(LEMMA2_FAILS, "2/5", "lemma2"), (THEOREM1_FAILS, "3/2", "theorem1")],
)
def test_true_failures_under_a_local_cost(reference, settings, local_cost, claim):
    report = check(load_scenario(settings, C_o=1, local_cost=local_cost), reference=reference)
    assert claim in failed(report) and not report.passed
    assert not failed(report) & {"values", "decisions", "proposition1", "reduction", "theorem2"}
    if claim == "lemma2":
        example = by_name(report)[claim].counterexample
        assert (example.state, example.horizon) == ((0, 2), 1)


@pytest.mark.parametrize("seed", range(1, 40, 2))
def test_the_routes_agree_on_the_extensions(seed):
    report = check(random_scenario(seed, variants=True), reference="native")
    assert [each.status for each in report.checks[:3]] == ["pass"] * 3, report


def examined():
    return check("fig4", horizon=6, box=2, reference="native")


def break_solution(monkeypatch, field, state, change):
    """Change J (`values`), W (`after`) or F of the last L (`choices`) of one state at horizon 4."""
    stages = Reference.stages

    def broken(reference, horizons):
        position, table = reference.mdp.index(state), pair_table(reference.mdp)
        for stage in stages(reference, horizons):
            if stage.horizon == 4 and field == "choices":
                stage.choices().costs[table.start[position + 1] - 1] += change
            elif stage.horizon == 4:
                numbers = getattr(stage, field).copy()
                node = table.matrix.indices[table.start[position]]
                numbers[node if field == "after" else position] += change
                stage = replace(stage)
                vars(stage)[field] = numbers
            yield stage

    monkeypatch.setattr(Reference, "stages", broken)


@pytest.mark.parametrize(
    ("name", "field", "state", "change", "where"),
    [
        ("values", "values", (0, 1, 1), 1e-7, (0, 1, 1)),
        ("decisions", "after", (0, 0, 1), 5, (0, 0, 1)),
        ("proposition1", "values", (2, 0, 0), 1e-6, (2, 0, 0)),
        ("lemma2", "after", (0, 0, 1), 5, (0, 0, 2)),
        ("lemma3", "after", (1, 0, 0), -50, (1, 0, 0)),
        ("proposition2", "values", (0, 0, 1), 5, (0, 0, 1)),
        ("reduction", "after", (0, 2, 0), -50, (0, 2, 0)),
        # (0,0,1) keeps its task, so (0,0,2) may not offload both of its own.
        ("theorem1", "choices", (0, 0, 2), -50, (0, 0, 1)),
        ("theorem2", "choices", (0, 0, 2), -50, (0, 0, 2)),
    ],
)
def test_a_broken_solution_fails(monkeypatch, name, field, state, change, where):
    assert examined().passed
    break_solution(monkeypatch, field, state, change)
    result = by_name(examined())[name]
    assert result.status == "fail"
    assert (result.counterexample.state, result.counterexample.horizon) == (where, 4)


def test_lemma1_fails_with_a_wrong_algorithm_1(monkeypatch):
    assert not claims.lemma1(6).failed.any()
    monkeypatch.setattr(maps, "excess", lambda states, horizon: states[:, 0])
    cases = claims.lemma1(3)
    assert cases.failed.tolist() == [False, True, True] and cases.explain(1)[:2] == (2, 3)


def test_a_broken_lean_solver_fails(monkeypatch):
    answers = LeanSolution.answers

    def broken(*arguments):
        for values, actions in answers(*arguments):
            yield values * (1 + 1e-8), np.zeros_like(actions)

    monkeypatch.setattr(LeanSolution, "answers", broken)
    assert failed(check("fig4")) == {"values", "decisions"}


@pytest.mark.parametrize(
    ("owner", "name"), [(LeanSolution, "value"), (LeanSolution, "explain"), (solution, "run_to")]
)
def test_the_public_lean_solver_is_what_gets_checked(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_: 1 / 0)
    assert "ZeroDivisionError" in by_name(check("fig4"))["values"].counterexample.note


@pytest.mark.slow
def test_the_lean_solvers_early_stop_is_checked(monkeypatch):
    run_to = solution.run_to

    def hasty(*arguments):
        run = run_to(*arguments)
        return replace(run, converged=run.stage >= 6)

    monkeypatch.setattr(solution, "run_to", hasty)
    assert by_name(check("fig5"))["values"].counterexample.horizon == 7


@pytest.mark.parametrize("solver", ["toolbox", "native"])
@pytest.mark.parametrize("change", [[0.9, 0.9], [-1, 4], [np.nan, 1]])
def test_a_broken_matrix_fails(solver, change):
    job = to_problem("fig4")
    mdp = build_problem(job)
    mdp.events[1].matrix.data[:2] *= change
    results = list(check_matrices(Reference(job, mdp, SOLVERS[solver])))
    assert any(cases.failed.any() for cases in results)


def test_a_matrix_that_leaves_the_states_fails():
    reference = Reference(job := to_problem("fig4"), build_problem(job), SOLVERS["native"])
    reference.mdp.events[-1].matrix.indices[0] = len(reference.states)
    *_, cases = check_matrices(reference)
    assert cases.failed.sum() == 1 and cases.explain(0)[0] == "a closed set"


def test_refusals():
    with pytest.raises(InputError, match="C_p > C_o"):
        check(load_scenario("fig4", C_p=1))
    with pytest.raises(LimitError, match="stages"):
        check(load_scenario("fig4", T=10**9))
    with pytest.raises(InputError, match="name one"):
        check(box=2)
    with pytest.raises(InputError, match="rtol"):
        check("fig4", rtol=-1)
