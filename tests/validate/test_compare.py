"""`compare`: the same MDP in any guise passes, and one change is found and named."""

import copy
import itertools
import random
import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import mdpbuild
from mdpbuild import InputError, Model
from mdpbuild.problems.building import build_problem
from mdpbuild.sources import to_problem
from mdpvalidate import compare
from model_samples import (
    PUMP,
    PUMP_DRN,
    READABLE,
    export_quietly,
    table_mdp,
    write_pump,
)
from places import EXAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::mdpbuild.errors.InputWarning")

FOREST = f"{EXAMPLES / 'forest.py'}:model"
WORDS = ["up", "down", "left", "right"]


def random_table(chance):
    """{state: {action: [(probability, next state, cost)]}}, in which no two actions are alike."""
    states = [(a, b) for a in range(3) for b in range(chance.randint(2, 3))]
    costs = iter(chance.sample(range(1, 200), 4 * len(states)))

    def outcomes():
        targets, cost = chance.sample(states, 3), Fraction(next(costs), 7)
        weights = [chance.randint(1, 9) for _ in targets]
        return [(Fraction(w, sum(weights)), s, cost) for w, s in zip(weights, targets, strict=True)]

    return {s: {a: outcomes() for a in chance.sample(WORDS, chance.randint(1, 4))} for s in states}


def as_model(table, **options):
    return table_mdp(table, table, variables=["a", "b"], **options)


def as_matlab(table, path, chance, padding="-inf"):
    """Rewards by hand, with the states and each state's actions in a random order."""
    states = chance.sample(list(table), len(table))
    chances, rewards = np.zeros((len(states), len(states), 4)), np.zeros((len(states), 4))
    for row, state in enumerate(states):
        own = list(table[state].values())
        pads = {
            "-inf": [(1, state, np.inf)],
            "copy": own[-1],
            "dear loop": [(1, state, 9999)],
            "dear jump": [(1, states[0], 1e9)],
            "dear zeros": [(0, state, 1e9)],
        }
        for column, outcomes in enumerate(chance.sample([*own, *[pads[padding]] * 4][:4], 4)):
            for probability, successor, cost in outcomes:
                chances[row, states.index(successor), column] = probability
                rewards[row, column] = -cost
    savemat(path, {"P": chances, "R": rewards, "states": states})
    return path


def as_drn(table, path, chance, written="{:.10g}"):
    """As Storm writes it: other orders of states, actions and variables, and fewer digits."""
    states, lines = chance.sample(list(table), len(table)), []
    for number, state in enumerate(states):
        lines += [f"state {number} [0]", f"//[b={state[1]} & a={state[0]}]"]
        for outcomes in chance.sample(list(table[state].values()), len(table[state])):
            lines.append(f"action __NOLABEL__ [{written.format(float(outcomes[0][2]))}]")
            lines += [f"{states.index(s)} : {written.format(float(p))}" for p, s, _ in outcomes]
    header = ["@type: MDP", "@reward_models", "cost", "@nr_states", str(len(states)), "@model"]
    path.write_text("\n".join([*header, *lines, ""]))
    return path


def guises(table, folder, chance):
    negated = {
        s: {a: [(p, n, -c) for p, n, c in outcomes] for a, outcomes in reversed(actions.items())}
        for s, actions in reversed(table.items())
    }
    yield as_model(negated, maximize=True)
    yield export_quietly(as_model(table), folder / f"own{chance.choice(READABLE)}")[0]
    padding = chance.choice(["-inf", "copy", "dear loop", "dear jump", "dear zeros"])
    yield as_matlab(table, folder / "hand.mat", chance, padding)
    yield as_drn(table, folder / "storm.drn", chance, chance.choice(["{:.10g}", "{:g}", "{:.6f}"]))


@pytest.mark.parametrize("seed", range(20))
def test_any_two_guises_of_a_model_are_the_same(tmp_path, seed):
    chance = random.Random(seed)
    table = random_table(chance)
    sources = [as_model(table), *guises(table, tmp_path, chance)]
    for first, second in zip(sources, [*sources[1:], sources[0]], strict=True):
        result = compare(first, second)
        assert result.passed, str(result)
        assert result.pair_count == sum(map(len, table.values()))


