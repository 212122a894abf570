"""Files that other tools and people wrote: what is accepted, and how the rest is refused."""

import gzip
import io
import struct
import tarfile
import tracemalloc
import zipfile
import zlib
from fractions import Fraction

import mdptoolbox.example
import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.io import savemat

import mdpbuild
from mdpbuild import InputError, InputWarning, LimitError, load
from model_samples import (
    PUMP,
    PUMP_DRN,
    PUMP_PRISM,
    PUMP_STATES,
    table_mdp,
    table_values,
    tar_members,
    values,
    write_pump,
    write_tar,
)

PUMP_VALUES = approx(table_values(PUMP, 5), rel=1e-12)
FOREST_VALUES = approx([2.6973, 5.9373, 9.9373], abs=1e-12)


def refusal(path, error=InputError, **options):
    """The message with which `path` is refused, which must take next to no memory."""
    tracemalloc.start()
    try:
        with pytest.raises(error) as caught:
            load(path, **options)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
    return str(caught.value)


SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "spaces": lambda text: text.replace("\t", "").replace(" ", "  ").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "comment lines": lambda text: ("# é\n" + text.replace("\n", "\n// 1 : 2\n")).encode("latin-1"),
    "comments after": lambda text: text.replace("0\n", "0  # so\n").encode(),
}


@pytest.mark.parametrize("saved", SAVED_AS)
@pytest.mark.parametrize("texts", [{".DRN": PUMP_DRN}, PUMP_PRISM], ids=["drn", "prism"])
def test_text_as_people_save_it(tmp_path, texts, saved):
    for suffix, text in texts.items():
        (tmp_path / f"pump{suffix}").write_bytes(SAVED_AS[saved](text))
    mdp = load(tmp_path / f"pump{next(iter(texts))}")
    assert (mdp.states, mdp.states.variables) == (PUMP_STATES, ("wear", "on"))
    assert mdp.actions == ("run", "rest", "mend")
    assert values(mdp) == PUMP_VALUES
    assert values(mdp, 5, "exact") == table_values(PUMP, 5)


