"""Writing a model and reading it back, from Python and from the command line."""

import math
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import mdpbuild
from mdpbuild import InputError, InputWarning, LimitError
from mdpbuild.formats import lines, mat, writing
from model_samples import (
    PUMP,
    READABLE,
    example,
    export_quietly,
    table_mdp,
    table_values,
    values,
    write_pump,
)
from places import EXAMPLES, STORED
from reference_values import EMPTY_AT_1000

every_format = pytest.mark.parametrize("suffix", READABLE)


def assert_same(loaded, mdp):
    assert list(loaded.states) == list(mdp.states)
    assert loaded.states.variables == mdp.states.variables
    for name in ("actions", "starts", "maximize", "horizon", "scenario"):
        assert getattr(loaded, name) == getattr(mdp, name), name
    assert float(loaded.discount) == float(mdp.discount)
    assert values(loaded, 0) == values(mdp, 0)
    new, old = loaded.flatten(), mdp.flatten()
    for name in ("cost", "pair_state", "pair_action"):
        assert getattr(new, name).tolist() == getattr(old, name).tolist(), name
    assert abs(new.matrix - old.matrix).max() <= 1e-15


@every_format
def test_a_scenario_comes_back(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr(writing, "_BLOCK_ENTRIES", 1000)  # Blocks end in the middle of a state.
    monkeypatch.setattr(lines, "_BLOCK", 1000)
    scenario = mdpbuild.load_scenario("fig5")
    mdp = mdpbuild.build(scenario.model(), starts=[(0, 0, 3, 0, 2)])
    mdpbuild.export(mdp, tmp_path / f"fig5{suffix}")
    loaded = mdpbuild.load(tmp_path / f"fig5{suffix}")
    assert_same(loaded, mdp)
    assert loaded.scenario == scenario.to_dict()
    assert mdpbuild.solve(loaded).value() == approx(EMPTY_AT_1000["fig5"], abs=1e-9)


words = st.sampled_from(["init", "a3", "3", "", "a b", "a_b", "__NOLABEL__", "é\n", "//", "[1]"])
atoms = st.integers(-3, 3) | st.just(2**70) | words | st.text(max_size=3)
labels = atoms | st.tuples(atoms) | st.tuples(atoms, st.tuples(atoms))
vectors = st.tuples(st.integers(-(2**31) + 1, 2**31 - 1), st.integers(0, 1))


@st.composite
def tables(draw):
    kind = draw(st.sampled_from([labels, vectors, st.integers(-5, 5)]))
    states = draw(st.lists(kind, min_size=1, max_size=4, unique=True))
    actions = draw(st.lists(labels, min_size=1, max_size=4, unique=True))
    sign = draw(st.sampled_from([1, -1]))

    def outcomes():
        weights = draw(st.lists(st.integers(1, 9), min_size=1, max_size=3))
        amount = sign * Fraction(draw(st.integers(0, 50)), 7)
        return [(Fraction(w, sum(weights)), draw(st.sampled_from(states)), amount) for w in weights]

    some_actions = st.lists(st.sampled_from(actions), min_size=1, unique=True)
    return {state: {action: outcomes() for action in draw(some_actions)} for state in states}


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    table=tables(),
    maximize=st.booleans(),
    discount=st.sampled_from([1, 0.9, Fraction(1, 3), 0]),
    horizon=st.sampled_from([None, 4, math.inf]),
    has_terminal=st.booleans(),
)
@pytest.mark.slow
def test_any_small_model_comes_back(
    tmp_path_factory, table, maximize, discount, horizon, has_terminal
):
    terminal = {state: has_terminal * (place - 1.5) for place, state in enumerate(table)}
    options = {"maximize": maximize, "discount": discount, "horizon": horizon}
    mdp = table_mdp(
        table, reversed(table), terminal=terminal.get if has_terminal else None, **options
    )
    expected = table_values(table, 3, max if maximize else min, discount, terminal)
    folder = tmp_path_factory.mktemp("model")
    for suffix in READABLE:
        loaded = mdpbuild.load(export_quietly(mdp, folder / f"model{suffix}")[0])
        assert_same(loaded, mdp)
        solution = mdpbuild.solve(loaded, 3, "native")
        assert [solution.value(state) for state in table] == approx(expected, rel=1e-12, abs=1e-12)


@every_format
def test_odd_variable_names_come_back(tmp_path, suffix):
    model = mdpbuild.Model(
        start=(0, 1, 2),
        decision=lambda states: [mdpbuild.Outcome(states, amount=1, action="max")],
        variables=["queue length", "init", "queue_length"],
    )
    mdp = mdpbuild.build(model)
    assert_same(mdpbuild.load(mdpbuild.export(mdp, tmp_path / f"odd{suffix}")[0]), mdp)
    if suffix == ".tra":
        assert (tmp_path / "odd.sta").read_text().startswith("(queue_length,init_,queue_length_2)")
        assert (tmp_path / "odd.tra").read_text().endswith(" max_\n")


