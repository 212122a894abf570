"""Seeded damage to each reader's input. It gives a sound model or an `InputError`, never more."""

import gzip
import json
import os
import random
import re
import warnings
import zipfile

import numpy as np
import pytest
from scipy import io

import mdpbuild
from model_samples import PUMP, export_quietly, table_mdp, tar_members, values, write_tar

pytestmark = pytest.mark.filterwarnings("ignore::mdpbuild.errors.InputWarning")

ROUNDS = int(os.environ.get("MANGLE_ROUNDS", "250"))
TOKENS = [b"", b"-1", b"0", b"2", b"nan", b"inf", b"1e999", b"1/0", b"9" * 17, b"9" * 5000, b"x"]
TOKENS += [b"[", b"]", b"{}", b"null", b'"', b":", b"\n", b"//", b"state", "²".encode(), b"\xff"]
WORDS = [0, 1, 5, 14, 15, 255, 2**16 + 9, 2**31 - 1, 2**31, 2**32 - 1]
JSON_VALUES = [None, True, -1, 0, 1, 7, 10**30, 0.5, "", "states", [], [[]], [0], {}, {"a": 1}]

FILES = [".npz", ".mat", ".mat, compressed", ".drn", ".umb", ".umb, compressed"]
FILES += [".tra", ".trew", ".srew", ".sta", ".lab"]


def sample(folder, name):
    """The file to load, and the one to damage."""
    suffix, _, compressed = name.partition(",")
    path = folder / f"pump{suffix if suffix in ('.npz', '.mat', '.drn', '.umb') else '.tra'}"
    mdp = table_mdp(PUMP, [2], maximize=True, discount=0.5, horizon=3, terminal=lambda s: s + 1)
    export_quietly(mdp, path)
    if suffix == ".srew":
        path.with_suffix(suffix).write_text("3 2\n0 0.5\n2 1.25\n")
    if compressed and suffix == ".umb":
        path.write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    if compressed and suffix == ".mat":
        variables = {key: each for key, each in io.loadmat(path).items() if key[0] != "_"}
        io.savemat(path, variables, do_compression=True)
    return path, path.with_suffix(suffix)


def mangle_bytes(data, chance):
    start = chance.randrange(len(data))
    stop = start + chance.choice([1, 1, 4, 8, 40])
    word = start // 4 * 4
    return chance.choice(
        [
            data[:start] + bytes([data[start] ^ 1 << chance.randrange(8)]) + data[start + 1 :],
            data[:start] + chance.randbytes(stop - start) + data[stop:],
            data[:word] + chance.choice(WORDS).to_bytes(4, "little") + data[word + 4 :],
            data[:start] + data[stop:],
            data[:stop] + data[start:],
        ]
    )


def mangle_text(data, chance):
    lines = data.splitlines(keepends=True)
    line, other = chance.randrange(len(lines)), chance.choice(lines)
    token = chance.choice(list(re.finditer(rb"[\w.]+|\S", data)))
    return chance.choice(
        [
            mangle_bytes(data, chance),
            b"".join([*lines[:line], *[other] * chance.randrange(3), *lines[line + 1 :]]),
            *[data[: token.start()] + chance.choice(TOKENS) + data[token.end() :]] * 2,
        ]
    )


def mangle_json(value, chance):
    if not isinstance(value, dict | list) or not value or chance.random() < 0.15:
        return chance.choice(JSON_VALUES)
    changed = value.copy()
    key = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
    changed[key] = mangle_json(value[key], chance)
    if chance.random() < 0.1:
        del changed[key]
    return changed


def try_load(path):
    """The model, checked to be sound, or None if it was refused by name."""
    try:
        mdp = mdpbuild.load(path)
    except mdpbuild.InputError as error:
        assert str(error).startswith(str(path.with_suffix("")))
        return None
    flat = mdp.flatten()
    flat.matrix.check_format()
    assert flat.matrix.data.min() > 0 and np.isfinite(flat.cost).all()
    assert np.abs(flat.matrix.sum(axis=1) - 1).max() < 1e-12
    assert set(flat.pair_state) == set(range(len(mdp.states))) >= set(mdp.starts)
    assert [mdp.index(state) for state in mdp.states] == list(range(len(mdp.states)))
    if mdp.rational:
        assert values(mdp, 2, "exact") == pytest.approx(values(mdp, 2), rel=1e-9)
    return mdp


@pytest.mark.parametrize("name", FILES)
def test_damaged_files(tmp_path, name):
    path, target = sample(tmp_path, name)
    data, expected, refused = target.read_bytes(), values(mdpbuild.load(path)), 0
    mangle = mangle_bytes if path.suffix in (".npz", ".mat", ".umb") else mangle_text
    for seed in range(ROUNDS):
        target.write_bytes(mangle(data, random.Random(seed)))
        mdp = try_load(path)
        refused += mdp is None
        if mdp and name in (".npz", ".umb, compressed"):  # These have checksums.
            assert values(mdp) == expected, seed
    assert refused > ROUNDS / 5


@pytest.mark.parametrize("name", FILES)
def test_cut_off_files_never_give_another_value_in_silence(tmp_path, name, recwarn):
    path, target = sample(tmp_path, name)
    warnings.simplefilter("always")
    data, expected = target.read_bytes(), values(mdpbuild.load(path))
    for size in range(0, len(data), 1 if len(data) < 1000 else 8 if len(data) < 4000 else 64):
        target.write_bytes(data[:size])
        recwarn.clear()
        if mdp := try_load(path):
            assert values(mdp) == expected or "cut off" in str(recwarn.pop().message), size


def test_damage_inside_a_sound_zip(tmp_path):
    path, _ = sample(tmp_path, ".npz")
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    refused = 0
    for seed in range(ROUNDS):
        chance = random.Random(seed)
        target, mangle = chance.choice(list(members)), chance.choice([mangle_bytes, mangle_text])
        with zipfile.ZipFile(path, "w") as archive:
            for name, data in members.items():
                archive.writestr(name, mangle(data, chance) if name == target else data)
        refused += try_load(path) is None
    assert refused > ROUNDS / 5


def test_damage_inside_a_sound_tar(tmp_path):
    path, _ = sample(tmp_path, ".umb")
    members, refused = tar_members(path), 0
    for seed in range(ROUNDS):
        chance = random.Random(seed)
        name = chance.choice([*members, *["index.json"] * len(members)])
        if name == "index.json":
            damaged = json.dumps(mangle_json(members[name], chance)).encode()
        else:
            damaged = mangle_bytes(members[name], chance)
        kept = {key: each for key, each in members.items() if chance.random() > 0.02}
        refused += try_load(write_tar(path, {**kept, name: damaged})) is None
    assert refused > ROUNDS / 5


def test_damaged_notes(tmp_path):
    path, _ = sample(tmp_path, ".drn")
    first, body = path.read_text().split("\n", 1)
    notes = json.loads(first.removeprefix("// mdpbuild"))
    notes |= {"states": ["a", ["b", 1], 2], "actions": [1, 2], "action_names": ["run", "rest"]}
    refused = 0
    for seed in range(ROUNDS):
        path.write_text(
            f"// mdpbuild {json.dumps(mangle_json(notes, random.Random(seed)))}\n{body}"
        )
        refused += try_load(path) is None
    assert refused > ROUNDS / 5