@pytest.mark.parametrize("kind", ["probability", "cost", "successor", "action"])
@pytest.mark.parametrize("seed", range(8))
def test_one_change_is_found_and_named_in_every_guise(tmp_path, seed, kind):
    chance = random.Random(seed)
    table = random_table(chance)
    changed, state = copy.deepcopy(table), max(table, key=lambda s: len(table[s]))
    action, step = chance.choice(list(table[state])), Fraction(1, 1000)
    (p, here, cost), (q, there, _), last = table[state][action]
    other = next(s for s in table if s not in (here, there, last[1]))
    changed[state][action], successors = {
        "probability": ([(p + step, here, cost), (q - step, there, cost), last], {here, there}),
        "successor": ([(p, other, cost), (q, there, cost), last], {here, other}),
        "cost": ([(x, s, cost + step) for x, s, _ in table[state][action]], {None}),
        "action": (None, {None}),
    }[kind]
    if kind == "action":
        del changed[state][action]
    for guise in guises(changed, tmp_path, chance):
        result = compare(as_model(table), guise)
        if kind == "action" and "hand" in str(guise) and result.counts.keys() != {"action"}:
            assert {(each.state, each.action) for each in result.differences} == {(state, action)}
            continue  # What pads the missing action is taken for that action, changed.
        assert result.counts == {kind: len(successors)}, str(result)
        found = {(each.state, each.action, each.successor) for each in result.differences}
        assert found == {(state, action, successor) for successor in successors}
        assert not compare(guise, as_model(table))


@pytest.mark.parametrize(
    ("name", "suffix"),
    [*itertools.product(["fig4", "forest", "robot"], READABLE), ("inventory", ".umb")],
)
def test_every_export_is_its_source(tmp_path, name, suffix):
    source = name if name == "fig4" else f"{EXAMPLES / name}.py:model"
    mdp = build_problem(to_problem(source))
    path = export_quietly(mdp, tmp_path / f"model{suffix}")[0]
    assert compare(source, path).passed and compare(path, source).passed
    for padding in ("inf", "copy"):
        assert compare(path, mdpbuild.from_toolbox(*mdp.to_toolbox(padding))).passed


def pump(state=None, action=None, outcomes=None, **options):
    table = copy.deepcopy(PUMP)
    if state is not None:
        table[state][action] = outcomes
    return table_mdp(table, **options)


def test_the_first_differences_are_named_and_the_rest_counted():
    def ring(cost):
        return Model.from_functions(0, lambda s: ["on"], lambda s, a: [(1, (s + 1) % 30, cost)])

    result = compare(ring(1), ring(2))
    assert [each.state for each in result.differences] == list(range(10))
    assert result.counts == {"cost": 30}
    assert "... and 20 more" in str(result) and str(result).endswith("differ in cost (30)")


def test_a_name_that_both_use_must_mean_the_same(tmp_path):
    swapped = copy.deepcopy(PUMP)
    swapped[0] = {"run": PUMP[0]["rest"], "rest": PUMP[0]["run"]}
    assert {each.state for each in compare(pump(), table_mdp(swapped)).differences} == {0}
    renamed = {s: {name.upper(): o for name, o in each.items()} for s, each in swapped.items()}
    result = compare(pump(), table_mdp(renamed))
    assert result.passed and "the first's run is the second's REST" in str(result)

    orders = {0: {1: [(1, 0, 5)], 2: [(1, 0, 9)]}}, {0: {2: [(1, 0, 5)], 1: [(1, 0, 9)]}}
    assert not compare(
        *map(table_mdp, orders)
    )  # A model's numbers are names, and a file's are not.
    assert compare(table_mdp(orders[0]), mdpbuild.from_toolbox([[[1]], [[1]]], [[-9, -5]]))


