"""Tables that come as data frames, and as the arrays of NumPy and MATLAB."""

import random
from functools import cache

import mdptoolbox.example
import mdptoolbox.mdp
import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

import mdpbuild
from both_ways import assert_read_the_same
from faulty import solver
from mangling import mangle_bytes
from mdpbuild import InputError, LimitError
from mdpvalidate import check, record, regress
from places import EXAMPLES

FOREST, ROBOT = (f"{EXAMPLES / name}.py:model" for name in ("forest", "robot"))
P, R = mdptoolbox.example.forest()
HORIZON = 4


def lots(fee=4):
    """Two lots fill by chance. Clearing both costs the fee, and each waiting car costs 1."""

    def outcomes(state, clear):
        a, b = (0, 0) if clear else state
        cost = fee * clear + a + b
        return [(0.3, (min(a + 1, 2), b), cost), (0.7, (a, min(b + 1, 3)), cost)]

    return mdpbuild.Model.from_functions(
        (0, 0), lambda state: [0, 1], outcomes, variables=["a", "b"], horizon=HORIZON
    )


@cache
def best(a, b, left, fee=4):
    """The value and the action, by plain recursion."""
    if not left:
        return 0.0, 0

    def after(x, y):
        later = best(min(x + 1, 2), y, left - 1, fee), best(x, min(y + 1, 3), left - 1, fee)
        return x + y + 0.3 * later[0][0] + 0.7 * later[1][0]

    return min((after(a, b), 0), (fee + after(0, 0), 1))


def answers(fee=4):
    """Values and actions, indexed by the stages to go and the state."""
    cells = [best(a, b, t, fee) for t, a, b in np.ndindex(HORIZON + 1, 3, 4)]
    return np.array(cells).T.reshape(2, HORIZON + 1, 3, 4)


V, POLICY = answers()
T, A, B = np.indices(V.shape)
STATES = np.column_stack([A[0].ravel(), B[0].ravel()])
EXPORTED = tuple(np.array(mdpbuild.build(lots()).states).T)


def stages_last(array):
    """As the MDPtoolbox has it: the first decision comes first."""
    return np.moveaxis(array[::-1], 0, -1)


LAYOUTS = {
    "indexed": lambda v, p: {"V": v[-1], "policy": p[-1]},
    "padded": lambda v, p: {"J": np.pad(v[-1], (0, 2)), "pi": np.pad(p[-1], (0, 2))},
    "at another horizon": lambda v, p: {"value": v[3], "action": p[3], "horizon": 3, "t": 1},
    "stages to go": lambda v, p: {"V": v, "policy": p},
    "stages to go, no action at 0": lambda v, p: {"V": v, "policy": p[1:]},
    "stages last": lambda v, p: {"V": stages_last(v), "policy": stages_last(p[1:])},
    "order of an export": lambda v, p: {"V": v[-1][EXPORTED], "policy": p[-1][EXPORTED]},
    "export by stage": lambda v, p: {
        "V": stages_last(v)[EXPORTED],
        "policy": stages_last(p[1:])[EXPORTED],
    },
    "listed": lambda v, p: {"states": STATES, "V": v[-1].ravel(), "policy": p[-1].ravel()},
    "grids": lambda v, p: {"a": A, "b": B, "horizon": T, "values": v, "actions": p},
    "columns": lambda v, p: {
        name: each.ravel() for name, each in {"b": B, "a": A, "t": T, "V": v, "policy": p}.items()
    },
}


def saved(folder, suffix, **arrays):
    path = folder / f"answers{suffix}"
    savemat(path, arrays) if suffix == ".mat" else np.savez(path, **arrays)
    return path


def failures(report):
    return {each.name: each.failures for each in report.checks if each.failures}


