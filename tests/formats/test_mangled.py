"""Seeded damage to each reader's input. It gives a sound model or an `InputError`, never more."""

import gzip
import json
import lzma
import os
import random
import re
import warnings
import zipfile

import numpy as np
import pytest
from scipy import io

import mdpbuild
from mangling import mangle_bytes, mangle_json, mangle_text
from model_samples import (
    PUMP,
    PUMP_DRN,
    PUMP_PEXP,
    export_quietly,
    table_mdp,
    tar_members,
    values,
    write_tar,
)

pytestmark = pytest.mark.filterwarnings("ignore::mdpbuild.errors.InputWarning")

ROUNDS = int(os.environ.get("MANGLE_ROUNDS", "250"))
FILES = [
    ".csv",
    ".npz",
    ".npz, plain",
    ".mat, struct",
    ".mat",
    ".mat, compressed",
    ".drn",
    ".umb",
    ".umb, compressed",
]
FILES += [".tra", ".trew", ".srew", ".sta", ".lab", ".pexp", ".drn.gz", ".drn.xz", ".tra, chain"]
CHECKSUMS = [".npz", ".umb, compressed", ".drn.gz", ".drn.xz"]
CHAIN = "# Transitions (DTMC)\n3 4\n- 1 -\n0 1 0.25\n0 2 0.75\n1 0 0.5 a\n1 1 0.5 b\n"


def sample(folder, name):
    """The file to load, and the one to damage."""
    suffix, _, compressed = name.partition(",")
    if texts := {
        ".pexp": {".pexp": PUMP_PEXP[: PUMP_PEXP.index("# Reward structure\n")].encode()},
        ".drn.gz": {".drn.gz": gzip.compress(PUMP_DRN.encode(), mtime=0)},
        ".drn.xz": {".drn.xz": lzma.compress(PUMP_DRN.encode())},
        ".tra, chain": {".tra": CHAIN.encode(), ".trew": b"3 2\n0 1 4\n1 1 2.5\n"},
    }.get(name):
        for each, data in texts.items():
            (folder / f"pump{each}").write_bytes(data)
        return folder / f"pump{suffix}", folder / f"pump{suffix}"
    path = (
        folder / f"pump{suffix if suffix in ('.csv', '.npz', '.mat', '.drn', '.umb') else '.tra'}"
    )
    options = {"terminal": lambda s: s + 1, "labels": {"worn": bool}}
    mdp = table_mdp(PUMP, [2], maximize=True, discount=0.5, horizon=3, **options)
    export_quietly(mdp, path)
    if suffix == ".srew":
        path.with_suffix(suffix).write_text("3 2\n0 0.5\n2 1.25\n")
    if compressed and suffix == ".umb":
        path.write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    arrays = {"P": [[[0.5, 0.5], [0, 1]]] * 3, "R": [1, 2]}
    if name == ".npz, plain":
        np.savez(path, **arrays)
    if name == ".mat, struct":
        io.savemat(path, {"model": arrays})
    elif compressed and suffix == ".mat":
        variables = {key: each for key, each in io.loadmat(path).items() if key[0] != "_"}
        io.savemat(path, variables, do_compression=True)
    return path, path.with_suffix(suffix)


def try_load(path):
    """The model, checked to be sound, or None if it was refused by name."""
    try:
        mdp = mdpbuild.load(path)
    except mdpbuild.InputError as error:
        assert str(error).startswith(str(path.parent / "pump"))
        return None
    flat = mdp.flatten()
    flat.matrix.check_format()
    assert flat.matrix.data.min() > 0 and np.isfinite(flat.cost).all()
    assert np.abs(flat.matrix.sum(axis=1) - 1).max() < 1e-12
    assert set(flat.pair_state) == set(range(len(mdp.states))) >= set(mdp.starts)
    assert [mdp.index(state) for state in mdp.states] == list(range(len(mdp.states)))
    assert all(set(states) <= set(mdp.states) for states in mdp.labels.values())
    if mdp.rational and not mdp.stage_rate:
        assert values(mdp, 2, "exact") == pytest.approx(values(mdp, 2), rel=1e-9)
    return mdp


@pytest.mark.parametrize("name", FILES)
@pytest.mark.slow
def test_damaged_files(tmp_path, name):
    path, target = sample(tmp_path, name)
    data, expected, refused = target.read_bytes(), values(mdpbuild.load(path)), 0
    mangle = mangle_bytes if path.suffix in (".npz", ".mat", ".umb", ".gz", ".xz") else mangle_text
    for seed in range(ROUNDS):
        target.write_bytes(mangle(data, random.Random(seed)))
        mdp = try_load(path)
        refused += mdp is None
        if mdp and name in CHECKSUMS:
            assert values(mdp) == expected, seed
    assert refused > ROUNDS / 5


@pytest.mark.parametrize("name", FILES[1:])
@pytest.mark.slow
def test_cut_off_files_never_give_another_value_in_silence(tmp_path, name, recwarn):
    """A CSV is the exception, since its first rows are a table too."""
    path, target = sample(tmp_path, name)
    warnings.simplefilter("always")
    data, expected = target.read_bytes(), values(mdpbuild.load(path))
    for size in range(0, len(data), 1 if len(data) < 1000 else 8 if len(data) < 4000 else 64):
        target.write_bytes(data[:size])
        recwarn.clear()
        if mdp := try_load(path):
            warned = (re.search("cut off|has no rewards", str(each.message)) for each in recwarn)
            assert values(mdp) == expected or any(warned), size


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
    notes |= {"labels": {"new": [0]}, "label_names": {"worn": "old"}, "stage_rate": 2}
    refused = 0
    for seed in range(ROUNDS):
        path.write_text(
            f"// mdpbuild {json.dumps(mangle_json(notes, random.Random(seed)))}\n{body}"
        )
        refused += try_load(path) is None
    assert refused > ROUNDS / 5