@pytest.mark.parametrize(
    ("suffix", "old", "new"),
    [
        (".drn", "@nr_choices\n5\n", ""),
        (".drn", "@value_type: double\n", ""),
        (".drn", "cost\n", "\n"),
        (".drn", "0 : 0.9", "0:9/10"),
        (".drn", "[7.25]", "[ 29/4 ]"),
        (".drn", "0 : 0.9", "0 : 0.5\n2 : 0\n0 : 4e-1"),
        (".drn", "action rest", "action take a rest"),
        (".drn", "state 1 [0]", 'state 1 worn "not new"'),
        (".drn", "2 : 0.5\n", "2 : 0.5"),
        (".tra", "0 0 0 0.9 run\n0 0 1 0.1 run", "0 0 1 1/10\n0 0 0 .9"),
        (".tra", "8\n0 0 0 0.9 run", "9\n0 0 0 0.5 run\n0 0 0 0.4 run"),
        (".trew", "0 0 0 1.0\n0 0 1 1.0", "0 0 1 5.5\n0 0 0 0.5"),
        (".sta", "0:(0,1)", "0: (0, true)"),
        (".sta", "0:(0,1)", "0:(0.5,1)"),
    ],
)
def test_other_spellings_of_the_same_model(tmp_path, suffix, old, new):
    mdp = load(write_pump(tmp_path, suffix, old, new))
    assert values(mdp) == PUMP_VALUES
    assert values(mdp, 5, "exact") == table_values(PUMP, 5)


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        (".drn", "0.25", "0.15", "line 21: state (1,1), action run: the probabilities sum to 0.9,"),
        (".drn", "0.25", "0.24", "sum to 0.99,"),
        (".drn", "0.25", "0.249998", "sum to 0.999998,"),
        (".drn", "0.25", "-0.25", "line 21: state (1,1), action run: a probability is -0.25"),
        (".drn", "0.25", "nan", "line 21: state (1,1), action run: a probability is nan"),
        (".drn", "0.25", "0,25", "line 22: expected 'successor : probability'"),
        (".drn", "0.25", "1/0", "line 22: expected 'successor : probability'"),
        (".drn", "1 : 0.25", "3 : 0.25", "line 21: state (1,1), action run: successor 3 is not"),
        (".drn", "[2.0]", "[NaN]", "line 21: state (1,1), action run: the cost or reward is nan"),
        (".drn", "[2.0]", "[2.0, 1]", "line 21: expected 1 number in the brackets"),
        (".drn", "\taction mend [7.25]\n", "", "line 28: a transition must follow an 'action'"),
        (".drn", "state 2 [0]\n//[wear=-1 & on=0]\n", "", "line 7: the header promises 3 states"),
        (".drn", "state 1", "state 2", "line 19: expected state 1"),
        (".drn", "\n3\n", "\n2\n", "line 26: the header declares only 2 states"),
        (".drn", "\n3\n", f"\n{10**15}\n", "promises 1,000,000,000,000,000 states, but the file"),
        (".drn", "\n5\n", "\n6\n", "line 9: the header promises 6 choices, but the file holds 5"),
        (".drn", "\n3\n", "\nthree\n", "line 7: @nr_states needs one whole number"),
        (".drn", "MDP", "CTMC", "line 1: only an MDP or a DTMC"),
        (".drn", "@parameters\n", "@parameters\np", "line 3: a model with parameters"),
        (".drn", "@type", '// mdpbuild {"a"\n@type', "line 1: mdpbuild's notes are damaged"),
        (".drn", "@type", '// mdpbuild {"starts":[3]}\n@type', "each start must be"),
        (".drn", "@type", '// mdpbuild {"discount":2}\n@type', "discount must be from 0 to 1"),
        (".drn", "@type", '// mdpbuild {"states":["a"]}\n@type', "must be a list of 3 entries"),
        (".drn", "init", "\0", "line 12: this is not text"),
        (".tra", "0.25", "0.15", "line 5: state (1,1), action run: the probabilities sum to 0.9,"),
        (".tra", "0.25", "-0.25", "line 5: state (1,1), action run: a probability is -0.25"),
        (".tra", "0.25", "NaN", "line 5: state (1,1), action run: a probability is nan"),
        (".tra", "3 5 8", "3 5 9", "line 1: the header promises 9 transitions, but the file holds"),
        (".tra", "3 5 8", "3 6 8", "line 1: the header promises 6 choices"),
        (".tra", "3 5 8", f"{10**15} 5 8", "it lists 3 states, but the model has 1,000,"),
        (".tra", "3 5 8", "3", "line 1: expected the counts 'states choices transitions'"),
        (".tra", "3 5 8", "mdp", "line 1: this is Storm's own .tra"),
        (".tra", "1 1 0 1.0", "1 1 0.5 1.0", "line 7: expected"),
        (".tra", "1 1 0 1.0", "1 2 0 1.0", "line 7: states must ascend"),
        (".tra", "1 1 0 1.0", "1 1 7 1.0", "line 7: state 7 is not one of the 3"),
        (".trew", "2 0 2 7.25\n", "", "line 3: the header promises 8 rewards"),
        (".trew", "3 5 8", "4 5 8", "line 3: it is for 4 states, but the model has 3"),
        (".trew", "1 1 0 4.0", "1 1 1 4.0", "line 9: the model has no such transition"),
        (".trew", "1 1 0 4.0", "1 2 0 4.0", "line 9: the model has no such transition"),
        (".trew", "1 1 0 4.0", "1 0 2 4.0", "another line gives this a different reward"),
        (".trew", "4.0", "inf", "line 9: expected a finite reward"),
        (".sta", "1:(1,1)", "1:(1)", "line 3: expected 1:(wear,on)"),
        (".lab", "0: 0", "3: 0", "line 2: expected 'state: labels'"),
        (".lab", "0: 0\n", "", 'no state has the label "init"'),
    ],
)
def test_bad_text_is_refused_by_line(tmp_path, suffix, old, new, message):
    found = refusal(write_pump(tmp_path, suffix, old, new))
    assert found.startswith(str(tmp_path / "pump."))
    assert message in found


