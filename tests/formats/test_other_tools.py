"""Whatever MDP or chain Storm and PRISM write opens, and anything else is refused by name."""

import gzip
import lzma
import tracemalloc
from fractions import Fraction

import mdptoolbox.mdp
import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.io import loadmat, savemat

import mdpbuild
from mdpbuild import InputError, InputWarning, LimitError, load
from model_samples import (
    PUMP,
    PUMP_DRN,
    PUMP_PEXP,
    PUMP_PRISM,
    PUMP_STATES,
    example,
    export_quietly,
    table_mdp,
    table_values,
    values,
    write_pump,
    write_tar,
)
from storm_models import built_by_storm, storm_values

PUMP_VALUES = table_values(PUMP, 5)


def written(folder, **texts):
    """Files such as `m_tra="..."`, in which `; ` ends a line. Returns the first."""
    for name, text in texts.items():
        (folder / name.replace("_", ".")).write_text(text.replace("; ", "\n") + "\n")
    return folder / next(iter(texts)).replace("_", ".")


def refusal(path, error=InputError, **options):
    with pytest.raises(error) as caught:
        load(path, **options)
    assert str(caught.value).startswith(str(path.parent))
    return str(caught.value)


class TestStatesWithoutActions:
    def test_prism(self, tmp_path):
        path = written(tmp_path, m_tra="4 1 2; 0 0 1 0.5 go; 0 0 3 0.5 go", m_trew="4 1 1; 0 0 3 8")
        with pytest.warns(InputWarning, match="state 1 has no action.*as do 2 more"):
            mdp = load(path)
        assert values(mdp, 3, "exact") == [4, 0, 0, 0]
        assert mdp.labels["deadlock"] == mdp.labels["absorbing"] == [1, 2, 3]

    def test_drn(self, tmp_path):
        header = "@type: MDP; @reward_models; cost; @nr_states; 2; @nr_choices; 1; @model"
        path = written(tmp_path, m_drn=f"{header}; state 0 [1]; action a [2]; 1 : 1; state 1 [7]")
        with pytest.warns(InputWarning, match="state 1 has no action"):
            assert values(load(path), 3) == [3, 0]

    def test_a_cut_file_is_still_refused(self, tmp_path):
        assert "cut off" in refusal(written(tmp_path, m_tra="2 2 2; 0 0 1 1 go", m_srew="2 0"))


@pytest.mark.parametrize(("suffix", "old"), [(".drn", "action rest"), (".tra", "1.0 rest")])
def test_only_the_repeat_of_a_name_gets_a_suffix(tmp_path, suffix, old):
    with pytest.warns(InputWarning, match="state 0 has the action run more than once"):
        mdp = load(write_pump(tmp_path, suffix, old, old.replace("rest", "run")))
    assert set(mdp.actions) == {"run", "run_2", "mend"}
    assert mdpbuild.solve(mdp, 1).q((0, 1)) == {"run": 1, "run_2": 1.5}


def test_a_prism_chain_with_both_kinds_of_rewards_and_its_start_in_the_transitions(tmp_path):
    path = written(
        tmp_path,
        m_tra="# Transitions (DTMC); 2 3; - 1 -; 0 0 1; 1 0 1/4 a; 1 1 3/4 b",
        m_srew="2 1; 1 1",
        m_trew="2 1; 1 0 8",
    )
    assert mdpbuild.solve(load(path), 2, "exact").value() == 3 + Fraction(3, 4) * 3


def test_prism_states_may_come_in_any_order(tmp_path):
    path = write_pump(tmp_path, ".sta", "0:(0,1)\n1:(1,1)", "1:(1,1)\n0:(0,1)")
    assert load(path).states == PUMP_STATES
    assert "line 3: state 0 is repeated" in refusal(write_pump(tmp_path, ".sta", "1:(", "0:("))


