"""Whittle's indices, against closed forms, markovianbandit and solving at each side."""

import math

import numpy as np
import pytest
from pytest import approx

import mdpbuild
import papers
from mdpbuild import InputError, whittle_indices
from mdpvalidate import check
from places import EXAMPLES
from reports import example, failed

ARM, BOX = f"{EXAMPLES}/arm.py:make", {"age": (1, 10)}


def closed_form(parameters, age, horizon):
    p = parameters.success
    return p * age * (age + (2 - p) / p) / 2


def test_the_age_arm(run):
    report = run(f"mdpbuild index {ARM} --active send --within age=1:10 --json").json
    found = {row["state"]: row["index"] for row in report["results"]}
    assert report["indexable"] and len(found) == 10
    assert [found[age] for age in (1, 2, 5, 10)] == approx([1, 2.6, 11, 37], rel=1e-10)


def test_an_arm_without_indices(run):
    done = run(f"mdpbuild index {papers.__file__}:no_index --active 1 --json")
    assert (done.status, done.json["indexable"]) == (0, False)
    charges = approx([-0.27710418, 0.21351213, 0.52316753], abs=1e-8)
    assert done.json["witness"] == {"state": 1, "charges": charges}
    assert [row["index"] for row in done.json["results"]] == [None] * 3
    assert failed(check(papers.no_index, lambda p, s, t: 0, index=1)) == {"index"}


def random_arm(seed):
    draw = np.random.default_rng(seed)
    size = draw.integers(3, 7)
    matrices = draw.random((2, size, size)) ** (1 + seed % 3 * 5) + 1e-3
    return matrices / matrices.sum(2, keepdims=True), draw.random((2, size))


def test_random_arms_agree_with_markovianbandit():
    bandit, verdicts = pytest.importorskip("markovianbandit"), set()
    for seed in range(150):
        (matrices, rewards), discount = random_arm(seed), (0.95, 1)[seed % 2]
        found = whittle_indices(papers.arm(matrices, rewards, discount), 1)
        theirs = bandit.restless_bandit_from_P0P1_R0R1(*matrices, *rewards)
        assert found.indexable == bool(theirs.is_indexable(discount=discount)), seed
        verdicts.add(found.indexable)
        if found.indexable:
            right = theirs.whittle_indices(discount=discount)
            assert [*map(found.index, range(len(right)))] == approx(right, abs=1e-8), seed
    assert verdicts == {True, False}


@pytest.mark.parametrize("seed", range(8))
def test_the_best_action_changes_at_the_index(seed):
    (matrices, rewards), discount = random_arm(seed), (0.9, 1)[seed % 2]
    found = whittle_indices(papers.arm(matrices, rewards, discount), 1)
    for state in range(len(rewards[0])):
        charges = found.witness.charges if found.witness else [found.index(state)]
        state = found.witness.state if found.witness else state
        for shift, action in (-1e-5, 1), (1e-5, 0):
            charged = papers.arm(matrices, rewards - [[0], [charges[0] + shift]], discount)
            assert mdpbuild.solve(mdpbuild.build(charged)).action(state) == action


def test_a_rested_arm_has_gittins_indices():
    """From state 0 it is best to stop after two stages, and state 2 earns 1 for ever."""
    chain, rewards = np.eye(3)[[1, 2, 2]], [[0, 0, 0], [2, 6, 1]]
    found = whittle_indices(papers.arm([np.eye(3), chain], rewards, 0.5), 1)
    assert [*map(found.index, range(3))] == approx([(2 + 0.5 * 6) / 1.5, 6, 1])
    found = whittle_indices(papers.arm([np.eye(3), chain], rewards), 1)
    assert [*map(found.index, range(3))] == approx([(2 + 6) / 2, 6, 1])


def test_a_closed_form_is_checked():
    assert check(ARM, closed_form, index="send", within=BOX, vary={"success": [0.5, 0.9]})

    def slightly_off(parameters, age, horizon):
        return closed_form(parameters, age, horizon) * (1.001 if age == 7 else 1)

    report = check(ARM, slightly_off, index="send", within=BOX)
    assert (failed(report), example(report, "index").state) == ({"index"}, 7)


@pytest.mark.parametrize(("index", "verdict"), [(2.6, "passed"), (2.9, "failed")])
def test_a_table_of_indices(tmp_path, index, verdict):
    (path := tmp_path / "t.csv").write_text(f"age,index\n1,1.000\n2,{index:.3f}\n")
    assert check(ARM, path, index="send", within=BOX).verdict == verdict


def test_refusals(run):
    line = "mdpbuild index --within age=1:10 --active"
    run(f"{line} weak {papers.__file__}:two_sends").refused("two actions")
    run(f"{line} sent {ARM}").refused("sent", "send")
    run(f"{line} send {ARM} --horizon 5").refused("horizon")
    with pytest.raises(InputError, match=r"--index .* --reference"):
        check(ARM, closed_form, index="send", within=BOX, reference="exact", horizon=math.inf)