def drn(folder, body, rewards="cost"):
    header = f"@type: MDP\n@reward_models\n{rewards}\n@nr_states\n{body.count('state')}\n@model\n"
    (folder / "small.drn").write_text(header + body.replace("; ", "\n"))
    return folder / "small.drn"


def test_a_count_of_states_that_the_transitions_do_not_bear_out_is_refused(tmp_path):
    (tmp_path / "lone.tra").write_text(f"{10**15} 1 1\n0 0 1 1\n")
    (tmp_path / "lone.srew").write_text(f"{10**15} 0\n")
    assert "state 1 has no action" in refusal(tmp_path / "lone.tra")


def test_unreachable_states_stay_and_the_start_is_the_marked_one(tmp_path):
    mdp = load(drn(tmp_path, "state 0; action a [5]; 0 : 1; state 1 init; action a [1]; 1 : 1"))
    assert values(mdp, 3) == [15, 3]
    assert mdpbuild.solve(mdp, 3).value() == 3


@pytest.mark.parametrize("row", [["0.333"] * 3, ["0.333333"] * 3, ["0.987654", "0.0123457"]])
def test_rounded_rows_are_scaled_with_a_warning(tmp_path, row):
    path = drn(tmp_path, "state 0; action a [1]; " + "; ".join(f"0 : {each}" for each in row))
    with pytest.warns(InputWarning, match="scaled to sum to 1"):
        assert values(load(path), 1000) == approx([1000], rel=1e-14)


def test_a_repeated_name_is_taken_when_actions_are_numbered(tmp_path, run):
    path = write_pump(tmp_path, ".drn", "action rest", "action run")
    (result,) = run("mdpbuild solve pump.drn --horizon 5 --number-actions --json").json["results"]
    assert result["value"] == approx(table_values(PUMP, 5)[0])
    assert load(path, number_actions=True).actions == (0, 1)


def test_drn_reward_models_add_state_rewards_and_must_be_chosen(tmp_path):
    path = drn(tmp_path, "state 0 [1, 10]; action a [2, 20]; 0 : 1", rewards="time fuel ")
    assert [values(load(path, rewards=name), 2) for name in ("time", "fuel")] == [[6], [60]]
    assert "--rewards: time, fuel" in refusal(path)
    assert "Did you mean fuel?" in refusal(path, rewards="feul")
    with pytest.warns(InputWarning, match="no rewards"):
        assert values(load(drn(tmp_path, "state 0; action a; 0 : 1", rewards=""))) == [0]


def test_numbered_prism_rewards_are_chosen_by_name_number_or_file(tmp_path):
    path = write_pump(tmp_path, ".tra")
    (tmp_path / "pump.trew").rename(tmp_path / "pump1.trew")
    (tmp_path / "pump1.srew").write_text("3 1\n2 0.1\n")
    (tmp_path / "pump3.tra").write_text("Another model, with rewards of its own.")
    (tmp_path / "pump3.trew").write_text("1 1 0\n")
    expected = table_values(PUMP, 5, extra={2: Fraction(1, 10)})
    assert values(load(path), 5, "exact") == expected

    (tmp_path / "pump2.srew").write_text('# Reward structure "time"\n3 3\n0 1\n1 1\n2 1\n')
    assert refusal(path).endswith("--rewards: cost, time.")
    for choice in ("cost", 1, "pump1", "pump1.trew", tmp_path / "pump1.srew"):
        assert values(load(path, rewards=choice)) == approx(expected)
    assert values(load(path, rewards="time")) == approx([5, 5, 5])


