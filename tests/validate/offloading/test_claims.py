"""The main job: the lean solver and the paper's claims against the generic route."""

import ast
import itertools
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import mdpbuild
import mdpvalidate
from brute_force import random_scenario, random_states
from mdpbuild import InputError, LimitError, build, load_scenario
from mdpvalidate import adjacency_graph, check
from mdpvalidate.checks.matrices import check_matrices
from mdpvalidate.findings import Findings
from mdpvalidate.offloading import claims
from mdpvalidate.offloading.lean import horizons, maps
from mdpvalidate.reference import Reference, build_reference
from mdpvalidate.tolerance import Tolerance

CLAIMS = ["lemma1", "proposition1", "lemma2", "lemma3"]
CLAIMS += ["theorem1", "proposition2", "theorem2", "reduction"]


def by_name(report):
    return {each.name: each for each in report.checks}


def failed(report):
    return {each.name for each in report.checks if each.status == "fail"}


@pytest.mark.parametrize("preset", ["fig4", "fig5", "fig6a", "fig6b", "fig6c"])
@pytest.mark.parametrize("reference", ["toolbox", "native"])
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
    reference = build_reference(scenario, "native", np.array([(1, 2, 3, 4, 3)]))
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


@pytest.fixture
def reference():
    box = np.array(list(itertools.product(range(3), repeat=3)))
    return build_reference(load_scenario("fig4", T=6), "native", box)


def examined(reference):
    findings = Findings(Tolerance(), claims=True)
    findings.examine_lean(reference)
    return findings.report("native", "lean")


def break_solution(monkeypatch, field, state, change):
    """Change J (`values`) or W (`after`) of one state at horizon 4."""
    truths = Reference.truths

    def broken(reference, horizons):
        position = reference.mdp.index(state)
        if field == "after":
            position = reference.pair_target[reference.start[position]]
        for truth in truths(reference, horizons):
            numbers = getattr(truth, field).copy()
            numbers[position] += change * (truth.horizon == 4)
            yield replace(truth, **{field: numbers})

    monkeypatch.setattr(Reference, "truths", broken)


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
    ],
)
def test_a_broken_solution_fails(monkeypatch, reference, name, field, state, change, where):
    assert examined(reference).passed
    break_solution(monkeypatch, field, state, change)
    result = by_name(examined(reference))[name]
    assert result.status == "fail"
    assert (result.counterexample.state, result.counterexample.horizon) == (where, 4)


@pytest.mark.parametrize("name", ["theorem1", "theorem2"])
def test_the_theorems_fail_where_a_state_offloads_past_a_stop(monkeypatch, reference, name):
    """(0,0,1) keeps its task, so (0,0,2) may not offload both of its own."""
    truth = next(reference.truths([4]))
    choices, first = truth.choices.copy(), reference.start[reference.mdp.index((0, 0, 2))]
    choices[first + 2] = 0
    vars(truth)["choices"] = choices
    monkeypatch.setattr(Reference, "truths", lambda *_: iter([truth]))
    result = by_name(examined(reference))[name]
    assert result.status == "fail"
    assert result.counterexample.state == {"theorem1": (0, 0, 1), "theorem2": (0, 0, 2)}[name]


def test_lemma1_fails_with_a_wrong_algorithm_1(monkeypatch):
    assert not claims.lemma1(6).failed.any()
    monkeypatch.setattr(maps, "excess", lambda states, horizon: states[:, 0])
    cases = claims.lemma1(3)
    assert cases.failed.tolist() == [False, True, True] and cases.explain(1)[:2] == (2, 3)


def test_a_broken_lean_solver_fails(monkeypatch):
    answers = horizons.answers

    def broken(*arguments):
        for values, actions in answers(*arguments):
            yield values * (1 + 1e-8), np.zeros_like(actions)

    monkeypatch.setattr(horizons, "answers", broken)
    assert failed(check("fig4")) == {"values", "decisions"}


@pytest.mark.parametrize("solver", ["toolbox", "native"])
@pytest.mark.parametrize("change", [[0.9, 0.9], [-1, 4], [np.nan, 1]])
def test_a_broken_matrix_fails(solver, change):
    scenario = load_scenario("fig4", T=2)
    mdp = build(scenario.model())
    mdp.events[1].matrix.data[:2] *= change
    results = list(check_matrices(Reference(scenario, mdp, solver)))
    assert any(cases.failed.any() for cases in results)


def test_a_matrix_that_leaves_the_states_fails(reference):
    reference.mdp.events[-1].matrix.indices[0] = len(reference.states)
    *_, cases = check_matrices(reference)
    assert cases.failed.sum() == 1 and cases.explain(0)[0] == "a closed set"


def test_refusals():
    with pytest.raises(InputError, match="C_p > C_o"):
        check(load_scenario("fig4", C_p=1))
    with pytest.raises(InputError, match="finite horizon"):
        check(load_scenario("fig4", T="inf"))
    with pytest.raises(LimitError, match="stages"):
        check(load_scenario("fig4", T=10**9))
    with pytest.raises(InputError, match="name one"):
        check(box=2)
    with pytest.raises(InputError, match="rtol"):
        check("fig4", rtol=-1)


def imports(folder):
    for path in Path(folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


def test_the_routes_share_only_the_scenario():
    assert not [name for name in imports(mdpbuild.__path__[0]) if "mdpvalidate" in name]
    plumbing = {"errors", "limits", "numerals", "progress"}
    allowed = {*plumbing, "offloading.scenario", "offloading.settings"}
    for name in imports(Path(mdpvalidate.__path__[0], "lean")):
        if name.startswith(("mdpbuild", "mdpvalidate")):
            assert name.startswith("mdpvalidate.lean") or name.partition(".")[2] in allowed
    code = "import sys, mdpvalidate; mdpvalidate.solve_lean('fig4').value(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"mdpbuild.builder", "mdpbuild.offloading.dynamics"} & {*loaded}
