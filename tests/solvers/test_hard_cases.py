"""Small models on which a plain factorisation gives wrong figures, each with its closed form."""

import math
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import mdpbuild
from awkward import epidemic, haddad, line, overflow, ruin, stall, walk, wells
from mdpbuild import InputError, LimitError, Model, build, solve
from mdpbuild.solvers import toolbox
from mdpbuild.solvers.induction import Backup
from mdpbuild.solvers.long_run import levels

INF = math.inf


def assert_holds(solution, right):
    low, high = solution.bounds()
    assert low <= right <= high and high - low <= 1e-9 * abs(right)


@pytest.mark.parametrize("people", [80, 100, 155, 300])
def test_an_epidemic_that_would_last_for_ages_untreated(people):
    """Treating is best everywhere, and then each step down has a cost of its own."""
    step, steps = 0, []
    for ill in range(people, 0, -1):
        step = (ill + 20 + Fraction(3 * ill * (people - ill), people) * step) / (4 * ill)
        steps.append(step)
    solution = solve(build(epidemic(people)))
    assert solution.value() <= sum(steps[-(people // 2) :]) * (1 + 1e-12) and solution.value() > 0
    if people == 100:
        assert (solution.value(), solution.action()) == (approx(78.3621057851), "treat")


def test_ruin_is_sure_however_long_it_takes():
    assert solve(build(ruin()), goal="ruin", probability=True).bounds() == (1, 1)


@pytest.mark.parametrize("size", [100, 300])
def test_haddad_and_monmeges_chain(size):
    mdp = build(haddad(size))
    assert_holds(solve(mdp, goal="left", probability=True), Fraction(7, 10))
    assert_holds(solve(mdp, INF), 3 * 2 ** (size - 1) - 2)


def test_the_time_until_a_stable_queue_overflows():
    step = total = 0
    for _ in range(40):
        step = (1 + step) / Fraction(3, 10)
        total += step
    assert_holds(solve(build(overflow()), goal="full"), total)


def test_two_wells():
    def average(size):
        middle = Fraction(1, 1 + 5 * sum(4**k for k in range(size)))
        return (1 - middle) / 2

    assert_holds(solve(build(wells(25)), INF), average(25))
    assert solve(build(wells(28)), INF, "exact").average() == average(28)


def test_an_average_is_given_though_the_relative_values_overflow():
    solution = solve(build(wells(600)), INF)
    assert solution.average() == approx(0.5)
    with pytest.raises(LimitError, match="relative values"):
        solution.relative_value(1)


def test_two_states_that_are_hardly_ever_left():
    leak = 1e-18
    mdp = mdpbuild.from_toolbox([[[1 - leak, leak], [leak / 2, 1 - leak / 2]]], [0, 1])
    assert_holds(solve(mdp, INF), Fraction(2, 3))


def test_a_huge_relative_value_hides_no_better_loop():
    solution = solve(build(stall()), INF)
    assert (solution.average(), solution.action(1), solution.action(3)) == (approx(2), "go", "back")


def test_a_walk_that_drifts_away_from_its_prize():
    assert_holds(solve(build(walk(), within={"n": (0, 1220)})), 1)


def test_a_line_needs_no_policy_iteration(monkeypatch):
    monkeypatch.delattr(levels, "optimum_of")
    solution = solve(build(line(3000)))
    assert (solution.value(), solution.action()) == (5, "on")


def test_a_tiny_probability_has_bounds_of_its_own_size():
    model = Model.from_functions(
        0,
        lambda n: ["go"],
        lambda n, a: [(0.001, n + 1, 0), (0.499, 0, 0), (0.5, -1, 0)],
        absorbing=lambda n: n in (-1, 12),
        labels={"far": lambda n: n == 12},
    )
    step, back = Fraction(1, 1000), Fraction(499, 1000)
    right = step**12 / (1 - back * sum(step**k for k in range(12)))
    assert_holds(solve(build(model), goal="far", probability=True), right)


def grid(side, up):
    """Two queues that each move up with chance `up` / 2. It ends when both are full."""

    def outcomes(state, action):
        for axis in (0, 1):
            for move, chance in ((1, up(state[axis])), (-1, 1 - up(state[axis]))):
                moved = list(state)
                moved[axis] = min(max(moved[axis] + move, 0), side)
                yield chance / 2, tuple(moved), 1

    return Model.from_functions(
        (0, 0), lambda s: ["go"], outcomes, absorbing=lambda s: s == (side, side), horizon=INF
    )


def test_a_single_deep_well_needs_no_more_than_floats():
    """By Kac's formula, the time between visits to the corner is 1 over its share."""
    side = 40
    with mdpbuild.use_limits(max_exact_work=1):
        solution = solve(build(grid(side, lambda n: 0.25)), solver="native")
    share = (Fraction(1, 3) ** side / sum(Fraction(1, 3) ** k for k in range(side + 1))) ** 2
    assert 1 + 0.75 * solution.value((side - 1, side)) == approx(1 / share, rel=1e-9)


def test_a_model_too_large_for_more_digits_is_refused():
    mdp = build(grid(80, lambda n: 0.1 if n % 40 < 20 else 0.9))
    with mdpbuild.use_limits(max_exact_work=1e6), pytest.raises(LimitError) as refusal:
        solve(mdp, solver="native")
    assert "6,561 states" in str(refusal.value) and "--max-exact-work" in str(refusal.value)


def test_the_chosen_solver_judges_the_answer(monkeypatch):
    def one_more(mdp, discount):
        return lambda values, done, stages: [Backup(values + 1)]

    monkeypatch.setattr(toolbox, "bellman_steps", one_more)
    with pytest.raises(LimitError, match="toolbox solver moves the answer by 1"):
        solve(build(line(5)))


@pytest.mark.parametrize("solver", ["toolbox", "exact"])
def test_a_run_must_avoid_some_states(solver):
    """A fair walk from 2 comes to 5 before 1 with chance 1/4."""
    labels = {"high": lambda n: n >= 5, "low": lambda n: n <= 1, "odd": lambda n: n % 2}
    mdp = build(
        Model.from_functions(
            2,
            lambda n: ["go"],
            lambda n, a: [(0.5, min(n + 1, 6), 1), (0.5, max(n - 1, 0), 1)],
            labels=labels,
        )
    )

    def chance(goal, avoid, horizon=None):
        return solve(mdp, horizon, solver, goal=goal, probability=True, avoid=avoid).value()

    assert chance("high", None) == 1
    assert chance("high", "low") == chance("high", ["low", "high"]) == approx(1 / 4)
    assert chance('("high"|"low")&!low', "!(!low)", 3) == 1 / 8
    assert chance("high", "odd") == 0
    with pytest.raises(InputError, match="give --goal and --probability"):
        solve(mdp, goal="high", avoid="low")


@pytest.mark.slow
def test_a_probability_needs_no_rewards(run, tmp_path):
    head = "@type: MDP\n@parameters\n\n@reward_models\n{}\n@nr_states\n3\n@model\n"
    body = (
        "state 0{0} init\n\taction 0{0}\n\t\t1 : 0.25\n\t\t2 : 0.75\n"
        "state 1{0} won\n\taction 0{0}\n\t\t1 : 1\n"
        "state 2{0} lost\n\taction 0{0}\n\t\t1 : 1\n"
    )
    (tmp_path / "none.drn").write_text(head.format("") + body.format(""))
    (tmp_path / "two.drn").write_text(head.format("time cost") + body.format(" [1, 2]"))
    for name in ("none", "two"):
        asked = f"{name}.drn --goal won --probability --avoid lost"
        done = run(f"mdpbuild solve {asked} --json")
        assert (done.json["results"][0]["value"], done.err) == (0.25, "")
    run("mdpbuild solve two.drn --goal won").refused("--rewards")
    assert "won before lost" in run(f"mdpbuild evaluate {asked} --simulate 50").out
    assert run(f"mdpvalidate check {asked} --horizon 3").status == 0
    assert run(f"mdpvalidate record {asked} golden.json").status == 0
    assert run("mdpvalidate regress golden.json --model two.drn").status == 0
    assert '"value": 0.25' in (tmp_path / "golden.json").read_text()


def from_table(table, copies=0):
    """A state lists its actions' outcomes. So many further states lead to the first."""
    table = [*table, *[[[(1, 0, 0)]]] * copies]
    model = Model.from_functions(0, lambda s: range(len(table[s])), lambda s, a: table[s][a])
    return build(model, range(len(table)))


@pytest.mark.parametrize("copies", [0, 5100])
@pytest.mark.parametrize(
    ("table", "right"),
    [
        ([[[(1, 0, 0)], [(1, 1, -1)]], [[(1, 1, 0)], [(1, 0, 1)]]], -1),
        ([[[(1, 1, -1)], [(1, 0, 0)]], [[(1, 0, 2)], [(1, 1, 0)]]], -1),
        ([[[(1, 1, -0.9)]], [[(0.3, 0, 0.9), (0.7, 1, 0)], [(1, 1, 0)]]], -0.9),
        (
            [
                [[(1, 2, 5)]],
                [[(0.25, 1, 0), (0.75, 0, 1.9)], [(1, 1, 0)]],
                [[(0.1, 2, 0), (0.9, 1, -6.9)]],
            ],
            -1.9,
        ),
    ],
)
@pytest.mark.slow
def test_a_loop_that_cancels_ties_with_a_free_one(table, right, copies):
    assert_holds(solve(from_table(table, copies), INF, "native"), Fraction(str(right)))


def test_costs_that_are_changes_of_height():
    side, chance = 30, np.random.default_rng(0)
    height = chance.integers(10, size=(side, side)).tolist()

    def outcomes(cell, move):
        i, j = (min(max(at + by, 0), side - 1) for at, by in zip(cell, move, strict=True))
        return [(0.8, (i, j), height[i][j] - height[cell[0]][cell[1]]), (0.2, cell, 0)]

    moves = [(1, 0), (-1, 0), (0, 1), (0, -1), (0, 0)]
    mdp = build(Model.from_functions((0, 0), lambda cell: moves, outcomes))
    with mdpbuild.use_limits(max_exact_work=1):
        assert_holds(solve(mdp, INF, "native"), -height[0][0])


@pytest.mark.parametrize("discount", [1, 0.99])
@pytest.mark.parametrize("common", [1e4, 1e12])
def test_a_common_cost_changes_no_relative_value(common, discount):
    size, chance = 600, np.random.default_rng(0)
    targets = chance.integers(size, size=(2, 3 * size))
    rows = np.arange(size + 1) * 3
    matrices = [
        sparse.csr_array((np.tile([0.5, 0.25, 0.25], size), to, rows), (size, size))
        for to in targets
    ]
    rewards = chance.integers(3, size=(size, 2))
    with mdpbuild.use_limits(max_exact_work=1):
        plain, raised = (
            solve(mdpbuild.from_toolbox(matrices, rewards + more), INF, "native", discount=discount)
            for more in (0, common)
        )
    assert raised.relative_values() == approx(plain.relative_values(), abs=1e-8)


def test_a_huge_terminal_value_changes_no_relative_value():
    mdp = from_table([[[(1, 1, 0.1)]], [[(1, 2, 0.2)]], [[(1, 2, 0)]]])
    solution = solve(mdp, INF, terminal_values=[0, 0, 1e12])
    assert solution.relative_values() == approx([0, -0.1, -0.3])


def test_numbers_at_the_ends_of_the_floats():
    rare = [[[(1e-200, 1, 0), (1, 0, 0)]], [[(1e-200, 2, 0), (1, 0, 0)]], [[(1, 2, 1)]]]
    assert solve(from_table(rare), INF).average() == 1
    dear = [[[(0.5, 1, 1), (0.5, 0, 1)], [(1, 1, 1.7e308)]], [[(1, 0, 2)]]]
    assert solve(from_table(dear), INF).relative_value(1) == approx(2 / 3)
