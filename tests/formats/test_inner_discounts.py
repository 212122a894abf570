"""A discount that lies inside a struct, a cell or a record is never passed over."""

import re

import numpy as np
import pytest
from pytest import approx
from scipy import io

import mdpbuild
from mdpbuild import InputError

# Two states that each earn 1 for ever: 1 + 0.5 over two steps with the discount, and 2 without.
MODEL = {"P": np.eye(2)[None], "R": np.ones((2, 1))}
RECORD = np.array((3, (0.5,)), [("size", int), ("solver", [("beta", float)])])


def value(path, **options):
    return mdpbuild.solve(mdpbuild.load(path, **options), 2).value()


def cell(*contents):
    return np.fromiter(contents, object, len(contents))


def saved(folder, suffix, variables):
    path = folder / f"model{suffix}"
    if suffix == ".mat":
        io.savemat(path, variables, do_compression=True)
    else:
        np.savez(path, **variables)
    return path


@pytest.mark.parametrize(
    ("suffix", "variables", "name"),
    [
        (".mat", {**MODEL, "params": {"n": 3, "gamma": 0.5}}, "params.gamma"),
        (".mat", {**MODEL, "a": {"b": {"discount": 0.5}}}, "a.b.discount"),
        (".mat", {**MODEL, "setup": cell("text", {"beta": 0.5})}, "setup{2}.beta"),
        (".mat", {**MODEL, "gamma": cell(0.5)}, "gamma{1}"),
        (".mat", {**MODEL, "runs": np.array([(1,), (0.5,)], [("gamma", float)])}, "runs(2).gamma"),
        (".mat", {"model": {**MODEL, "options": {"gamma": 0.5}}}, "model.options.gamma"),
        (".npz", {**MODEL, "params": RECORD}, "params.solver.beta"),
    ],
)
def test_it_is_asked_about_and_can_be_named(tmp_path, suffix, variables, name):
    path = saved(tmp_path, suffix, variables)
    with pytest.raises(InputError, match=re.escape(f"--names discount={name}.")):
        value(path)
    assert value(path, names={"discount": name}) == approx(1.5)
    assert value(path, names={"discount": ""}) == approx(2)


def test_a_field_of_any_name_can_be_named(tmp_path):
    path = saved(tmp_path, ".mat", {**MODEL, "params": {"patience": 0.5, "gamma": 7}})
    assert value(path) == approx(2)
    assert value(path, names={"discount": "params.patience"}) == approx(1.5)


def test_a_pickled_dict_is_asked_about_and_not_run(tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    path = saved(tmp_path, ".npz", {**MODEL, "params": {"other": Payload(), "gamma": 0.5}})
    with pytest.raises(InputError, match="its gamma may be the discount"):
        value(path)
    assert value(path, names={"discount": ""}) == approx(2)
    assert not (tmp_path / "ran").exists()
    assert value(saved(tmp_path, ".npz", {**MODEL, "params": {"seed": 1}})) == approx(2)
