"""One small change in a random model is noticed by `compare` and `regress`, beside any amounts."""

import copy
import json
import math
import random

import pytest

from mdpbuild import Model, build
from mdpvalidate import compare, record, regress
from model_samples import export_quietly

KINDS = {"probability": "probability", "amount": "cost", "terminal": "terminal value"}
KINDS |= {"action": "action"}


def random_rows(rng, size):
    """{state: {action: [probabilities, successors, amount]}}. Action 0 goes round all states."""

    def row(first):
        weights = [rng.uniform(1, 5) for _ in range(3)]
        others = [each for each in rng.sample(range(size), 3) if each != first][:2]
        amount = rng.choice(signs) * 10 ** rng.uniform(-3, 2)
        return [[each / sum(weights) for each in weights], [first, *others], amount]

    signs = rng.choice([[1], [1, -1]])
    return {s: {a: row((s + 1 + a) % size) for a in range(2)} for s in range(size)}


def as_model(rows, terminal):
    def outcomes(state, action):
        chances, successors, amount = rows[state][action]
        return [(p, successor, amount) for p, successor in zip(chances, successors, strict=True)]

    return Model.from_functions(
        0, lambda s: list(rows[s]), outcomes, terminal=terminal.__getitem__, horizon=2
    )


@pytest.mark.parametrize("penalty", [None, 1e12, -1e12])
@pytest.mark.parametrize(("seed", "size"), list(enumerate([4, 30, 200, 1000])))
@pytest.mark.slow
def test_each_mutation_is_noticed(tmp_path, seed, size, penalty):
    rng, path = random.Random(f"{seed} {penalty}"), tmp_path / "golden.json"
    rows, terminal = random_rows(rng, size), [rng.uniform(0.01, 9) for _ in range(size)]
    dear, state = rng.sample(range(size), 2)
    if penalty:
        rows[dear][1][2] = terminal[dear] = penalty
    original = build(as_model(rows, terminal))
    record(original, path, reference="native")
    assert regress(path, model=original, reference="native")
    for kind, named in KINDS.items():
        changed, ends = copy.deepcopy(rows), list(terminal)
        if kind == "probability":
            changed[state][1][0][0] += 1e-6
            changed[state][1][0][1] -= 1e-6
        elif kind == "amount":
            changed[state][1][2] *= 1 + 1e-6
        elif kind == "terminal":
            ends[state] *= 1 + 1e-6
        else:
            del changed[state][1]
        mutant = build(as_model(changed, ends))
        for result in (compare(original, mutant), compare(mutant, original)):
            assert {(each.kind, each.state) for each in result.differences} == {(named, state)}
        assert regress(path, model=mutant, reference="native").checks[0].failures, kind


def line(amount, terminal=lambda s: 0, ban=1e12):
    """A far state is in no recorded answer, so only the fingerprint can tell of it."""

    def outcomes(s, action):
        return [(1, s, ban)] if action == "ban" else [(1, min(s + 1, 199), amount(s))]

    return Model.from_functions(0, lambda s: ["go", "ban"], outcomes, terminal=terminal, horizon=2)


def is_noticed(tmp_path, first, second):
    record(first, tmp_path / "g.json", reference="native")
    report = regress(tmp_path / "g.json", model=second, reference="native")
    assert compare(first, second).passed == (not report.checks[0].failures)
    return bool(report.checks[0].failures)


@pytest.mark.parametrize("base", [0, 1e6, 1e9, 1e10])
@pytest.mark.parametrize("step", [0, 1])
def test_a_common_constant_hides_nothing(tmp_path, base, step):
    def amount(s):
        return base + 1 + step * (s % 3)

    def dearer(s):
        return amount(s) + 0.5 * (s == 131)

    assert is_noticed(tmp_path, line(amount, ban=1e15), line(dearer, ban=1e15))
    assert is_noticed(tmp_path, line(abs, amount), line(abs, dearer))
    rounded = line(lambda s: math.nextafter(amount(s), s % 2 * 1e99))
    assert not is_noticed(tmp_path, line(amount), rounded)


def test_terminal_values_count_from_none_and_in_another_unit(tmp_path):
    def only(size):
        return line(abs, lambda s: size * (s == 131))

    assert is_noticed(tmp_path, only(0), only(1)) and is_noticed(tmp_path, only(1), only(2))


def test_what_cancels_loosens_its_own_pair_alone():
    def model(rest, small):
        moves = {0: [(0.3, 1, 7e12), (0.7, 1, rest - 3e12)], 1: [(1, 0, small)]}
        return Model.from_functions(0, lambda s: ["on"], lambda s, a: moves[s])

    assert compare(model(1, 1), model(1.001, 1))
    assert compare(model(1, 1), model(1, 1.000001)).counts == {"cost": 1}


def test_the_noise_of_a_users_own_sums_is_no_change(tmp_path):
    assert 0.1 * 3 - 0.3 != 0
    first, second = line(lambda s: 0.1 * s - 0.3), line(lambda s: (s - 3) / 10)
    assert not is_noticed(tmp_path, first, second)


def test_a_file_with_the_older_fingerprint_passes_and_says_so(tmp_path):
    record(line(abs), path := tmp_path / "g.json")
    assert "older" not in str(regress(path, model=line(abs)))
    data = json.loads(path.read_text())
    del data["fingerprint"]["log_costs"], data["fingerprint"]["log_terminal_values"]
    path.write_text(json.dumps(data))
    report = regress(path, model=line(abs))
    assert report.passed and "older fingerprint" in str(report)


@pytest.mark.parametrize("suffix", [None, ".drn", ".umb"])
def test_a_dear_action_of_a_model_is_no_padding(tmp_path, suffix):
    def plant(*actions):
        moves = {"upgrade": lambda s: [(1, 1, 1e7)], "run": lambda s: [(1, s, 3 - 2 * s)]}
        model = Model.from_functions(0, lambda s: actions, lambda s, a: moves[a](s))
        return build(model, [1])

    both = plant("run", "upgrade")
    both = export_quietly(both, tmp_path / f"both{suffix}")[0] if suffix else both
    assert compare(both, plant("run")).counts == {"action": 2}