def test_doubts_about_prism_files_are_voiced(tmp_path):
    with pytest.raises(InputError, match=r"pump.trew: its last line has no line break"):
        load(write_pump(tmp_path, ".trew", "2 0 2 7.25\n", "2 0 2 7.2"))
    with pytest.warns(InputWarning, match="do not tell them apart"):
        assert load(write_pump(tmp_path, ".sta", "1:(1,1)", "1:(0,1)")).states == [0, 1, 2]


def test_an_endless_line_meets_the_memory_limit(tmp_path):
    (tmp_path / "long.drn").write_text("1" * 20_000_000)
    with mdpbuild.use_limits(max_memory=0.1):
        assert "--max-memory" in refusal(tmp_path / "long.drn", LimitError)


class TestNpz:
    @pytest.fixture
    def path(self, tmp_path):
        return mdpbuild.export(table_mdp(PUMP), tmp_path / "pump.npz")[0]

    @staticmethod
    def change(path, **changes):
        with np.load(path) as saved:
            arrays = {**saved, **changes}
        np.savez_compressed(path, **{key: each for key, each in arrays.items() if each is not None})
        return path

    def test_a_users_own_arrays_are_enough(self, path):
        assert values(load(self.change(path, version=None, notes=None, states=None))) == PUMP_VALUES

    @pytest.mark.parametrize(
        ("changes", "message"),
        [
            ({"version": 9, "cost": None}, "version 9 of the npz layout, and this mdpbuild reads"),
            ({"cost": None}, "no array 'cost'"),
            ({"cost": [1, 1, np.nan, 1, 1]}, "state 1, action run: the cost or reward is nan"),
            ({"cost": [1, 1]}, "cost must be numbers of shape (5,), not int64 of shape (2,)"),
            ({"data": [0.8, 0.1, 1, 0.25, 0.75, 1, 0.5, 0.5]}, "state 0, action run: the prob"),
            ({"notes": np.array(2**31 - 1, "<u4").view("<U1")}, "damaged"),
            ({"format": "csc"}, "csr format"),
            ({"shape": [5, 10**15], "version": None, "states": None}, "state 3 has no action"),
            ({"indptr": [0, 3, 2, 5, 6, 8]}, "indptr must rise"),
            ({"indices": [0, 1, 0, 1, 2, 0, 0, -1]}, "successor -1"),
            ({"pair_state": [0, 0, 1, 1, 3]}, "pair_state holds 3"),
            ({"pair_action": [0, 1, 0, 2, 3]}, "pair_action holds 3"),
            ({"pair_action": [0, 0, 0, 2, 2]}, "state 0, action run: the action is repeated"),
        ],
    )
    def test_bad_arrays_are_refused(self, path, changes, message):
        assert message in refusal(self.change(path, **changes))

    def test_a_pickle_is_not_run(self, path, tmp_path):
        class Payload:
            def __reduce__(self):
                return open, (str(tmp_path / "ran"), "w")

        assert "holds Python objects" in refusal(self.change(path, cost=np.array([Payload()] * 5)))
        assert not (tmp_path / "ran").exists()

    def test_a_lying_header_allocates_nothing(self, path):
        self.change(path, states=None)
        with zipfile.ZipFile(path, "a") as archive, archive.open("states.npy", "w") as stream:
            header = {"descr": "<i8", "fortran_order": False, "shape": (3, 10**9)}
            np.lib.format.write_array_header_1_0(stream, header)
        assert "states promises 24,000,000,000 bytes, but holds 0" in refusal(path)

    def test_a_compressed_giant_meets_the_memory_limit(self, path):
        self.change(path, states=np.zeros((3, 15_000_000), np.int8))
        with mdpbuild.use_limits(max_memory=0.1):
            assert "--max-memory" in refusal(path, LimitError)


def cells(matrices):
    row = np.empty((1, len(matrices)), object)
    for column, matrix in enumerate(matrices):
        row[0, column] = matrix
    return row