def test_a_change_that_makes_two_actions_alike_is_no_padding():
    stay, go = [[1, 0], [0, 1]], [[0, 1], [0, 1]]
    first, second = (
        mdpbuild.from_toolbox(each, [1, 2]) for each in ([stay, stay, go], [stay, go, go])
    )
    assert compare(first, second).counts == {"successor": 2}


@pytest.mark.parametrize(("reward", "target"), [(0, 0), (-20, 0), (-1000, 1), (1e9, 0)])
def test_padding_that_could_change_a_value_is_a_difference(reward, target):
    model = table_mdp({0: {"go": [(1, 1, 3)]}, 1: {"back": [(1, 0, 4)], "rest": [(1, 1, 2)]}})
    padded = [[[0, 1], [1, 0]], [np.eye(2)[target], [0, 1]]]
    result = compare(model, mdpbuild.from_toolbox(padded, [[-3, reward], [-4, -2]]))
    (found,) = result.differences
    assert (found.kind, found.state, found.action, found.second) == ("action", 0, 1, True)
    assert compare(model, mdpbuild.from_toolbox(padded, [[-3, -1e8], [-4, -2]])).passed


def test_a_dear_action_is_padding_only_where_all_states_have_all_actions():
    assert compare(pump(), pump(2, "wait", [(1, 2, 10**9)])).counts == {"action": 1}


def test_an_end_state_is_a_free_loop_under_every_action():
    model = Model.from_functions(0, lambda s: [0, 1], lambda s, a: [(1, a, 1)], absorbing=bool)
    assert compare(model, mdpbuild.from_toolbox([np.eye(2), [[0, 1], [0, 1]]], [-1, 0])).passed


class TestRounding:
    def test_short_numbers_are_meant_as_they_stand(self, tmp_path):
        path = write_pump(tmp_path, ".drn")
        source = mdpbuild.load(path)
        for old, new in [("7.25", "7.250001"), ("0.9\n\t\t1 : 0.1", "0.9000001\n1 : 0.0999999")]:
            (tmp_path / "other.drn").write_text(PUMP_DRN.replace(old, new))
            result = compare(source, tmp_path / "other.drn")
            assert not result and "--rtol" in str(result)
            assert compare(source, tmp_path / "other.drn", rtol=1e-5).passed

    @pytest.mark.parametrize("written", ["{:g}", "{:.6f}", "{:.4f}"])
    def test_no_more_than_the_rounding_is_allowed(self, tmp_path, written):
        table = random_table(random.Random(1))
        path = as_drn(table, tmp_path / "short.drn", random.Random(1), written)
        assert "rounding was allowed for" in str(compare(as_model(table), path))
        assert not compare(as_model(table), path, rtol=1e-9)
        step = Fraction(4, 10**4 if "4" in written else 10**6)
        action, ((p, here, cost), (q, there, _), last) = next(iter(table[0, 0].items()))
        table[0, 0][action] = [(p + step, here, cost), (q - step, there, cost), last]
        assert compare(as_model(table), path).counts == {"probability": 2}

    def test_a_rare_successor_counts(self):
        rare = Fraction(1, 10**13)
        rows = ([(1 - rare, 0, 1), (rare, target, 1)] for target in (1, 2))
        assert compare(*(pump(0, "rest", row) for row in rows)).counts == {"successor": 2}

    def test_rewards_on_states_and_transitions_of_prism(self, tmp_path):
        third, rest = Fraction(1, 3), Fraction(2, 3)
        table = {0: {"a": [(third, 0, 100 + third), (rest, 1, third)]}, 1: {"a": [(1, 0, rest)]}}
        (tmp_path / "m.tra").write_text("2 2 3\n0 0 0 0.333333\n0 0 1 0.666667\n1 0 0 1\n")
        (tmp_path / "m.srew").write_text("2 2\n0 0.333333\n1 0.333333\n")
        (tmp_path / "m.trew").write_text("2 2 2\n0 0 0 100\n1 0 0 0.333333\n")
        assert compare(table_mdp(table), tmp_path / "m.tra").passed
        (tmp_path / "m.trew").write_text("2 2 2\n0 0 0 100.01\n1 0 0 0.333333\n")
        assert compare(table_mdp(table), tmp_path / "m.tra").counts == {"cost": 1}

    def test_singles(self, tmp_path):
        mdp = table_mdp({0: {"a": [("1/3", 0, "0.7"), ("2/3", 1, "0.7")]}, 1: {"a": [(1, 0, 2)]}})
        chances, rewards = np.float32([[1 / 3, 2 / 3], [1, 0]]), np.float32([[-0.7], [-2]])
        savemat(tmp_path / "m.mat", {"P": chances, "R": rewards})
        assert compare(mdp, tmp_path / "m.mat").passed
        assert not compare(mdp, mdpbuild.from_toolbox([chances], rewards * np.float32(1.00001)))