@every_format
def test_maximize_turns_the_direction_and_not_the_sign(tmp_path, suffix):
    for maximize, best in ((True, max), (False, min)):
        path = tmp_path / f"pump{suffix}"
        mdpbuild.export(table_mdp(PUMP, maximize=not maximize), path)
        assert values(mdpbuild.load(path, maximize=maximize)) == approx(table_values(PUMP, 5, best))


@every_format
def test_only_text_formats_can_be_solved_exactly(tmp_path, suffix):
    mdpbuild.export(table_mdp(PUMP), tmp_path / f"pump{suffix}")
    loaded = mdpbuild.load(tmp_path / f"pump{suffix}")
    if suffix in (".drn", ".tra"):
        assert values(loaded, 5, "exact") == table_values(PUMP, 5)
    else:
        with pytest.raises(InputError, match="binary floats"):
            values(loaded, 5, "exact")


@pytest.mark.parametrize("suffix", [".drn", ".tra", ".umb"])
def test_an_action_with_storms_name_for_none_comes_back(tmp_path, suffix):
    mdp = table_mdp({0: {"__NOLABEL__": [(1, 0, 1)], "b": [(1, 0, 2)]}})
    assert_same(mdpbuild.load(mdpbuild.export(mdp, tmp_path / f"m{suffix}")[0]), mdp)


def test_the_exact_solver_notices_that_the_file_has_changed(tmp_path):
    loaded = mdpbuild.load(write_pump(tmp_path, ".drn"))
    write_pump(tmp_path, ".drn", "[4.0]", "[5.0]")
    with pytest.raises(InputError, match="changed since it was loaded"):
        values(loaded, 5, "exact")


def test_the_committed_npz_of_version_1_still_loads():
    mdp = mdpbuild.load(STORED / "version1.npz")
    assert (list(mdp.states), mdp.actions) == (["new", "broken", "worn"], ("run", "rest", "mend"))
    assert (mdp.starts, mdp.maximize, mdp.horizon) == ((0, 1), True, 4)
    expected = table_values(PUMP, 4, max, Fraction(9, 10), {2: -10})
    solution = mdpbuild.solve(mdp)
    assert [solution.value(state) for state in ("new", "worn", "broken")] == approx(expected)


@pytest.mark.parametrize("suffix", [".drn", ".tra", ".umb"])
def test_a_model_checker_is_known_to_ignore_discount_and_terminal_values(tmp_path, suffix):
    mdp = table_mdp(PUMP, discount=0.5, terminal=lambda state: state)
    with pytest.warns(InputWarning, match="not apply the discount of 0.5 or the terminal values"):
        mdpbuild.export(mdp, tmp_path / f"pump{suffix}")


def test_prism_gets_rewards_as_they_are_and_never_a_negative_number(tmp_path):
    path, rewards = tmp_path / "one.tra", tmp_path / "one.trew"
    mdpbuild.export(table_mdp({0: {"go": [(1, 0, 2)]}}, maximize=True), path)
    assert rewards.read_text().startswith('# Reward structure "reward"')
    assert rewards.read_text().endswith("\n0 0 0 2.0\n")
    with pytest.warns(InputWarning, match="Rmin gives minus"):
        mdpbuild.export(table_mdp({0: {"go": [(1, 0, -3)]}}, maximize=True), path)
    assert rewards.read_text().endswith("\n0 0 0 3.0\n")
    with pytest.raises(InputError, match="both signs"):
        mdpbuild.export(example("inventory"), path)
    assert values(mdpbuild.load(path), 2) == [-6]


def test_state_rewards_of_an_earlier_model_do_not_survive(tmp_path):
    (tmp_path / "pump.srew").write_text("3 1\n0 100\n")
    mdpbuild.export(table_mdp(PUMP), tmp_path / "pump.tra")
    assert values(mdpbuild.load(tmp_path / "pump.tra")) == approx(table_values(PUMP, 5))


@pytest.mark.parametrize(("name", "blocked"), [("m.tra", "m.lab"), ("m.mtx", "m.states.csv")])
def test_a_set_of_files_is_written_whole_or_not_at_all(tmp_path, name, blocked):
    (tmp_path / name).write_text("old")
    (tmp_path / blocked).mkdir()
    with pytest.raises(InputError, match="is a directory"):
        mdpbuild.export(table_mdp(PUMP), tmp_path / name)
    assert {path.name for path in tmp_path.iterdir()} == {name, blocked}
    assert (tmp_path / name).read_text() == "old"


@pytest.mark.parametrize("suffix", [*READABLE, ".mtx"])
def test_a_write_that_fails_half_way_keeps_the_old_file(tmp_path, suffix):
    resource, path = pytest.importorskip("resource"), tmp_path / f"fig5{suffix}"
    mdp, before = example("markov_agent"), resource.getrlimit(resource.RLIMIT_FSIZE)
    path.write_text("old")
    with pytest.raises(InputError, match="cannot write it"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, before[1]))
        try:
            mdpbuild.export(mdp, path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "old")]


