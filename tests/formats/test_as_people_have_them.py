"""Arrays and exports in the layouts that other programs give them."""

import gzip
import math
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx
from scipy import io

import mdpbuild
from mdpbuild import InputError, InputWarning

P = np.array([[[0.5, 0.5, 0], [0, 0.25, 0.75], [1, 0, 0]], [[0, 0, 1], [1, 0, 0], [0, 1, 0]]])
R = np.array([[1, 0], [2, 3], [8, 4]])
RIGHT = (R.T + P @ R.max(1)).max(0)


def save(path, **arrays):
    np.savez(path, **arrays) if path.suffix == ".npz" else io.savemat(path, arrays)
    return path


def values(path, **options):
    return mdpbuild.solve(mdpbuild.load(path, **options), 2).values()


@pytest.mark.parametrize("name", ["m.npz", "m.mat"])
@pytest.mark.parametrize("axis", range(3))
def test_the_action_may_have_any_axis(tmp_path, name, axis):
    chances, each = np.moveaxis(P, 0, axis), np.moveaxis(R.T[:, :, None] + 0 * P, 0, axis)
    assert values(save(tmp_path / name, P=chances, R=R)) == approx(RIGHT)
    assert values(save(tmp_path / name, P=chances, R=each)) == approx(RIGHT)


@pytest.mark.parametrize(("name", "axis", "layout"), [("m.npz", 0, "ASS"), ("m.mat", 2, None)])
def test_a_cube_is_read_in_its_layout(tmp_path, name, axis, layout):
    cube, rewards = np.array([*P, np.eye(3)]), np.c_[R, np.zeros(3)]
    right = (rewards.T + cube @ R.max(1)).max(0)
    path = save(tmp_path / name, P=np.moveaxis(cube, 0, axis), R=rewards)
    assert values(path, layout=layout) == approx(right)


@pytest.mark.parametrize("name", ["m.npz", "m.mat"])
def test_a_lone_chain(tmp_path, name):
    right = approx(R[:, 0] + P[0] @ R[:, 0])
    assert values(save(tmp_path / name, P=P[0], R=R[:, 0])) == right
    assert mdpbuild.solve(mdpbuild.from_toolbox(P[0], R[:, 0]), 2).values() == right
    with pytest.warns(InputWarning, match="every value is 0"):
        assert not values(save(tmp_path / name, P=P[0])).any()


def test_a_struct(tmp_path):
    model = {"name": "mine", "P": P, "R": R, "discount": 0.5}
    path = save(tmp_path / "m.mat", options={"verbose": 1}, mdp=model)
    assert values(path) == approx((R.T + 0.5 * P @ R.max(1)).max(0))
    with pytest.raises(InputError, match="one and other"):
        mdpbuild.load(save(path, one=model, other=model))


@pytest.mark.parametrize("name", ["m.npz", "m.mat"])
@pytest.mark.parametrize("extra", [{"gamma": 0.9}, {"terminal": np.array([False, False, True])}])
def test_a_variable_that_is_not_read_is_named(tmp_path, name, extra):
    path = save(tmp_path / name, P=P, R=R, **extra)
    with pytest.raises(InputError, match=next(iter(extra))):
        values(path)
    assert values(path, names={"discount": "", "terminal": ""}) == approx(RIGHT)


def twins(*rewards):
    """PRISM's export of a chain in which two actions lead from 0 to 1."""
    structure = '# Reward structure "{}"\n# State rewards\n2 0\n'
    structure += '# Reward structure "{}"\n# Transition rewards\n'
    text = "# Transitions (DTMC)\n2 4\n0 0 0.25 a\n0 1 0.25 a\n0 1 0.5 b\n1 1 1\n"
    for name, lines in zip("rs", rewards, strict=False):
        text += (
            structure.format(name, name) + f"2 {len(lines)}\n" + "".join(f"{x}\n" for x in lines)
        )
    return text.encode()


def test_repeated_lines_of_a_chain_are_paired_in_order(tmp_path):
    text = twins(["0 0 6", "0 1 6"], ["0 0 6", "0 1 6", "0 1 2"])
    (path := tmp_path / "m.pexp.gzip").write_bytes(gzip.compress(text))
    mdp = mdpbuild.load(path, rewards="2")
    assert mdpbuild.solve(mdp, math.inf).value() == approx(16 / 3)
    assert mdpbuild.solve(mdp, 1, "exact").value() == Fraction(4)
    assert mdpbuild.solve(mdpbuild.load(path, rewards="r"), math.inf).value() == approx(4)


def test_a_reward_that_is_left_out_is_told_by_the_other_lines_or_refused(tmp_path):
    (path := tmp_path / "m.pexp").write_bytes(twins(["0 1 6"]))
    assert mdpbuild.solve(mdpbuild.load(path), 1, "exact").value() == 3
    path.write_bytes(twins(["0 1 6"]).replace(b"0 0 0.25 a", b"0 0 0.25 c"))
    with pytest.raises(InputError, match=r"line 13: .* cannot be paired.* UMB"):
        mdpbuild.load(path)


def test_a_goal_in_prisms_quotes():
    table = {0: [(0.25, 1, 0), (0.25, 2, 0), (0.5, 3, 0)]}
    model = mdpbuild.Model.from_functions(
        0,
        lambda s: ["go"],
        lambda s, a: table.get(s, [(1, s, 0)]),
        labels={"a": lambda s: s == 1, "b": lambda s: s == 2},
    )
    assert mdpbuild.evaluate(model, goal='("a"|"b")', probability=True, horizon=1).value == 0.5


@pytest.mark.parametrize("suffix", ["mdp", "rda", "xlsx", "txt"])
def test_another_kind_of_file_is_told_what_is_read(run, tmp_path, suffix):
    (tmp_path / f"m.{suffix}").write_text("discount: 0.9\nvalues: reward\n")
    run(f"mdpbuild solve m.{suffix}").refused("are read are .npz, .mat, .csv")
