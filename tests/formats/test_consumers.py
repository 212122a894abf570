"""Our exports in the real tools, and those tools' exports in mdpbuild."""

import csv

import mdptoolbox.mdp
import numpy as np
import pytest
from pytest import approx
from scipy import io, sparse

import mdpbuild
from model_samples import PUMP_DRN, PUMP_PRISM, PUMP_STATES, example, table_mdp, values, write_pump
from reference_values import EMPTY_AT_1000

J_T = approx(EMPTY_AT_1000["fig5"], abs=1e-9)
INVENTORY = approx([67 / 16, 129 / 16, 194 / 16, 227 / 16], abs=1e-9)

stock_toolbox = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")


@pytest.fixture(scope="module")
def fig5():
    return mdpbuild.build(mdpbuild.load_scenario("fig5").model())


@pytest.fixture
def stormpy():
    return pytest.importorskip("stormpy")


def storm_model(stormpy, path):
    return getattr(stormpy, f"build_model_from_{path.suffix[1:]}")(path)


def storm_values(stormpy, model, query):
    return stormpy.model_checking(model, stormpy.parse_property(query)).get_finite_value_vector()


def least_costs(matrix, cost, pair_state, horizon):
    first, costs = np.flatnonzero(np.diff(pair_state, prepend=-1)), np.zeros(matrix.shape[1])
    for _ in range(horizon):
        costs = np.minimum.reduceat(cost + matrix @ costs, first)
    return costs


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize("suffix", [".drn", ".umb"])
class TestStorm:
    def test_gets_our_value(self, stormpy, fig5, tmp_path, suffix):
        (path,) = mdpbuild.export(fig5, tmp_path / f"fig5{suffix}")
        model = storm_model(stormpy, path)
        found = storm_values(stormpy, model, 'R{"cost"}min=? [C<=1000]')
        assert (model.nr_states, model.nr_choices) == (132, 627)
        assert [found[start] for start in model.initial_states] == [J_T]
        assert found == approx(values(fig5, 1000), abs=1e-9)

    @pytest.mark.filterwarnings("ignore:.*which PRISM reads as 0")
    def test_maximises_rewards_of_both_signs(self, stormpy, tmp_path, suffix):
        (path,) = mdpbuild.export(example("inventory"), tmp_path / f"stock{suffix}")
        assert storm_values(stormpy, storm_model(stormpy, path), "Rmax=? [C<=3]") == INVENTORY

    def test_keeps_the_cost_of_an_oddly_named_action(self, stormpy, tmp_path, suffix):
        table = {"here": {"go on [now]": [(1, "here", 2)], ("wait", 3): [(1, "here", 5)]}}
        (path,) = mdpbuild.export(table_mdp(table), tmp_path / f"odd{suffix}")
        assert storm_values(stormpy, storm_model(stormpy, path), "Rmin=? [C<=3]") == [6]

    @pytest.mark.filterwarnings("ignore:.*miss 1 by")
    @pytest.mark.parametrize("rewards", ["steps", "height"])
    def test_its_own_export_is_read(self, stormpy, tmp_path, suffix, rewards):
        (tmp_path / "walk.nm").write_text("""
            mdp
            module walk
              x : [-1..2] init 0;
              up : bool init false;
              [] x < 2 -> 1/3 : (x' = x + 1) + 1/3 : (up' = !up) + 1/3 : true;
              [] x < 2 -> 1/7 : (x' = 2) + 6/7 : (x' = -1);
              [back] x = 2 -> (x' = 0);
            endmodule
            rewards "steps" [] true : 1; [back] true : 5/2; up : 1/7; endrewards
            rewards "height" true : x + 1; endrewards
        """)
        options = stormpy.BuilderOptions()
        options.set_build_state_valuations()
        options.set_build_choice_labels()
        options.set_build_all_reward_models()
        program = stormpy.io.parse_prism_program(tmp_path / "walk.nm")
        model, path = stormpy.build_model(program, options=options), tmp_path / f"walk{suffix}"
        getattr(stormpy.io, f"export_to_{suffix[1:]}")(model, path)
        for goal in ("min", "max"):
            mdp = mdpbuild.load(path, rewards=rewards, maximize=goal == "max")
            expected = storm_values(stormpy, model, f'R{{"{rewards}"}}{goal}=? [C<=6]')
            assert values(mdp, 6) == approx(expected, rel=1e-9)
        assert mdp.states.variables == ("up", "x")
        assert sorted(mdp.states) == [(up, x) for up in (0, 1) for x in (-1, 0, 1, 2)]
        assert mdp.actions == (0, 1, "back")


def test_storm_sees_states_and_actions_in_umb(stormpy, tmp_path):
    (path,) = mdpbuild.export(mdpbuild.load(write_pump(tmp_path, ".drn")), tmp_path / "pump.umb")
    model = storm_model(stormpy, path)
    variables = {each.name: each for each in model.state_valuations.get_all_variables()}
    columns = [model.state_valuations.get_int64_values(variables[name]) for name in ("wear", "on")]
    assert list(zip(*columns, strict=True)) == PUMP_STATES
    names = [model.choice_labeling.get_labels_of_choice(choice) for choice in range(5)]
    assert names == [{"run"}, {"rest"}, {"run"}, {"mend"}, {"mend"}]