class TestSettings:
    def test_the_objective(self):
        result = compare(pump(), pump(maximize=True))
        assert not result and "the first minimises them and the second maximises" in str(result)

    @pytest.mark.parametrize("suffix", READABLE)
    def test_a_discount_and_terminal_values_count_where_both_state_them(self, tmp_path, suffix):
        path = export_quietly(pump(horizon=3), tmp_path / f"pump{suffix}")[0]
        assert compare(pump(discount=0.9), path).counts == {"discount": 1}
        assert compare(pump(discount=0.9), path, discount=0.5).passed
        assert compare(pump(terminal=lambda s: s), path).counts == {"terminal value": 2}

    def test_bare_matrices_state_neither(self):
        matrices = mdpbuild.from_toolbox(*pump().to_toolbox())
        result = compare(pump(discount=0.9, terminal=lambda s: s), matrices)
        assert result.passed
        assert "Not compared, as the second states none: the discount of 0.9." in result.notes
        assert "Not compared, as the second states none: the terminal values." in result.notes

    def test_starts_horizons_and_labels_are_only_noted(self):
        first = pump(horizon=3, labels={"worn": lambda s: s > 0})
        second = replace(pump(horizon=4, labels={"worn": lambda s: s > 1}), starts=(1,))
        result = compare(first, second)
        assert result.passed
        assert re.search(
            "states: 0 and 1.*horizons: 3 and 4.*label worn in 1 st", " ".join(result.notes)
        )

    @pytest.mark.parametrize("suffix", READABLE)
    def test_continuous_time(self, tmp_path, suffix):
        def switch(speed):
            return Model.from_rates(0, lambda s: ["on"], lambda s, a: [(speed, 1 - s, 1)])

        mdp = mdpbuild.build(switch(2))
        path = export_quietly(mdp, tmp_path / f"m{suffix}")[0]
        assert compare(switch(2), path).passed
        assert compare(switch(20), path).counts == {"stage rate": 1}
        assert compare(replace(mdp, stage_rate=None), path).passed

    @pytest.mark.parametrize("suffix", READABLE)
    def test_a_model_built_to_a_depth_equals_only_the_same_part(self, tmp_path, suffix):
        def walk(last=np.inf, dear=None):
            return Model.from_functions(
                0,
                lambda s: ["on"],
                lambda s, a: [(1, min(s + 1, last), 1 + (s == dear))],
                variables=["n"],
            )

        path = export_quietly(mdpbuild.build(walk(), depth=3), tmp_path / f"m{suffix}")[0]
        result = compare(mdpbuild.build(walk(dear=3), depth=3), path)
        assert str(result).endswith("the same MDP, as far as 3 time steps can reach")
        assert compare(mdpbuild.build(walk(dear=2), depth=5), path).counts == {"cost": 1}
        for other in (mdpbuild.build(walk(), depth=5), walk(last=3), walk(last=9)):
            with pytest.raises(InputError, match="beyond that nothing can be said"):
                compare(other, path)