class TestMat:
    P, R = mdptoolbox.example.forest()
    each_transition = np.repeat(R.T[:, :, None], 3, axis=2)

    @pytest.fixture
    def save(self, tmp_path):
        def saved(compress=False, **changes):
            variables = {"P": self.P, "R": self.R, "discount": 0.9, **changes}
            given = {name: each for name, each in variables.items() if each is not None}
            savemat(tmp_path / "forest.mat", given, do_compression=compress)
            return tmp_path / "forest.mat"

        return saved

    @pytest.mark.parametrize("compress", [False, True])
    @pytest.mark.parametrize(
        "changes",
        [
            {},
            {"P": np.moveaxis(P, 0, 2), "R": np.moveaxis(each_transition, 0, 2)},
            {"P": cells(P), "R": cells(each_transition)},
            {"P": cells([sparse.csc_array(each) for each in P]).T, "R": sparse.csc_array(R)},
            {"R": R.astype(np.uint8), "states": {"a": 1}, "notes": "mine", "z": 1j},
            {"feasible": sparse.csc_array(np.ones((3, 2), bool))},
        ],
    )
    def test_the_toolboxes_forms_are_read(self, save, changes, compress):
        assert values(load(save(compress, **changes)), 3) == FOREST_VALUES

    def test_rewards_can_have_another_name(self, save):
        assert values(load(save(R=None, gain=self.R), rewards="gain"), 3) == FOREST_VALUES

    def test_an_action_padded_with_zeros_is_refused_unless_marked(self, save):
        padded = {"P": cells([np.eye(1), np.zeros((1, 1))]), "R": [[-1, 0]], "discount": 1}
        assert "state 0, action 1: the probabilities sum to 0," in refusal(save(**padded))
        assert values(load(save(**padded, feasible=[[True, False]])), 3) == [-3]

    @pytest.mark.parametrize(
        ("changes", "message"),
        [
            ({"R": None}, "no variable R"),
            ({"P": "text"}, "P must hold one (S, S) matrix"),
            ({"P": P * 1j}, "P must hold one (S, S) matrix"),
            ({"P": P * 0.9}, "state 0, action 0: the probabilities sum to 0.9,"),
            ({"R": R * np.nan}, "state 0, action 0: the cost or reward is nan"),
            ({"R": R.T}, "R has the wrong shape"),
            ({"R": [[0, 0], [-np.inf, -np.inf], [0, 0]]}, "state 1 has no action"),
            ({"P": sparse.csc_array((2**31 - 1, 1))}, "P[0] has shape (2147483647, 1)"),
            ({"discount": [1, 2]}, "discount must be one number"),
            ({"terminal": [1, 2]}, "3 entries"),
        ],
    )
    def test_bad_variables_are_refused(self, save, changes, message):
        assert message in refusal(save(**changes))

    def test_other_versions_are_named(self, tmp_path):
        (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        assert "'-v7'" in refusal(tmp_path / "new.mat")

    @pytest.mark.parametrize(("claimed", "message"), [(2**32 - 8, "--max-memory"), (99, "as long")])
    def test_a_compressed_variable_is_held_to_its_size(self, save, claimed, message):
        path = save()
        data = path.read_bytes()
        packed = zlib.compress(struct.pack("<II", 14, claimed) + data[136:] + bytes(4 * 10**7), 1)
        path.write_bytes(data[:128] + struct.pack("<II", 15, len(packed)) + packed)
        assert message in refusal(path)


class TestUmb:
    REWARDS = "annotations/rewards/cost"

    @pytest.fixture
    def path(self, tmp_path):
        return mdpbuild.export(load(write_pump(tmp_path, ".drn")), tmp_path / "pump.umb")[0]

    @pytest.mark.parametrize("mode", ["w", "w:gz", "w:xz"])
    def test_any_compression_and_order_is_read_and_nothing_is_unpacked(self, path, mode):
        members = {f"./{name}": each for name, each in reversed(tar_members(path).items())}
        write_tar(path, {"../stray": b"x", **members}, mode)
        before = set(path.parent.iterdir())
        assert values(load(path)) == PUMP_VALUES
        assert set(path.parent.iterdir()) == before
        assert not (path.parent.parent / "stray").exists()

    def test_rationals_and_rewards_on_states_and_branches(self, path):
        members = tar_members(path)
        index, rational = members["index.json"], {"type": "rational"}
        index["transition-system"]["branch-probability-type"] = rational
        index["annotations"]["rewards"]["cost"] = {
            "applies-to": ["branches", "states"],
            "type": rational,
        }
        for name, numbers in {
            "branch-to-probability.bin": "9/10 1/10 1 1/4 3/4 1 1/2 1/2",
            f"{self.REWARDS}/branches/values.bin": "0 10 3/2 -1 3 4 7 15/2",
            f"{self.REWARDS}/states/values.bin": "0 -1/3 0",
        }.items():
            members[name] = np.array(
                [Fraction(n).as_integer_ratio() for n in numbers.split()], "<i8"
            )
        expected = table_values(PUMP, 5, extra={1: Fraction(-1, 3)})
        assert values(load(write_tar(path, members))) == approx(expected, rel=1e-12)

    def test_bit_packed_states(self, path):
        members = tar_members(path)
        members["index.json"]["valuations"]["states"]["classes"][0]["variables"] = [
            {"name": "on", "type": {"type": "bool"}},
            {"padding": 5},
            {"name": "wear", "type": {"type": "int", "size": 4}},
            {"name": "age", "type": {"type": "uint", "size": 6}, "offset": -10},
        ]
        packed = [0b000000_0111_00000_1, 0b111111_1111_11111_0, 0b001010_1000_00000_0]
        members["valuations/states/valuations.bin"] = np.array(packed, "<u2")
        assert load(write_tar(path, members)).states == [(1, 7, -10), (0, -1, 53), (0, -8, 0)]

    @pytest.mark.parametrize(
        ("changes", "message"),
        [
            ({"#branches": 9}, "branch-to-target.bin holds 64 bytes, but the index promises 72"),
            ({"#states": 10**15}, "--max-memory"),
            ({"#states": "3"}, "'#states' in index.json must be a whole number"),
            ({"#players": 2}, "only an MDP or a DTMC"),
            (
                {"branch-probability-type": {"type": "double-interval"}},
                "only doubles and rationals",
            ),
        ],
    )
    def test_a_bad_index_is_refused(self, path, changes, message):
        members = tar_members(path)
        members["index.json"]["transition-system"].update(changes)
        assert message in refusal(write_tar(path, members))

    def test_a_bad_row_is_refused(self, path):
        chances = np.array([0.9, 0.1, 1, 0.15, 0.75, 1, 0.5, 0.5], "<f8")
        write_tar(path, {**tar_members(path), "branch-to-probability.bin": chances})
        assert "state (1,1), action run: the probabilities sum to 0.9," in refusal(path)

    def test_a_file_cut_between_two_members_is_refused(self, path):
        with tarfile.open(path) as archive:
            end = archive.getmember(f"{self.REWARDS}/choices/values.bin").offset
        path.write_bytes(path.read_bytes()[:end])
        assert "cut off" in refusal(path)

    @pytest.mark.parametrize(
        ("name", "kind"),
        [("index.json", tarfile.REGTYPE), ("other", tarfile.REGTYPE), ("pax", tarfile.XHDTYPE)],
    )
    def test_a_compressed_giant_is_not_unpacked(self, path, name, kind):
        member, packed = tarfile.TarInfo(name), io.BytesIO()
        member.size, member.type = 8 * 10**9 + 1, kind
        with gzip.open(packed, "wb", 1) as stream:
            stream.write(member.tobuf() + bytes(4 * 10**7))
        path.write_bytes(packed.getvalue())
        assert ("a header of" if name == "pax" else "--max-memory") in refusal(path)
