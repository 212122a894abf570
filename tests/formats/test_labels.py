"""Labels go through every format, and goal queries on them give what Storm gives."""

import csv
import itertools
import math
import os
import random
from fractions import Fraction

import pytest
from pytest import approx

import mdpbuild
from mdpbuild import Model, load
from model_samples import PUMP, READABLE, export_quietly, table_mdp, write_pump
from storm_models import built_by_storm, storm_values

HALF = Fraction(1, 2)
LABELS = {
    "worn": [1, 2],
    "nearly new": [0, 1],
    "nearly_new": [0],
    "never": [],
    "init": [2],
    "deadlock": [1],
    '=1+"é"': [2],
}


def labelled_pump():
    return table_mdp(PUMP, labels={name: states.__contains__ for name, states in LABELS.items()})


def listed(mdp):
    return {name: list(states) for name, states in mdp.labels.items()}


@pytest.mark.parametrize(("first", "second"), list(itertools.pairwise([*READABLE, ".npz"])))
def test_labels_are_written_read_and_kept_on_conversion(tmp_path, first, second):
    once = load(mdpbuild.export(labelled_pump(), tmp_path / f"a{first}")[0])
    twice = load(mdpbuild.export(once, tmp_path / f"b{second}")[0])
    assert listed(once) == listed(twice) == LABELS
    assert twice.starts == (0,)


def test_matrix_market_has_a_column_for_each_label(tmp_path):
    *_, states = mdpbuild.export(labelled_pump(), tmp_path / "pump.mtx")
    rows = list(csv.DictReader(states.read_text(encoding="utf-8").splitlines()))
    for name, members in LABELS.items():
        assert [int(row["state"]) for row in rows if row[f"label_{name}"] == "1"] == members


def test_other_tools_labels_are_read(tmp_path):
    drn = load(write_pump(tmp_path, ".drn", "state 1 [0]", 'state 1 [0] worn "not new"'))
    assert listed(drn) == {"worn": [(1, 1)], "not new": [(1, 1)]}
    prism = load(write_pump(tmp_path, ".lab", '"\n0: 0\n', '" 2="worn" 3="no"\n1: 0 2\n2: 2\n'))
    assert (listed(prism), prism.starts) == ({"worn": [(1, 1), (-1, 0)], "no": []}, (1,))


def test_prism_gets_labels_that_it_takes(tmp_path):
    table = {0: {"go": [(1, 1, 1)]}, 1: {"stay": [(1, 1, 0)]}}
    *_, path = mdpbuild.export(table_mdp(table, labels={"all done": bool}), tmp_path / "m.tra")
    assert path.read_text() == '0="init" 1="deadlock" 2="all_done" 3="absorbing"\n0: 0\n1: 2 3\n'


@pytest.mark.parametrize("suffix", ["drn", "umb"])
def test_storm_sees_our_labels(tmp_path, suffix):
    stormpy = pytest.importorskip("stormpy")
    (path,) = mdpbuild.export(labelled_pump(), tmp_path / f"pump.{suffix}")
    model = getattr(stormpy, f"build_model_from_{suffix}")(path)
    assert list(model.labeling.get_states("worn")) == [1, 2]
    assert storm_values(model, 'Rmax=? [F "worn"]') == [math.inf, 0, 0]
    assert storm_values(model, 'Pmax=? [F<=2 "worn"]') == approx([0.19, 1, 1])


def random_program(chance):
    """A small MDP with free loops, dead ends, and states that cannot reach the goal."""
    size, commands, rewards = chance.randint(3, 7), [], []
    for state, action in itertools.product(range(size), "abc"):
        if chance.random() < 0.6:
            targets = chance.sample(range(size), chance.choice([1, 1, 2, 3]))
            weights = [chance.randint(1, 5) for _ in targets]
            moves = (
                f"{w}/{sum(weights)} : (s'={t})" for w, t in zip(weights, targets, strict=True)
            )
            commands.append(f"[{action}] s={state} -> {' + '.join(moves)};")
            rewards.append(f"[{action}] s={state} : {chance.choice([0, 0, 1, 2, 7])};")
    red, blue = (" | ".join(f"s={s}" for s in chance.sample(range(size), 2)) for _ in "rb")
    return f"""mdp module m s : [0..{size - 1}]; [a] false -> true; {" ".join(commands)} endmodule
        init true endinit label "red" = {red}; label "blue" = {blue};
        rewards "cost" s=0 : 1; {" ".join(rewards)} endrewards"""


def cost_to_goal_within(model, goal, stages, best):
    """Storm has no such query, so this is a plain recursion on its matrices, in floats."""
    matrix, rewards = model.transition_matrix, model.reward_models["cost"]
    costs = [0.0] * model.nr_states
    for _ in range(stages):
        costs = [
            0.0
            if goal[state]
            else float(rewards.state_rewards[state])
            + best(
                float(rewards.state_action_rewards[row] if rewards.has_state_action_rewards else 0)
                + sum(float(entry.value) * costs[entry.column] for entry in matrix.get_row(row))
                for row in range(matrix.get_row_group_start(state), matrix.get_row_group_end(state))
            )
            for state in range(model.nr_states)
        ]
    return costs


GOALS = {'"red"': "red", '("red" & "blue")': "red&blue", '("red" | "blue")': ["red", "blue"]}