class TestStates:
    @pytest.mark.parametrize("order", ["C", "F"])
    def test_numbers_may_run_through_a_grid_either_way(self, order):
        def outcomes(state, action):
            a, b = state
            return [(0.25, ((a + 1) % 2, b), a + 3 * b), (0.75, (a, (b + 2) % 3), a + 3 * b)]

        chances, rewards = np.zeros((1, 6, 6)), np.zeros(6)
        for state in np.ndindex(2, 3):
            for probability, successor, cost in outcomes(state, 0):
                row, column = (
                    np.ravel_multi_index(s, (2, 3), order=order) for s in (state, successor)
                )
                chances[0, row, column], rewards[row] = probability, -cost
        model = Model.from_functions((0, 0), lambda s: [0], outcomes)
        assert compare(model, mdpbuild.from_toolbox(chances, rewards)).passed
        rewards[4] = 99
        (found,) = compare(mdpbuild.from_toolbox(chances, rewards), model).differences
        assert (found.kind, found.state, found.first) == ("reward", 4, 99)

    def test_matlabs_subscripts_may_count_from_1(self, tmp_path):
        table = random_table(random.Random(0))
        saved = loadmat(path := as_matlab(table, tmp_path / "m.mat", random.Random(0)))
        savemat(path, {"P": saved["P"], "R": saved["R"], "states": saved["states"] + 1})
        assert compare(as_model(table), path).passed and compare(path, as_model(table)).passed

    def test_a_model_is_built_on_the_further_states_of_a_file(self, tmp_path):
        scenario = mdpbuild.load_scenario("fig4")
        mdp = mdpbuild.build(scenario.model(), [(4, 4, 4)])
        result = compare("fig4", mdpbuild.export(mdp, tmp_path / "more.npz")[0])
        assert result.passed and result.state_count == len(mdp.states) > 14

    def test_a_state_that_only_one_has(self):
        first, second = pump(), pump(2, "mend", [("0.5", 0, "7.25"), ("0.5", 1, "7.25")])
        assert compare(first, second).counts == {"successor": 2}
        longer = {**PUMP, 2: {"mend": [("0.5", 0, "7.25"), ("0.5", 3, "7.25")]}, 3: PUMP[2]}
        result = compare(first, table_mdp(longer))
        assert [(each.kind, each.state, each.successor) for each in result.differences] == [
            ("successor", 2, 2),
            ("successor", 2, 3),
            ("state", 3, None),
        ]

    @pytest.mark.parametrize(
        ("first", "second", "reason"),
        [
            ("fig4", "fig5", r"14 of \(n1, n2, n3\) .* 132 of \(n1, n2, n3, n4, n5\)"),
            ("fig4", mdpbuild.from_toolbox([np.eye(3)], [1, 2, 3]), "3 that are only numbered"),
            (FOREST, mdpbuild.from_toolbox([np.eye(4)] * 2, [1] * 4), "4 that are only numbered"),
            (FOREST, table_mdp({s: {0: [(1, s, 1)]} for s in "abc"}, [*"abc"]), "3 such as a"),
        ],
    )
    def test_states_that_cannot_be_matched_are_refused(self, first, second, reason):
        with pytest.raises(InputError, match=f"the states cannot be matched: .*{reason}"):
            compare(first, second)


@pytest.mark.slow
def test_the_command(run, tmp_path):
    scenario = mdpbuild.load_scenario("fig4", mu=0.25)
    mdpbuild.export(mdpbuild.build(scenario.model()), tmp_path / "fig4.umb")
    assert run("mdpvalidate compare fig4 fig4.umb --set mu=0.25").status == 0
    run("mdpvalidate compare fig4.umb fig5").refused("cannot be matched")

    write_pump(tmp_path, ".drn", "0.9\n\t\t1 : 0.1", "0.8\n1 : 0.2")
    write_pump(tmp_path, ".tra")
    (tmp_path / "pump2.srew").write_text('# Reward structure "time"\n3 0\n')
    done = run("mdpvalidate compare pump.tra pump.drn --rewards cost --json")
    assert (done.status, done.json["passed"], done.json["counts"]) == (1, False, {"probability": 2})
    assert done.json["differences"][0] == {
        **{"kind": "probability", "state": [0, 1], "action": "run", "successor": [0, 1]},
        **{"first": 0.9, "second": 0.8, "second_action": None},
    }