def counterexample(report, name):
    (found,) = (each for each in report.to_dict()["checks"] if each["name"] == name)
    return found["counterexample"]


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_passes_and_one_wrong_cell_fails(tmp_path, suffix, layout):
    def judged(values, policy):
        return check(lots, saved(tmp_path, suffix, **LAYOUTS[layout](values, policy)))

    assert judged(V, POLICY).passed
    assert_read_the_same(lots, tmp_path / f"answers{suffix}")
    horizon, values, policy = 3 if "another" in layout else 4, V.copy(), POLICY.copy()
    values[horizon, 1, 2] *= 1 + 1e-7
    policy[horizon, 2, 3] = 0
    report = judged(values, policy)
    assert failures(report) == {"values": 1, "decisions": 1}
    for name, state in (("values", [1, 2]), ("decisions", [2, 3])):
        found = counterexample(report, name)
        assert (list(found["state"]), found["horizon"]) == (state, horizon)


def test_a_plain_array_and_a_structured_one(tmp_path):
    np.save(tmp_path / "v.npy", V[-1])
    assert check(lots, tmp_path / "v.npy").passed and check(lots, V).passed
    assert check(lots, V[-2]).diagnosis == ["horizon one too short"]
    rows = np.rec.fromarrays(
        [A.ravel(), B.ravel(), T.ravel(), V.ravel()], names="a,b,horizon,value"
    )
    np.save(tmp_path / "rows.npy", rows)
    assert check(lots, tmp_path / "rows.npy").passed
    rows["value"][30] += 1
    assert counterexample(check(lots, rows), "values")["note"] == "row 31"


@pytest.mark.slow
def test_the_command_takes_an_array(tmp_path, run):
    assert check(FOREST, np.array([2.6973, 5.9373, 9.9373])).passed
    np.save(tmp_path / "forest.npy", [2.6973, 5.9373, 9.9374])  # Binary numbers are not rounded.
    assert run("mdpvalidate check", FOREST, "--candidate", "forest.npy").status == 1


def test_singles_and_nan_fail(tmp_path):
    assert check(lots, saved(tmp_path, ".mat", V=V.astype("f4"))).diagnosis == ["single precision"]
    report = check(lots, saved(tmp_path, ".mat", V=np.nan * V[-1], policy=POLICY[-1]))
    assert failures(report) == {"values": 12}


def test_a_scalar_with_a_parameters_name_sets_it(tmp_path):
    values = answers(fee=3)[0][-1]
    assert check(lots, saved(tmp_path, ".mat", V=values, fee=3, a=1)).passed
    assert not check(lots, saved(tmp_path, ".mat", V=values)).passed


def test_what_the_toolbox_gives_passes_as_it_is(tmp_path, capsys):
    finite = mdptoolbox.mdp.FiniteHorizon(P, R, 0.9, 3)
    finite.run()
    report = check(FOREST, saved(tmp_path, ".mat", V=finite.V, policy=finite.policy + 1, P=P, R=R))
    assert report.passed and "numbers from 1 for: wait, cut" in str(report)
    assert check(FOREST, saved(tmp_path, ".npz", V=finite.V, policy=finite.policy)).passed
    assert not check(FOREST, saved(tmp_path, ".npz", V=finite.V, policy=1 - finite.policy)).passed
    numbered = mdpbuild.from_toolbox(P, R)
    path = saved(tmp_path, ".mat", V=finite.V, policy=finite.policy + 1, discount=0.9)
    assert check(numbered, path).diagnosis == ["actions counted from 1"]

    endless = mdptoolbox.mdp.PolicyIteration(P, R, 0.9)
    endless.run()
    path = saved(tmp_path, ".npz", V=endless.V, policy=endless.policy, horizon=np.inf)
    assert check(FOREST, path).passed