class TestCombinedFile:
    def test_each_reward_structure_is_read(self, tmp_path):
        path = written(tmp_path, pump_pexp=PUMP_PEXP)
        mdp = load(path, rewards="cost")
        assert (mdp.states, mdp.labels["worn"]) == (PUMP_STATES, PUMP_STATES[1:])
        assert values(mdp, 5, "exact") == table_values(PUMP, 5, extra={2: Fraction(1, 2)})
        assert values(load(path, rewards="2")) == approx([5, 5, 5])
        assert refusal(path).endswith("--rewards: cost, 2.")

    def test_errors_give_the_line_in_the_whole_file(self, tmp_path):
        path = written(tmp_path, pump_pexp=PUMP_PEXP.replace("1:(1,1)", "1:(1)"))
        line = PUMP_PEXP.splitlines().index("1:(1,1)") + 1
        assert f"line {line}: expected 1:(wear,on)" in refusal(path, rewards="cost")

    def test_it_is_not_written(self, tmp_path):
        with pytest.raises(InputError, match="pexp is only read"):
            mdpbuild.export(table_mdp(PUMP), tmp_path / "m.pexp", "pexp")


@pytest.mark.parametrize(("ending", "pack"), [(".gz", gzip.compress), (".xz", lzma.compress)])
class TestCompressed:
    @pytest.mark.parametrize("texts", [{".drn": PUMP_DRN}, PUMP_PRISM], ids=["drn", "prism"])
    def test_text_is_read(self, tmp_path, texts, ending, pack):
        for suffix, text in texts.items():
            (tmp_path / f"pump{suffix}{ending}").write_bytes(pack(text.encode()))
        (tmp_path / "pump.trew").write_text("3 5 0\n")  # It is of an earlier, plain export.
        mdp = load(tmp_path / f"pump{next(iter(texts))}{ending}")
        assert (mdp.states, values(mdp, 5, "exact")) == (PUMP_STATES, PUMP_VALUES)

    def test_storms_archive_of_one_text(self, tmp_path, ending, pack):
        path, mode = tmp_path / f"pump.drn{ending}", f"w:{ending[1:]}"
        write_tar(path, {"pump.drn": PUMP_DRN.encode()}, mode)
        assert values(load(path), 5, "exact") == PUMP_VALUES
        assert "not of one file" in refusal(write_tar(path, {"a": b"", "b": b""}, mode))

    @pytest.mark.parametrize("suffix", [".drn", ".tra", ".pexp", ".umb"])
    def test_a_giant_is_refused_from_its_start(self, tmp_path, suffix, ending, pack):
        """It would unpack to 20 GB. Its second half is damaged, so that reading on would show."""
        start, path = b"", tmp_path / f"giant{suffix}{ending}"
        if suffix == ".umb":
            start = mdpbuild.export(table_mdp(PUMP), tmp_path / "m.umb")[0].read_bytes()
        path.write_bytes(
            pack(start) + pack(b"\n" * 10**6) * 10_000 + b"?" * len(pack(b"\n" * 10**6)) * 10_000
        )
        tracemalloc.start()
        try:
            assert "--max-memory" in refusal(path, LimitError)
            assert tracemalloc.get_traced_memory()[1] < 50e6
        finally:
            tracemalloc.stop()

    def test_an_export_does_not_pick_up_stale_state_rewards(self, tmp_path, ending, pack):
        (tmp_path / f"pump.srew{ending}").write_bytes(pack(b"3 1\n0 100\n"))
        path = mdpbuild.export(table_mdp(PUMP), tmp_path / "pump.tra")[0]
        assert values(load(path), 5, "exact") == PUMP_VALUES


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m_tra", "# Transitions (CTMC); 1 1; 0 0 1", "line 1: this model is of the type CTMC"),
        ("m_pexp", "# Transitions (POMDP); 1 1 1 1", "line 1: this model is of the type POMDP"),
        ("m_tra", "2 2; 0 1 3; 1 0 0.5", "If these are the rates of a CTMC"),
        ("m_tra", "1 1 1 1; 0 0 0 1 0 a", "four counts are those of a POMDP"),
        ("m_tra", "1 1 1; 0 0 0 [0.5,1] a", "line 2: a model with intervals"),
        ("m_tra", "1 1 1; 0 0 0 a", "line 2: this line has no probability, as in an LTS"),
        (
            "m_nm",
            "mdp",
            "this is a program in PRISM's language, but the files that are read are .npz",
        ),
        ("m_pomdp", "discount: 0.9", "this is a partially observed model"),
        ("m_jani", "{}", "a program in JANI"),
        ("m_trew", "1 1 0", "Name its .tra file"),
        ("m_npz_gz", "", "only the files of Storm and PRISM are read compressed"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*it has no rewards")
def test_other_files_are_refused_by_name(tmp_path, name, text, message):
    assert message in refusal(written(tmp_path, **{name: text}))


@pytest.mark.parametrize("suffix", [".drn", ".umb"])
@pytest.mark.parametrize(
    ("program", "number_type", "message"),
    [
        ("ctmc module m x:[0..1]; <> true -> 3:(x'=1-x); endmodule", None, "CTMC"),
        (
            "ma module m x:[0..1]; <> x=0 -> 3:(x'=1); [] x=1 -> true; endmodule",
            None,
            "Markov [Aa]uto",
        ),
        (
            "pomdp observables x endobservables module m x:[0..1]; [] true -> true; endmodule",
            None,
            "POMDP",
        ),
        (
            "mdp module m x:[0..1]; [] true -> [0.4,0.6]:(x'=0) + [0.4,0.6]:(x'=1); endmodule",
            "Interval",
            "interval",
        ),
    ],
    ids=["ctmc", "ma", "pomdp", "interval"],
)
def test_storms_other_models_are_refused_by_name(tmp_path, suffix, program, number_type, message):
    _, path = built_by_storm(program, tmp_path / f"m{suffix}", number_type)
    with pytest.raises(InputError, match=message):
        load(path)


def test_storms_parametric_model_is_refused_by_name(tmp_path):
    program = "mdp const double p; module m x:[0..1]; [] true -> p:(x'=0) + 1-p:(x'=1); endmodule"
    _, path = built_by_storm(program, tmp_path / "m.drn", "RationalFunction")
    assert "a model with parameters" in refusal(path)


@pytest.mark.filterwarnings("ignore:.*more than once")
@pytest.mark.parametrize("suffix", [".drn", ".umb"])
@pytest.mark.parametrize("kind", ["mdp", "dtmc"])
@pytest.mark.parametrize("first", [True, False])
def test_storms_unnamed_rewards_repeated_names_and_dead_ends(tmp_path, suffix, kind, first):
    structures = [
        'rewards "energy" [go] true : 1/2; up : 1; endrewards',
        "rewards x < 2 : 3; endrewards",
    ]
    program = f"""{kind} module m x : [-1..2] init 0; up : bool;
        [go] x < 2 -> 1/3 : (x' = x + 1) + 2/3 : (up' = !up);
        [go] x = 1 -> (x' = -1);
        endmodule {" ".join(structures if first else structures[::-1])}"""
    model, path = built_by_storm(program, tmp_path / f"m{suffix}")
    best = "max" if kind == "mdp" else ""
    expected = storm_values(model, f'R{{"energy"}}{best}=? [C<=10]')
    assert values(load(path, rewards="energy", maximize=True), 10) == approx(expected, rel=1e-9)


@pytest.mark.parametrize("word", ["minmax", "maxmin", "minmin", "maxmax", "Rminmax", "min", "init"])
def test_prisms_keywords_are_escaped_and_come_back(tmp_path, word):
    path = mdpbuild.export(table_mdp({0: {word: [(1, 0, 1)]}}), tmp_path / "m.tra")[0]
    assert path.read_text().split()[-1] == f"{word}_"
    assert load(path).actions == (word,)


def test_negative_rewards_in_umb_get_a_warning_that_names_prism(tmp_path):
    with pytest.warns(InputWarning, match="negative rewards, which PRISM reads as 0"):
        mdpbuild.export(example("inventory"), tmp_path / "m.umb")
    mdpbuild.export(example("forest"), tmp_path / "m.npz")  # Any other warning would fail.


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
class TestToolboxForm:
    def test_copies_let_every_stock_solver_finish(self):
        transitions, rewards = table_mdp(PUMP).to_toolbox(padding="copy")
        modified = mdptoolbox.mdp.PolicyIterationModified(transitions, rewards, 0.5, 1e-9)
        modified.run()
        assert -np.ravel(modified.V) == approx(table_values(PUMP, 60, discount=0.5), abs=1e-6)
        learning = mdptoolbox.mdp.QLearning(transitions, rewards, 0.5)
        learning.run()
        assert np.isfinite(learning.Q).all()

    def test_a_mat_file_with_copies_comes_back_without_them(self, tmp_path):
        (path,) = mdpbuild.export(table_mdp(PUMP), tmp_path / "m.mat", padding="copy")
        assert loadmat(path)["R"].tolist() == [[-1, -1.5, -1], [-2, -2, -4], [-7.25] * 3]
        assert (load(path).size.pairs, values(load(path))) == (5, approx(PUMP_VALUES))
        with pytest.raises(InputError, match="only mat has padding"):
            mdpbuild.export(table_mdp(PUMP), tmp_path / "m.npz", padding="copy")

    @pytest.mark.parametrize("form", [np.array, lambda p: [sparse.csr_matrix(p[0])], "mat"])
    def test_singles_are_judged_at_their_own_precision(self, tmp_path, form):
        def read(rows):
            if form != "mat":
                return mdpbuild.from_toolbox(form(np.float32([rows])), [1, 2])
            savemat(
                tmp_path / "m.mat",
                {"P": np.float32(rows), "R": [1, 2], "discount": np.float32(0.9)},
            )
            assert load(tmp_path / "m.mat").discount == 0.9
            return load(tmp_path / "m.mat")

        assert read([[0.1, 0.9], [0, 1]]).flatten().matrix.sum(axis=1) == approx([1, 1], abs=1e-15)
        with pytest.raises(InputError, match=r"the probabilities sum to 0\.99999"):
            read([[0.1, 0.899995], [0, 1]])

    def test_fractions_stay_exact_with_rewards_on_transitions(self):
        third = Fraction(1, 3)
        mdp = mdpbuild.from_toolbox([[[third, 2 * third], [0, 1]]], [[[third, 1], [0, 0]]])
        assert mdpbuild.solve(mdp, 2, "exact").value() == Fraction(7, 9) * (1 + third)

    def test_other_marks_of_a_missing_action(self, tmp_path):
        transitions = np.dstack([np.eye(2), [[0, 0], [1, 0]]])
        savemat(path := tmp_path / "m.mat", {"P": transitions, "R": [[-2, -1e9], [-3, -1]]})
        assert values(load(path), 2) == [-4, -3]
        savemat(path, {"P": transitions, "R": [[2, np.inf], [3, 1]]})
        with pytest.warns(InputWarning, match="taken as costs to minimise"):
            assert values(load(path), 2) == [4, 3]
        savemat(path, {"P": transitions, "R": [[-2, 0], [-3, -1]]})
        assert "give it the reward -Inf" in refusal(path)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".drn", ".tra", ".umb"])
def test_a_depth_and_a_rate_of_stages_survive_with_a_warning(tmp_path, suffix):
    walk = mdpbuild.Model.from_functions(0, lambda s: ["on"], lambda s, a: [(1, s + 1, s)])
    with pytest.warns(InputWarning, match="only what 3 time steps can reach"):
        path = mdpbuild.export(mdpbuild.build(walk, depth=3), tmp_path / f"walk{suffix}")[0]
    assert mdpbuild.solve(load(path), 3).value() == 0 + 1 + 2
    with pytest.raises(InputError, match="what 3 time steps can reach"):
        mdpbuild.solve(load(path), 4)

    switch = mdpbuild.Model.from_rates(0, lambda s: ["on"], lambda s, a: [(2 + s, 1 - s, 5)])
    with pytest.warns(InputWarning, match="averages are per time step"):
        path = mdpbuild.export(mdpbuild.build(switch), tmp_path / f"switch{suffix}")[0]
    again = export_quietly(load(path), tmp_path / "again.npz")[0]
    assert mdpbuild.solve(load(again)).average() == approx(10 / (1 / 2 + 1 / 3))