@pytest.mark.filterwarnings("ignore:no state is in the goal")
@pytest.mark.parametrize("seed", range(int(os.environ.get("GOAL_ROUNDS", "24"))))
def test_goal_queries_agree_with_storm_in_fractions(tmp_path, seed):
    chance = random.Random(seed)
    model, path = built_by_storm(random_program(chance), tmp_path / "m.drn", "Rational")
    formula, goal = chance.choice([*GOALS.items(), ('"red"', "red")])
    solver = ("toolbox", "native", "exact")[seed % 3]
    for best in (min, max):
        mdp, way = load(path, maximize=best is max), best.__name__

        def ours(horizon, probability, mdp=mdp):
            solution = mdpbuild.solve(mdp, horizon, solver, goal=goal, probability=probability)
            return approx(
                [float(solution.value(state)) for state in mdp.states], rel=1e-9, abs=1e-12
            )

        assert storm_values(model, f"P{way}=? [F {formula}]") == ours(math.inf, True)
        assert storm_values(model, f"P{way}=? [F<=4 {formula}]") == ours(4, True)
        assert storm_values(model, f"R{way}=? [F {formula}]") == ours(math.inf, False)
        is_goal = storm_values(model, f"P{way}=? [F<=0 {formula}]")
        assert cost_to_goal_within(model, is_goal, 4, best) == ours(4, False)


def shared_coin():
    """Aspnes and Herlihy's protocol for two processes, with K = 2. A step costs 1.

    A process flips a coin, moves the shared counter by it, and decides once that is 4 from its
    start.
    """

    def moves(counter, phase, coin):
        if phase == 0:
            return [(HALF, counter, 1, 0), (HALF, counter, 1, 1)]
        if phase == 1:
            return [(1, counter + 2 * coin - 1, 2, 0)]
        return [(1, counter, 3, int(counter > 0))] if abs(counter) >= 4 else [(1, counter, 0, coin)]

    def outcomes(state, process):
        for probability, counter, phase, coin in moves(state[0], *state[1 + 2 * process :][:2]):
            parts = (phase, coin, *state[3:]) if process == 0 else (*state[1:3], phase, coin)
            yield probability, (counter, *parts), 1

    def is_finished(state):
        return state[1] == state[3] == 3

    return Model.from_functions(
        (0,) * 5,
        lambda state: [process for process in (0, 1) if state[1 + 2 * process] < 3],
        outcomes,
        absorbing=is_finished,
        labels={"finished": is_finished, "heads": lambda state: state[2] == state[4] == 1},
    )


def grid_robot():
    """A robot on two rows of three cells, which slips. A step costs 1, even where it is stuck."""
    moves = {
        0: {"east": {0: "0.4", 1: "0.6"}, "south": {1: "0.1", 3: "0.8", 4: "0.1"}},
        1: {"east": {2: 1}, "south": {2: HALF, 4: HALF}},
        2: {"stuck": {2: 1}},
        3: {"stuck": {3: 1}},
        4: {"east": {5: 1}, "west": {3: "0.6", 4: "0.4"}},
        5: {"north": {2: "0.9", 5: "0.1"}, "west": {4: 1}},
    }
    return Model.from_functions(
        0,
        moves.get,
        lambda cell, way: [(Fraction(p), to, 1) for to, p in moves[cell][way].items()],
        labels={"goal1": lambda cell: cell == 5, "goal2": lambda cell: cell in (2, 3)},
    )


def die_from_coins():
    """Knuth and Yao's die. Nodes 1 to 7 of a binary tree flip, and two of its leaves lead back."""
    leaves = {8: 2, 15: 3}
    return Model.from_functions(
        1,
        lambda node: ["flip"],
        lambda node, _: [
            (HALF, leaves.get(2 * node + side, 2 * node + side), 1) for side in (0, 1)
        ],
        absorbing=lambda node: node > 7,
        labels={"end": lambda node: node > 7, "six": lambda node: node == 14},
    )


FIGURES = [
    (shared_coin, "finished", False, False, 48),
    (shared_coin, "finished", False, True, 75),
    (shared_coin, "finished&heads", True, False, Fraction(49, 128)),
    (grid_robot, "goal2", False, False, Fraction(19, 15)),
    (grid_robot, "goal2", False, True, math.inf),
    (grid_robot, "goal1", False, False, math.inf),
    (grid_robot, ["goal1", "goal2"], False, False, Fraction(6, 5)),
    (grid_robot, ["goal1", "goal2"], False, True, Fraction(7, 2)),
    (die_from_coins, "end", False, False, Fraction(11, 3)),
    (die_from_coins, "six", True, False, Fraction(1, 6)),
]


@pytest.mark.parametrize(("make", "goal", "probability", "maximize", "figure"), FIGURES)
def test_published_figures_from_every_format(tmp_path, make, goal, probability, maximize, figure):
    mdp, query = mdpbuild.build(make()), {"goal": goal, "probability": probability}
    for suffix in READABLE:
        loaded = load(export_quietly(mdp, tmp_path / f"m{suffix}")[0], maximize=maximize)
        assert mdpbuild.solve(loaded, math.inf, **query).value() == approx(figure, rel=1e-9)
    exact = mdpbuild.solve(load(tmp_path / "m.tra", maximize=maximize), math.inf, "exact", **query)
    assert exact.value() == figure


@pytest.mark.slow
def test_the_command_asks_for_a_goal(run, tmp_path):
    mdpbuild.export(mdpbuild.build(grid_robot()), tmp_path / "robot.umb")
    for options, figure in {
        "--goal goal1 --goal goal2 --maximize": approx(3.5),
        "--goal goal1 --probability --maximize --horizon 2": approx(0.1),
    }.items():
        assert (
            run(f"mdpbuild solve robot.umb --json {options}").json["results"][0]["value"] == figure
        )
    run("mdpbuild solve robot.umb --goal gaol1").refused("Did you mean goal1?")