@pytest.mark.slow
def test_an_option_goes_to_the_file_that_it_fits(run, tmp_path):
    mdpbuild.export(
        replace(mdpbuild.load(write_pump(tmp_path, ".drn")), maximize=True), tmp_path / "m.npz"
    )
    (tmp_path / "pump.txt").write_text(PUMP_DRN.replace("cost", "gain"))
    line = "mdpvalidate compare m.npz pump.txt --from drn"
    assert "--maximize or --minimize says" in run(line).out
    assert run(f"{line} --maximize --rewards gain").status == 0
    run(f"{line} --rewards loss").refused("rewards called 'loss'")


def prism_files(place, transitions, rewards):
    (place / "m.tra").write_text(transitions)
    (place / "m.trew").write_text(rewards)
    return place / "m.tra"


@pytest.mark.parametrize(("cost", "same"), [(2.5, True), (2, False)])
def test_a_large_rare_reward_loosens_no_other_pair(tmp_path, cost, same):
    rows = "0 0 0 0.333333 b\n0 0 1 0.666667 b\n0 1 0 0.999 a\n0 1 1 0.001 a\n1 0 1 1 a\n"
    file = prism_files(tmp_path, f"2 3 5\n{rows}", "2 3 3\n0 0 0 2.5\n0 0 1 2.5\n0 1 1 1000000\n")
    rare = 0.0010000004
    actions = {"a": [(1 - rare, 0, 0), (rare, 1, 1e6)], "b": [(1 / 3, 0, cost), (2 / 3, 1, cost)]}
    assert compare(table_mdp({0: actions, 1: {"a": [(1, 1, 0)]}}, [0]), file).passed is same


def test_rounding_does_not_excuse_a_lost_successor(tmp_path):
    rows = "3 3 4\n0 0 0 0.333333 a\n0 0 1 0.666667 a\n1 0 1 1 a\n2 0 2 1 a\n"
    moves = [[(1 / 3, 0, 0), (2 / 3, 1, 0)], [(1 - 4e-7, 1, 0), (4e-7, 2, 0)], [(1, 2, 1)]]
    model = table_mdp({state: {"a": each} for state, each in enumerate(moves)}, [0])
    result = compare(model, prism_files(tmp_path, rows, "3 3 1\n2 0 2 1\n"))
    assert [(each.state, each.successor) for each in result.differences] == [(1, 2)]


def test_a_dear_action_of_a_model_with_a_short_horizon_is_no_padding(tmp_path):
    table = {
        w: {"run": [(0.01, 1, w), (0.99, w, w)], "mend": [(0.5, 0, 20), (0.5, 1, 20)]}
        for w in (0, 1)
    }
    rows = "2 2 3\n0 0 0 0.99 run\n0 0 1 0.01 run\n1 0 1 1 run\n"
    assert not compare(
        table_mdp(table, [0], horizon=10), prism_files(tmp_path, rows, "2 2 1\n1 0 1 1\n")
    )


def test_variables_of_one_name_are_never_crossed():
    def model(variables, dear):
        def outcomes(s, action):
            return [(0.5, (1 - s[0], s[1]), s[dear]), (0.5, (s[0], 1 - s[1]), 0)]

        return Model.from_functions((0, 0), lambda s: ["a"], outcomes, variables=variables)

    assert compare(model(["x", "y"], 0), model(["Y", "X"], 1))
    for names in (["X", "Y"], ["x", "z"]):
        assert not compare(model(["x", "y"], 0), model(names, 1))


def test_states_that_cannot_be_read_are_not_ignored_in_silence(tmp_path):
    savemat(tmp_path / "m.mat", {"P": np.eye(3), "R": np.ones((3, 1)), "states": [2, 0]})
    with pytest.warns(mdpbuild.InputWarning, match="the variable states was ignored"):
        mdpbuild.load(tmp_path / "m.mat")