def test_a_whole_workspace_with_an_export_in_it(tmp_path):
    scenario, right = mdpbuild.load_scenario("fig4", T=5), solver()
    (path,) = mdpbuild.export(mdpbuild.build(scenario.model()), tmp_path / "fig4.mat")
    space = {name: each for name, each in loadmat(path).items() if name[0] != "_"}
    values = np.array([right(scenario, tuple(map(int, s)), 5)[0] for s in space["states"]])
    space |= {"t": 1, "n": 14, "a": 3, "J": values[0]}
    assert check(scenario, saved(tmp_path, ".mat", **space, V=values[:, None])).passed
    assert not check(scenario, saved(tmp_path, ".mat", **space, V=-values[:, None])).passed


def test_words_as_states_and_actions(tmp_path):
    words = {"states": np.array(["low", "high"], object), "V": [1, 3], "horizon": 1}
    assert check(ROBOT, saved(tmp_path, ".mat", **words, policy=["wait", "search"])).passed
    report = check(ROBOT, saved(tmp_path, ".mat", **words, policy=["wait", "wait"]))
    assert failures(report) == {"decisions": 1}


def test_an_ignored_array_that_may_be_the_answer_is_refused(tmp_path):
    with pytest.raises(InputError, match="--names value=Jopt"):
        check(lots, saved(tmp_path, ".npz", Jopt=V[-1] + 1, policy=POLICY[-1]))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"V": V[-1, :2]}, "the shape (2, 4), but need at least the shape (3, 4)"),
        ({"V": V[1:]}, "terminal values at just one end"),
        ({"V": 0 * V}, "terminal values at just one end"),
        ({"V": V, "policy": POLICY[2:]}, "its actions have the shape (3, 3, 4)"),
        ({"policy": POLICY}, "its actions have the shape (5, 3, 4)"),
        ({"result": {"V": V}}, "no array of numbers called V, value or policy, only result"),
        ({"a": [0, 1], "b": [0, 1, 2], "V": V[-1]}, "a, b must have one shape"),
        ({"a": [0, 1], "V": [1, 2]}, "the column b is missing"),
        ({"a": [0, 0.5], "b": [0, 1], "V": [1, 2]}, "row 2: each entry of a state must be a whole"),
        ({"V": V[-1], "horizon": -1}, "horizon must be a whole number"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(tmp_path, arrays, message):
    with pytest.raises(InputError) as caught:
        check(lots, path := saved(tmp_path, ".mat", **arrays))
    assert str(caught.value).startswith(str(path)) and message in str(caught.value)


def test_no_pickle_is_run_and_no_header_is_trusted(tmp_path):
    np.save(path := tmp_path / "v.npy", np.array([{}], object))
    with pytest.raises(InputError, match="holds Python objects"):
        check(lots, path)
    with open(path, "wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(InputError, match="promises 8,000,000,000,000 bytes, but holds 0"):
        check(lots, path)
    np.savez_compressed(path := tmp_path / "v.npz", V=np.zeros(10**7, np.int8))
    with mdpbuild.use_limits(max_memory=0.1), pytest.raises(LimitError):
        check(lots, path)


def is_intact(path):
    """Whether the libraries still find the right values and actions in a file."""
    if path.suffix == ".npy":
        rows = np.load(path)
        cells = zip(*(rows[name].ravel().tolist() for name in rows.dtype.names), strict=True)
        return all(abs(best(a, b, t)[0] - value) < 1e-9 for a, b, t, value in cells)
    with open(path, "rb") as stream:
        found = dict(np.load(stream)) if path.suffix == ".npz" else loadmat(stream)
    is_valued = "V" not in found or np.allclose(found["V"], V[:2], rtol=1e-9, atol=1e-12)
    return is_valued and ("policy" not in found or (found["policy"][1] == POLICY[1]).all())


@pytest.mark.filterwarnings("ignore::mdpbuild.errors.InputWarning")
@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
def test_damaged_files_pass_only_if_their_answers_are_intact(tmp_path, suffix):
    path, outcomes = saved(tmp_path, suffix, V=V[:2], policy=POLICY[:2]), []
    if suffix == ".npy":
        np.save(path, np.rec.fromarrays([A[1], B[1], T[1], V[1]], names="a,b,horizon,V"))
    data = path.read_bytes()
    assert check(lots, path, horizon=1).passed and is_intact(path)
    for seed in range(60):
        path.write_bytes(mangle_bytes(data, random.Random(seed)))
        try:
            with mdpbuild.use_limits(max_stages=100, max_states=100):
                outcomes.append(check(lots, path, horizon=1, reference="native").verdict)
        except InputError as error:
            outcomes.append("refused")
            assert str(error).startswith(str(path))
        assert outcomes[-1] != "passed" or is_intact(path), seed
    assert outcomes.count("refused") > 10
    assert ("failed" in outcomes) == (suffix != ".npz")  # An npz has checksums.


class TestFrames:
    @pytest.fixture
    def frame(self):
        return pd.DataFrame(LAYOUTS["columns"](V, POLICY))

    def test_columns_or_an_index_name_the_state(self, frame):
        last = frame[frame.t == HORIZON]
        unnamed = last.set_index(["a", "b"]).rename_axis([None, None])
        tuples = last.assign(state=list(zip(last.a, last.b, strict=True)))[["state", "V"]]
        for each in (frame, frame.set_index(["t", "a"]), frame.convert_dtypes(), unnamed, tuples):
            assert check(lots, each).passed
        assert_read_the_same(lots, frame)
        assert check(FOREST, pd.DataFrame({"value": [2.6973, 5.9373, 9.9373]})).passed

    @pytest.mark.parametrize("wrong", [1e-6 + V.ravel()[20], np.nan, None, pd.NA])
    def test_a_wrong_or_missing_value_fails_by_its_row(self, frame, wrong):
        frame = frame.astype({"V": object})
        frame.loc[20, "V"] = wrong
        report = check(lots, frame)
        assert failures(report) == {"values": 1}
        assert counterexample(report, "values")["note"].startswith("row 21")

    def test_the_cases_as_pandas_reads_them(self, run, tmp_path):
        run("mdpvalidate cases fig4 --set T=2 -o cases.csv")
        frame, right = pd.read_csv(tmp_path / "cases.csv"), solver()
        scenario = mdpbuild.load_scenario("fig4")
        frame["value"] = [
            right(scenario, (r.n1, r.n2, r.n3), r.horizon)[0] for r in frame.itertuples()
        ]
        assert check(None, frame).passed and check("fig4", frame).passed
        assert not check(None, frame.assign(mu=0.25)).passed

    def test_a_golden_file_judges_frames_and_arrays(self, frame, tmp_path):
        record(lots, path := tmp_path / "golden.json")
        assert regress([path], candidate=frame).passed
        assert regress([path], candidate=V, model=lots).passed
        assert not regress([path], candidate=frame.assign(V=2 * frame.V)).passed
        with pytest.raises(InputError, match="the array: this needs the model, lots"):
            regress([path], candidate=V)

    def test_bad_frames_are_refused(self, frame):
        with pytest.raises(InputError, match="the data frame: it has the columns a, b, but needs"):
            check(lots, frame[["a", "b"]])
        with pytest.raises(InputError, match="the data frame, row 1: the value must be a finite"):
            check(lots, frame.assign(V="high"))
        with pytest.raises(InputError, match="the data frame: the table has a header, but no rows"):
            check(lots, frame[:0])


def test_an_axis_of_horizons_must_reach_the_horizon(tmp_path):
    values = np.array([[[best(a, b, t)[0] for b in range(4)] for a in range(3)] for t in range(4)])
    assert check(lots, values, horizon=3)
    with pytest.raises(InputError, match="horizons 0 to 3, but the horizon is 4"):
        check(lots, values)
    np.savez(tmp_path / "t.npz", V=values, policy=np.full(values.shape, np.nan))
    with pytest.raises(InputError, match="every action in policy is NaN"):
        check(lots, tmp_path / "t.npz", horizon=3)