@pytest.mark.filterwarnings("ignore:infinite horizon solution methods")
def test_quantecon_solves_the_npz(fig5, tmp_path):
    from quantecon.markov import DiscreteDP, backward_induction

    (path,) = mdpbuild.export(fig5, tmp_path / "fig5.npz")
    with np.load(path, allow_pickle=False) as arrays:
        pairs = arrays["pair_state"], arrays["pair_action"]
        problem = DiscreteDP(-arrays["cost"], sparse.load_npz(path), 1, *pairs)
        assert arrays["states"].tolist() == [list(state) for state in fig5.states]
    rewards, _ = backward_induction(problem, 1000)
    assert -rewards[0, fig5.index((0,) * 5)] == J_T


def test_scipy_opens_the_npz_whose_actions_are_their_own_numbers(tmp_path):
    table = {0: {5: [(1, 1, 3)], 2: [(1, 0, 1)]}, 1: {9: [(1, 1, 0)]}}
    (path,) = mdpbuild.export(table_mdp(table, maximize=True), tmp_path / "small.npz")
    assert sparse.load_npz(path).toarray().tolist() == [[1, 0], [0, 1], [0, 1]]
    with np.load(path) as arrays:
        assert arrays["pair_action"].tolist() == [2, 5, 9]
        assert arrays["cost"].tolist() == [-1, -3, 0]


@stock_toolbox
@pytest.mark.parametrize("name", ["fig4", "fig5", "fig6a"])
def test_stock_pymdptoolbox_accepts_and_solves_our_matrices(name):
    mdp = mdpbuild.build(mdpbuild.load_scenario(name).model())
    solver = mdptoolbox.mdp.FiniteHorizon(*mdp.to_toolbox(), 1, 1000)
    solver.run()
    assert -solver.V[mdp.starts[0], 0] == approx(EMPTY_AT_1000[name], abs=1e-9)


@stock_toolbox
def test_scipy_opens_the_mat_and_stock_pymdptoolbox_solves_it(fig5, tmp_path):
    (path,) = mdpbuild.export(fig5, tmp_path / "fig5.mat")
    saved = io.loadmat(path)
    assert (saved["P"].shape, saved["R"].shape, saved["states"].shape) == (
        (1, 6),
        (132, 6),
        (132, 5),
    )
    assert np.isneginf(saved["R"]).sum() == 132 * 6 - 627
    transitions = [sparse.csr_matrix(matrix) for matrix in saved["P"][0]]
    solver = mdptoolbox.mdp.FiniteHorizon(transitions, saved["R"], 1, int(saved["horizon"].item()))
    solver.run()
    assert -solver.V[0, 0] == J_T


def test_scipy_opens_the_matrix_market_file(fig5, tmp_path):
    matrix, pairs, costs, states = mdpbuild.export(fig5, tmp_path / "fig5.mtx")
    cost = np.array([float(row["cost"]) for row in read_csv(costs)])
    pair_state = np.array([int(row["state"]) for row in read_csv(pairs)])
    found = least_costs(io.mmread(matrix, spmatrix=False).tocsr(), cost, pair_state, 1000)
    (start,) = [row for row in read_csv(states) if row["start"] == "1"]
    assert [start[f"n{deadline}"] for deadline in range(1, 6)] == ["0"] * 5
    assert pair_state[0] == 1
    assert found[int(start["number"]) - 1] == J_T


def test_a_symmetric_matrix_is_written_in_full_and_labels_stay_text(tmp_path):
    table = {"=1+1": {"@go": [(1, "b,é", 1)]}, "b,é": {-2: [(1, "=1+1", 1)]}}
    mdp = table_mdp(table, maximize=True, terminal=len)
    matrix, pairs, _, states = mdpbuild.export(mdp, tmp_path / "swap.mtx")
    assert io.mminfo(matrix) == (2, 2, 2, "coordinate", "real", "general")
    assert [row["action"] for row in read_csv(pairs)] == ["'@go", "-2"]
    rows = [(row["state"], row["terminal_cost"]) for row in read_csv(states)]
    assert rows == [("'=1+1", "-4.0"), ("b,é", "-3.0")]


def test_text_exports_have_the_layout_that_the_tools_take(tmp_path):
    (tmp_path / "out").mkdir()
    mdp = mdpbuild.load(write_pump(tmp_path, ".drn"))
    written = mdpbuild.export(mdp, tmp_path / "out" / "pump.tra")
    assert {path.suffix: path.read_text() for path in written} == PUMP_PRISM
    (path,) = mdpbuild.export(mdpbuild.load(written[0]), tmp_path / "out" / "pump.drn")
    assert path.read_text() == PUMP_DRN


def test_prism_files_hold_our_value_and_only_names_that_prism_takes(fig5, tmp_path):
    transitions, rewards, *_ = mdpbuild.export(fig5, tmp_path / "fig5.tra")
    header, *rows = (line.split(" ") for line in transitions.read_text().splitlines())
    paid = [line.split(" ") for line in rewards.read_text().splitlines() if line[0] != "#"]
    assert header == ["132", "627", str(len(rows))]
    assert paid.pop(0) == ["132", "627", str(len(paid))]
    assert {row[4] for row in rows} == {f"a{count}" for count in range(6)}
    keys = [tuple(map(int, row[:3])) for row in rows]
    assert keys == sorted(keys)
    pairs = {pair: number for number, pair in enumerate(dict.fromkeys(key[:2] for key in keys))}
    matrix, reward = np.zeros((627, 132)), np.zeros((627, 132))
    for table, lines in ((matrix, rows), (reward, paid)):
        for state, choice, successor, number, *_ in lines:
            table[pairs[int(state), int(choice)], int(successor)] = float(number)
    cost = (matrix * reward).sum(axis=1)
    assert least_costs(matrix, cost, [state for state, _ in pairs], 1000)[0] == J_T