@pytest.mark.parametrize("suffix", [*READABLE, ".mtx"])
def test_writers_stream(tmp_path, suffix):
    """fig8 has 17.5 M non-zeros and must fit 1.5 GB. Here is that share for a smaller model."""
    mdp = mdpbuild.build(mdpbuild.load_scenario("fig8", N=8).model())
    allowed = mdp.flatten().matrix.nnz * (1.5e9 - 0.3e9) / 17.5e6  # Less the model and Python.
    tracemalloc.start()
    try:
        written = mdpbuild.export(mdp, tmp_path / f"large{suffix}")
        assert tracemalloc.get_traced_memory()[1] < allowed
    finally:
        tracemalloc.stop()
    for path in written:
        path.unlink()


def test_a_bad_row_is_not_written(tmp_path):
    mdp = table_mdp(PUMP)
    mdp.decision.factor.matrix.data[0] = 0.8
    with pytest.raises(InputError, match=r"state 0, action run: its probabilities sum to 0\.9 "):
        mdpbuild.export(mdp, tmp_path / "pump.drn")
    with pytest.raises(InputError, match="its cost is inf"):
        mdpbuild.export(replace(table_mdp(PUMP), weights={"amount": 1e308}), tmp_path / "pump.npz")
    assert not list(tmp_path.iterdir())


def test_a_mat_past_matlabs_limit_is_refused(tmp_path):
    count = math.isqrt(mat.LARGEST_VARIABLE // 16) + 1  # Each state pads every other's action.
    model = mdpbuild.Model.from_functions(0, lambda s: [s], lambda s, _: [(1, (s + 1) % count, 1)])
    with pytest.raises(LimitError, match="MATLAB's limit is 2 GB"):
        mdpbuild.export(mdpbuild.build(model), tmp_path / "wide.mat")


def test_formats_can_be_named_and_bad_calls_are_explained(tmp_path):
    mdp = table_mdp(PUMP)
    mdpbuild.export(mdp, str(tmp_path / "pump.bin"), "NPZ")
    assert_same(mdpbuild.load(str(tmp_path / "pump.bin"), "npz"), mdp)
    for call, message in (
        (lambda: mdpbuild.export(mdp, tmp_path / "pump.bin"), "suffix is not one of .npz"),
        (lambda: mdpbuild.export(mdp, tmp_path / "pump", "prsim"), "Did you mean prism"),
        (lambda: mdpbuild.export(mdp, tmp_path / "pump.lab", "prism"), "needs that name"),
        (lambda: mdpbuild.export(PUMP, tmp_path / "pump.npz"), "Call build first"),
        (lambda: mdpbuild.load(tmp_path / "pump.mtx"), "for export only"),
        *((lambda s=s: mdpbuild.load(tmp_path / f"none{s}"), "cannot read it") for s in READABLE),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_recognising_a_suffix_does_not_import_numpy():
    code = "import sys, mdpbuild.formats.kinds as f; "
    code += "print(f.is_model_file('a.DRN'), 'numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"True", b"False"]


def test_the_command_converts_and_gives_policies_stage_by_stage(run):
    assert run("mdpbuild export", f"{EXAMPLES / 'inventory.py'}:model", "a.umb").status == 0
    assert run("mdpbuild export a.umb b.txt --format drn").out == "Wrote 4 states to b.txt\n"
    (result,) = run("mdpbuild solve b.txt --from drn --solver exact --json").json["results"]
    assert result["fraction"] == "67/16"
    assert [stage["action"] for stage in result["stages"]] == [0, 2, 3]


def test_the_command_exports_further_states(run, tmp_path):
    assert run("mdpbuild export fig5 a.npz --state 0,0,4,0,4 --set T=7").status == 0
    mdp = mdpbuild.load(tmp_path / "a.npz")
    assert [mdp.states[start] for start in mdp.starts] == [(0,) * 5, (0, 0, 4, 0, 4)]
    assert mdp.horizon == 7


def test_the_command_takes_a_files_state_by_vector_or_by_number(run, tmp_path):
    write_pump(tmp_path, ".tra")
    report = run("mdpbuild solve pump.tra --horizon 5 --maximize --state 1,1 --state 2 --json").json
    assert [each["state"] for each in report["results"]] == [[1, 1], [-1, 0]]
    found = np.array([each["value"] for each in report["results"]])
    assert found == approx(table_values(PUMP, 5, max)[1:])


def test_the_command_refuses_bad_files_and_options(run, tmp_path):
    write_pump(tmp_path, ".drn", "0 : 0.9", "0 : 0.8")
    run("mdpbuild solve pump.drn --horizon 5").refused("pump.drn, line 14", "sum to 0.9")
    run("mdpbuild export fig8 out.xyz").refused("out.xyz", "name the format")
    run("mdpbuild export fig5 out.npz --minimize").refused("--minimize applies to a model file")
