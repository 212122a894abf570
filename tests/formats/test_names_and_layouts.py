"""Model files whose columns, arrays or axes are not the usual ones."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import io

import mdpbuild
import mdpvalidate
from mdpbuild import InputError

# Paying 2 for a ticket and then winning 9 beats taking 6 at once.
ROWS = "0,0,1,1,-2\n0,1,2,1,6\n1,0,2,1,9\n1,1,2,1,0\n2,0,2,1,0\n2,1,2,1,0\n"
P = np.array([[[0, 1, 0], [0, 0, 1], [0, 0, 1]], [[0, 0, 1], [0, 0, 1], [0, 0, 1]]], float)
R = np.array([[-2, 6], [9, 0], [0, 0]], float)
BEST = 7
HEADER = "state,action,next_state,probability,reward"
NUMBERS = {"state": 1, "action": 2, "next_state": 3, "probability": 4, "reward": 5}
AXES = {"ASS": 0, "SAS": 1, "SSA": 2}


def value(path, **options):
    return mdpbuild.solve(mdpbuild.load(path, **options), 2).value()


@pytest.fixture(params=[".npz", ".mat"])
def arrays(request, tmp_path):
    def save(**named):
        path = tmp_path / f"m{request.param}"
        if request.param == ".npz":
            np.savez(path, **named)
        else:
            io.savemat(path, named)
        return path

    return save


def with_column(name, cells):
    rows = [f"{row},{cell}" for row, cell in zip(ROWS.split(), cells, strict=True)]
    return "\n".join([f"{HEADER},{name}", *rows])


@pytest.mark.parametrize("states", [("from_state", "to_state"), ("Current State", "Next State")])
def test_usual_names_need_no_option(saved, states):
    assert value(saved("{},action,{},prob,reward\n".format(*states) + ROWS)) == BEST


def test_columns_by_name(saved):
    path = saved("x,u,y,p,Net Gain\n" + ROWS)
    names = {"state": "x", "action": "u", "next_state": "y", "probability": "p"}
    with pytest.raises(InputError, match="--names"):
        value(path)
    assert value(path, names={**names, "reward": "net gain"}) == BEST
    assert value(path, names={**names, "cost": "Net Gain"}) == -2


def test_a_name_beats_the_usual_column(saved):
    path = saved(with_column("bonus", [1, 0, 1, 0, 0, 0]))
    assert value(path, names={"reward": "bonus"}) == 2
    assert list(mdpbuild.load(path, names={"reward": "bonus"}).weights) == ["amount", "reward"]


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_columns_by_number(saved, separator):
    path = saved("# No header here\n\n" + ROWS.replace(",", separator))
    assert value(path, names=NUMBERS) == BEST


def test_a_matrix_as_numpy_saves_it(tmp_path):
    np.savetxt(tmp_path / "m.csv", np.loadtxt(ROWS.split(), delimiter=","))
    mdp = mdpbuild.load(tmp_path / "m.csv", names=NUMBERS)
    assert list(mdp.states) == [0, 1, 2]
    assert mdpbuild.solve(mdp, 2).value() == BEST


def test_a_first_row_that_spells_the_numbers_is_no_header(saved):
    path = saved("2,3,4,1,5\n4,3,4,1,0\n")
    assert value(path, names=NUMBERS) == 5


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"reward": "gain"}, "reward=gain: it has no such name"),
        ({"state": "x"}, "state=x: it has no such name"),
        ({"rewrad": "reward"}, "Did you mean reward"),
        ({"P": "trans"}, "'P' is no role here"),
        ("reward", "ROLE=NAME"),
    ],
)
def test_a_name_that_fits_nothing_is_refused(saved, names, message):
    with pytest.raises(InputError, match=message):
        value(saved(f"{HEADER}\n{ROWS}"), names=names)


def test_a_column_past_the_last_is_refused(saved):
    with pytest.raises(InputError, match="reward=6"):
        value(saved(ROWS), names={**NUMBERS, "reward": 6})


def test_arrays_by_name(arrays):
    assert value(arrays(T=P, R=R)) == BEST
    path = arrays(trans=P, rew=R)
    with pytest.raises(InputError, match=r"only trans, rew.*--names"):
        value(path)
    assert value(path, names={"P": "trans", "R": "rew"}) == BEST
    assert value(path, names={"P": "trans", "cost": "rew"}) == -2


def test_named_fields_of_a_struct(tmp_path):
    io.savemat(tmp_path / "m.mat", {"T": 2, "mine": {"trans": P, "rew": R}})
    assert value(tmp_path / "m.mat", names={"P": "trans", "R": "rew"}) == BEST


def test_a_chain_beside_what_may_be_its_rewards_is_not_worth_zero(arrays):
    path = arrays(P=P[0], c=R[:, 0])
    with pytest.raises(InputError, match="no variable R, only P, c"):
        value(path)
    assert value(path, names={"cost": "c"}) == BEST


def test_states_in_a_row_are_read(arrays):
    mdp = mdpbuild.load(arrays(P=P, R=R, states=np.array([[1, 2, 3]])))
    assert mdpbuild.solve(mdp, 1).value((2,)) == 9


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("layout", AXES)
def test_a_cube_is_read_rightly_or_refused(arrays, layout, seed):
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet(np.ones(3), (3, 3))
    rewards = rng.random((3, 3))
    right = (rewards.T + chances @ rewards.max(1)).max(0)[0]
    path = arrays(P=np.moveaxis(chances, 0, AXES[layout]), R=rewards)
    assert value(path, layout=layout.lower()) == approx(right)
    if layout == "SSA":  # No other reading has rows that sum to 1.
        assert value(path) == approx(right)
    else:
        with pytest.raises(InputError, match=r"--layout ASS .* or --layout SAS"):
            value(path)


def test_readings_that_agree_need_no_layout(arrays):
    assert value(arrays(P=np.full((2, 2, 2), 0.5), R=[[1, 2], [3, 4]])) == 5


def test_a_cube_of_rewards_beside_cells_needs_a_layout(tmp_path):
    cells = np.empty(2, object)
    cells[:] = [np.eye(2), np.eye(2)[::-1]]
    io.savemat(tmp_path / "m.mat", {"P": cells, "R": np.arange(8.0).reshape(2, 2, 2)})
    with pytest.raises(InputError, match="shape of R"):
        value(tmp_path / "m.mat")
    assert value(tmp_path / "m.mat", layout="ASS") == 5 + 6


def test_a_layout_must_fit(arrays, saved):
    with pytest.raises(InputError, match="does not fit --layout SAS"):
        value(arrays(P=P, R=R), layout="SAS")
    with pytest.raises(InputError, match="unknown layout"):
        value(arrays(P=P, R=R), layout="AAS")
    with pytest.raises(InputError, match="csv has none"):
        value(saved(f"{HEADER}\n{ROWS}"), layout="SAS")


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_our_export_of_a_cube_needs_no_layout(tmp_path, suffix):
    mdp = mdpbuild.from_toolbox([*P, np.eye(3)], np.c_[R, np.zeros(3)])
    (path,) = mdpbuild.export(mdp, tmp_path / f"m{suffix}")
    assert value(path) == BEST


@pytest.mark.parametrize("name", ["gamma", "GAMMA", "beta", "disc", "discountFactor"])
def test_what_may_be_the_discount_must_be_settled(arrays, name):
    path = arrays(P=P, R=R, **{name: 0.9})
    with pytest.raises(InputError, match=f"--names discount={name}"):
        value(path)
    assert value(path, names={"discount": name}) == approx(6.1)
    assert value(path, names={"discount": ""}) == BEST
    assert mdpbuild.evaluate(path, horizon=2, discount=0.95).value == approx(6.55)
    assert value(arrays(P=P, R=R, **{name: 3})) == BEST


def test_a_discount_in_a_column(saved):
    path = saved(with_column("gamma", [0.9] * 6))
    with pytest.raises(InputError, match="--names discount=gamma"):
        value(path)
    assert value(path, names={"discount": "gamma"}) == approx(6.1)
    with pytest.raises(InputError, match="the same in every row"):
        value(saved(with_column("gamma", [0.9] * 5 + [0.5])), names={"discount": "gamma"})


def test_a_discount_beside_a_list_of_pairs(tmp_path):
    (path,) = mdpbuild.export(mdpbuild.from_toolbox(P, R), tmp_path / "m.npz")
    np.savez(path, **dict(np.load(path)), beta=0.9)
    with pytest.raises(InputError, match="--names discount=beta"):
        value(path)
    assert value(path, names={"discount": "beta"}) == approx(6.1)


def test_flags_of_ends_must_agree_with_the_transitions(arrays, saved):
    assert value(arrays(P=P, R=R, terminal=np.array([False, False, True]))) == BEST
    assert value(saved(with_column("done", [False] + [True] * 5))) == BEST
    early = arrays(P=P, R=R, terminal=np.array([False, True, True]))
    with pytest.raises(InputError, match="--names terminal="):
        value(early)
    assert value(early, names={"terminal": ""}) == BEST
    with pytest.raises(InputError, match="line 2: the column done says that a run ends here"):
        value(saved(with_column("done", [1] * 6)))


def test_the_commands_take_names_and_a_layout(run, tmp_path):
    cube = np.stack([*P, np.eye(3)], axis=1)
    np.savez(tmp_path / "m.npz", trans=cube, R=np.c_[R, np.zeros(3)], gamma=0.5)
    solve = "mdpbuild solve m.npz --horizon 2 --json --names P=trans"
    run(solve).refused("discount=gamma")
    run(f"{solve} --discount 1").refused("--layout SAS")
    assert run(f"{solve} --discount 1 --layout SAS").json["results"][0]["value"] == BEST
    run("mdpbuild solve fig4 --names P=trans").refused("--names applies to a model file")


def test_compare_gives_names_to_the_file_that_they_fit(arrays, saved):
    table = saved(f"{HEADER}\n{ROWS}")
    path = arrays(trans=P, rew=R)
    assert mdpvalidate.compare(table, path, names={"P": "trans", "R": "rew"}).passed
    with pytest.raises(InputError, match="no such name"):
        mdpvalidate.compare(table, table, names={"reward": "gain"})


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("m.txt", "--from csv --names state=1,action=2,next_state=3,probability=4,cost=5"),
        ("m.npz", "--layout SAS --rewards prize --minimize --names discount=gamma"),
        ("m.drn", "--number-actions"),
    ],
)
def test_a_golden_file_keeps_how_its_model_was_read(run, tmp_path, name, options):
    (tmp_path / "m.txt").write_text(ROWS)
    cube = np.stack([*P, np.eye(3)], axis=1)
    np.savez(tmp_path / "m.npz", P=cube, prize=np.c_[R, np.ones(3)], gamma=0.5)
    model = mdpbuild.Model.from_functions(
        0, lambda s: ["go", "wait"], lambda s, a: [(1, s, len(a))]
    )
    mdpbuild.export(mdpbuild.build(model), tmp_path / "m.drn")
    assert run(f"mdpvalidate record {name} g.json --horizon 3 {options}").status == 0
    again = run(f"mdpvalidate regress g.json --model {name}")
    assert again.status == 0, again.out + again.err
    assert mdpvalidate.regress(tmp_path / "g.json", model=tmp_path / name).passed


def test_a_changed_file_still_fails_under_its_recorded_names(saved, tmp_path):
    mdpvalidate.record(saved(ROWS), tmp_path / "g.json", horizon=math.inf, names=NUMBERS)
    changed = saved(ROWS.replace(",9", ",10"))
    assert not mdpvalidate.regress(tmp_path / "g.json", model=changed).passed
