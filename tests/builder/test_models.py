"""Users' own models: as plain functions, as events, and as pymdptoolbox's matrices."""

import itertools
import math
import random
import tracemalloc
from fractions import Fraction

import mdptoolbox.example
import mdptoolbox.mdp
import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import mdpbuild
from mdpbuild import InputError, LimitError, Model, Outcome, RepeatedStep, build, solve
from model_samples import table_mdp, table_values, values

every_solver = pytest.mark.parametrize("solver", ["toolbox", "native", "exact"])

pytestmark = pytest.mark.filterwarnings("ignore:an end state has a terminal value")


def as_functions(table, **options):
    return Model.from_functions(0, table.get, lambda state, action: table[state][action], **options)


def as_events(table, absorbing=None, terminal=None, **options):
    """The same model, as a decision that notes its action and an event that carries it out."""
    pairs = [(state, action) for state in table for action in table[state]]

    def decide(states):
        for number, (state, action) in enumerate(pairs):
            yield Outcome(
                np.full((len(states), 2), number), where=states[:, 0] == state, action=action
            )

    def move(chosen):
        for number, (state, action) in enumerate(pairs):
            for probability, successor, amount in table[state][action]:
                successors = np.full((len(chosen), 1), successor)
                yield Outcome(successors, probability, amount, where=chosen[:, 0] == number)

    def batched(function):
        return function and (lambda states: [function(state) for state in states[:, 0].tolist()])

    options |= {"absorbing": batched(absorbing), "terminal": batched(terminal)}
    return Model(start=0, decision=decide, events=[move], **options)


both_forms = pytest.mark.parametrize("form", [as_functions, as_events])


@both_forms
@every_solver
@pytest.mark.parametrize(
    ("table", "options", "expected"),
    [
        pytest.param(
            {
                0: {"a": [(1, 0, 1)]},
            },
            {},
            [3],
            id="a single action that costs",
        ),
        pytest.param(
            {0: {"a": [(1, 1, 0)], "b": [(1, 0, 0)]}, 1: {"a": [(1, 1, 1)]}},
            {},
            [0, 3],
            id="a missing action is not free",
        ),
        pytest.param({0: {"a": [(1, 1, 0)]}, 1: {"b": [(1, 0, 0)]}}, {}, [0, 0], id="all zero"),
        pytest.param(
            {0: {"a": [(1, 0, -2)], "b": [(1, 0, -5)]}}, {"maximize": True}, [-6], id="negative"
        ),
        pytest.param(
            {0: {"a": [(1, 1, 2)]}, 1: {}},
            {"maximize": True, "absorbing": lambda state: state == 1},
            [2, 0],
            id="a dead end",
        ),
        pytest.param({0: {}}, {"absorbing": lambda state: True}, [0], id="over at the start"),
        pytest.param({0: {"a": [(0.25, 0, 4), (0.75, 0, 8)]}}, {}, [21], id="one successor twice"),
        pytest.param({0: {"a": [(1, 0, True), (0, 9, 5)]}}, {}, [3], id="an impossible outcome"),
        pytest.param(
            {0: {"a": [(1, 1, 8)]}, 1: {}},
            {"discount": 0.5, "absorbing": lambda s: s == 1, "terminal": lambda s: 16 * s},
            [10, 2],
            id="a discounted terminal value",
        ),
    ],
)
def test_cases_that_trip_other_tools(form, solver, table, options, expected):
    found = values(build(form(table, **options)), 3, solver)
    assert found == expected
    assert all(math.copysign(1, value) == 1 for value in found if value == 0)


@both_forms
def test_outcomes_with_one_successor_become_one_entry(form):
    table = {0: {"a": [(0.25, 1, 0), (0.25, 0, 0), (0.5, 1, 0)]}, 1: {"a": [(1, 1, 0)]}}
    matrix = build(form(table)).flatten().matrix
    assert (matrix.nnz, matrix.toarray().tolist()) == (3, [[0.25, 0.75], [0, 1]])


@both_forms
def test_a_poisson_row_that_nearly_sums_to_1(form):
    row = [(math.exp(-2) * 2**k / math.factorial(k), 0, k) for k in range(19)]
    assert 1e-13 < 1 - sum(probability for probability, _, _ in row) < 1e-12
    mdp = build(form({0: {"wait": row}}))
    assert values(mdp, 3, "toolbox") == approx([6], abs=1e-9)
    assert mdp.to_toolbox()[0][0].toarray() == approx(np.eye(1), abs=2e-15)


@both_forms
@pytest.mark.parametrize("seed", range(6))
def test_random_models_agree_with_plain_recursion(form, seed):
    chance = random.Random(seed)

    def outcomes():
        weights = [chance.randint(1, 5) for _ in range(chance.randint(1, 4))]
        return [
            (Fraction(w, sum(weights)), chance.randrange(6), chance.randint(-9, 9)) for w in weights
        ]

    table = {
        s: {a: outcomes() for a in chance.sample("abcd", chance.randint(1, 3))} for s in range(5)
    }
    maximize, discount, terminal = seed % 2, Fraction(seed + 1, 6), {1: Fraction(1, 3), 5: -4}
    model = form(
        {**table, 5: {}},
        maximize=maximize,
        discount=discount,
        absorbing=lambda state: state == 5,
        terminal=lambda state: terminal.get(state, 0),
    )
    mdp, best = build(model, range(6)), max if maximize else min
    expected = table_values({**table, 5: {"stay": [(1, 5, 0)]}}, 4, best, discount, terminal)
    assert values(mdp, 4, "exact") == expected
    assert values(mdp, 4, "native") == approx(expected, abs=1e-12)
    assert values(mdp, 4, "toolbox") == approx(expected, abs=1e-12)


@every_solver
@pytest.mark.parametrize("maximize", [False, True])
def test_a_repeated_step_is_the_same_as_listing_its_actions(solver, maximize):
    """Selling from a stock whose upkeep is not convex, to a buyer who comes two times in three."""
    upkeep, buyer, half = [0, 5, 1, 7, 2], Fraction(2, 3), Fraction(1, 2)

    def sell_one(stock):
        return Outcome(stock - 1, amount=stock[:, 0], where=stock[:, 0] > 0, counters={"sold": 1})

    def restock(stock):
        yield Outcome(stock, half, np.take(upkeep, stock[:, 0]))
        yield Outcome(np.minimum(stock + 2, 4), half, np.take(upkeep, stock[:, 0]))

    def listed(stock, count):
        for chance, left in ((buyer, stock - count), (1 - buyer, stock)):
            amount = sum(each - 2 for each in range(left + 1, stock + 1)) + upkeep[left]
            yield from ((chance * half, after, amount) for after in (left, min(left + 2, 4)))

    decision, weights = RepeatedStep(sell_one, buyer), {"sold": -2}
    model = Model(start=4, decision=decision, events=[restock], weights=weights, maximize=maximize)
    table = {s: {count: list(listed(s, count)) for count in range(s + 1)} for s in range(5)}
    solution = solve(build(model), 4, solver)
    expected = table_values(table, 4, max if maximize else min)
    assert [solution.value(stock) for stock in table] == approx(expected, rel=1e-12)


@pytest.mark.parametrize("solver", ["toolbox", "native"])
@pytest.mark.slow
def test_a_ring_of_60000_states_takes_linear_memory(solver):
    size = 60_000
    transitions = [
        sparse.csr_array((np.ones(size), (np.arange(size), (np.arange(size) + 1) % size)))
    ]
    ring = Model.from_functions(0, lambda _: ["on"], lambda s, _: [(1, (s + 1) % size, s % 2)])
    tracemalloc.start()
    try:
        native = solver == "native"
        mdp = build(ring) if native else mdpbuild.from_toolbox(transitions, np.arange(size) % 2)
        found = solve(mdp, 10, solver).values()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.tolist() == [5] * size
    assert peak < 1000 * size  # A dense matrix would take 480,000 bytes for each state.


def test_states_and_actions_can_be_any_labels(run, tmp_path):
    (tmp_path / "maze.py").write_text(
        "import mdpbuild\n"
        "def outcomes(state, action):\n"
        "    (row, column), mood = state\n"
        "    print('chatter')\n"
        "    return [(1, ((row, min(column + action[1], 2)), mood), 2 - column + len(mood))]\n"
        "actions = lambda state: [('east', 1), ('east', 0)]\n"
        "model = mdpbuild.Model.from_functions(((0, 0), 'ok'), actions, outcomes)\n"
    )
    line = "mdpbuild solve maze.py:model --horizon 2 --json --state"
    (result,) = run(line, "((5, 1), fed up)").json["results"]
    assert (result["state"], result["value"]) == ([[5, 1], "fed up"], 7 + 6)
    assert result["action"] == ["east", 1]


@both_forms
@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        ([(0.5, 0, 1), (0.4, 1, 1)], "the probabilities sum to 0.9, not 1"),
        ([(1.5, 0, 1), (-0.5, 1, 1)], "a probability is -0.5"),
        ([(math.nan, 0, 1)], "a probability is nan"),
        ([(1, 0, math.nan)], "the cost or reward is nan"),
        ([(1, 0, math.inf)], "the cost or reward is inf"),
        ([], "the probabilities sum to 0, not 1"),
    ],
)
def test_a_bad_row_is_refused_by_state(form, outcomes, message):
    with pytest.raises(InputError) as caught:
        build(form({0: {"a": [(1, 1, 0)]}, 1: {"b": outcomes}}))
    place = "state 1, action b" if form is as_functions else "move(): state (1,1)"
    assert str(caught.value).startswith(f"{place}: ")
    assert message in str(caught.value)


@both_forms
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"absorbing": None}, "state 1 has no action. If it is an end state, mark it as absorbing"),
        ({"discount": 1.5}, "discount must be from 0 to 1"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"terminal": lambda state: math.nan}, "the terminal value of state 0 is nan"),
        ({"terminal": lambda state: 1 / state}, "ZeroDivisionError"),
    ],
)
def test_a_bad_model_is_refused(form, options, message):
    with pytest.raises(InputError, match=message):
        build(form({0: {"a": [(1, 1, 0)]}, 1: {}}, **{"absorbing": bool, **options}))


@pytest.mark.parametrize(
    ("actions", "outcomes", "message"),
    [
        (["a", "b", "a"], [(1, 0, 0)], "state 0, action a: the action is repeated"),
        ("go", [(1, 0, 0)], "not the text 'go'"),
        ([None], [(1, 0, 0)], "finite numbers, strings, or tuples"),
        (["a"], [(1, 0)], r"state 0, action a: an outcome must be \(probability, next_state, cos"),
        (["a"], [(1, 0.5, 0)], "state 0, action a: states are ints"),
        (["a"], None, "state 0, action a: TypeError"),
    ],
)
def test_mistakes_in_functions(actions, outcomes, message):
    with pytest.raises(InputError, match=message):
        build(Model.from_functions(0, lambda _: actions, lambda *_: outcomes))


def stay(states):
    yield Outcome(states, action="stay")


def rest(states):
    yield Outcome(states)


def in_place(states):
    states += 1
    yield Outcome(states)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"decision": rest}, r"rest\(\): each outcome of the decision needs an action"),
        ({"decision": lambda s: [*stay(s), *stay(s)]}, r"action stay: the probabilities sum to 2"),
        ({"events": [stay]}, r"stay\(\): only the decision's outcomes name an action"),
        ({"events": [in_place]}, r"in_place\(\): ValueError: .*read-only"),
        ({"events": [lambda s: [Outcome(s / 2)]]}, "states must be integers"),
        ({"events": [lambda s: [Outcome(s[:, :1])]]}, "states of 2 entries"),
        ({"events": [lambda s: [(1, s, 0)]]}, "must give Outcome objects"),
        ({"events": [lambda s: [Outcome(s, counters={"lost": 1})]]}, "'lost' is missing from"),
        ({"events": [lambda s: [Outcome(s, where=s > 0)]]}, r"must have shape \(1,\)"),
        ({"events": rest}, "events must be a list of functions"),
        ({"start": "empty"}, "must be 1 whole numbers"),
        ({"variables": ["x"]}, "variables has 1 names for 2"),
        ({"variables": ["x", "x"]}, "variables must be distinct"),
        ({"decision": RepeatedStep(Outcome), "events": [rest]}, "never end"),
        ({"decision": RepeatedStep(Outcome)}, "at least one event"),
    ],
)
def test_mistakes_in_events(fields, message):
    with pytest.raises(InputError, match=message):
        build(Model(**{"start": (0, 0), "decision": stay, **fields}))


def one_action(outcomes, start=0):
    return Model.from_functions(start, lambda _: ["on"], lambda state, _: outcomes(state))


@pytest.mark.parametrize(
    "model",
    [
        one_action(lambda count: [(1, count + 1, 0)]),
        one_action(lambda path: [(1, (*path, 0), 0)], start=()),
        one_action(lambda path: [(1, (path, 0), 0)], start=()),
        one_action(lambda _: ((0.5**k, 0, 0) for k in itertools.count(1))),
        Model(start=0, decision=stay, events=[lambda s: [Outcome(s + 1)]]),
        Model(start=0, decision=stay, events=[lambda s: [Outcome(2 * s + k, 0.5) for k in (0, 1)]]),
        Model(start=0, decision=stay, events=[lambda s: itertools.repeat(Outcome(s, 0))]),
        Model(start=0, decision=RepeatedStep(lambda s: Outcome(s + 1)), events=[rest]),
    ],
)
def test_a_model_that_never_stops_growing_meets_the_limit(model):
    with mdpbuild.use_limits(max_states=2000), pytest.raises(LimitError, match="bound its states"):
        build(model)


@pytest.mark.slow
def test_the_command_reports_a_users_model(run, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from mdpbuild import Model\n"
        "short = Model.from_functions('a', lambda s: [1], lambda s, a: [(0.9, s, 0)])\n"
        "def endless(): return Model.from_functions(0, lambda s: [1], lambda s, a: [(1, s + 1, 0)])"
    )
    run("mdpbuild solve mine.py:short --horizon 3").refused("mine.py:short: state a", "sum to 0.9")
    run("mdpbuild export mine.py:endless out.npz").refused("limit of 500,000 states")


P, R = mdptoolbox.example.forest()
EACH_TRANSITION = np.repeat(R.T[:, :, None], 3, axis=2)


@pytest.mark.parametrize(
    ("transitions", "rewards"),
    [
        (P, R),
        (P.tolist(), R.tolist()),
        mdptoolbox.example.forest(is_sparse=True),
        (tuple(map(sparse.coo_array, P)), sparse.csr_matrix(R)),
        (np.array([sparse.lil_matrix(each) for each in P], object), EACH_TRANSITION),
        (P, [sparse.csr_matrix(each) for each in EACH_TRANSITION]),
    ],
)
def test_from_toolbox_takes_dense_and_sparse_forms(transitions, rewards):
    solution = solve(mdpbuild.from_toolbox(transitions, rewards), 3, discount=0.9)
    assert solution.values() == approx([2.6973, 5.9373, 9.9373], abs=1e-12)


@pytest.mark.parametrize("shape", [(4,), (4, 3), (3, 4, 4)])
def test_from_toolbox_agrees_with_stock_pymdptoolbox(shape):
    generator = np.random.default_rng(1)
    transitions, rewards = generator.dirichlet(np.ones(4), (3, 4)), generator.normal(size=shape)
    stock = mdptoolbox.mdp.FiniteHorizon(transitions, rewards, 0.95, 6)
    stock.run()
    solution = solve(mdpbuild.from_toolbox(transitions, rewards), 6, "native", discount=0.95)
    assert solution.values() == approx(stock.V[:, 0], abs=1e-12)
    assert solution.policy() == stock.policy[:, 0].tolist()


def test_to_toolbox_and_back_keeps_missing_actions_and_the_callers_arrays():
    table = {0: {"a": [(1, 1, 1)]}, 1: {"a": [(1, 1, 2)], "b": [(1, 0, 1)]}}
    transitions, rewards = table_mdp(table).to_toolbox()
    assert rewards.tolist() == [[-1, -math.inf], [-2, -1]]
    transitions[0].data[0] = 1 - 1e-12
    mdp = mdpbuild.from_toolbox(transitions, rewards)
    assert (mdp.size.pairs, values(mdp, 3)) == (3, [-3, -3])
    assert transitions[0].data[0] == 1 - 1e-12


@pytest.mark.parametrize(
    ("transitions", "rewards", "message"),
    [
        (P * 0.9, R, "state 0, action 0: the probabilities sum to 0.9"),
        (np.moveaxis(P, 0, 2), R, "indexed by action first"),
        (P[0, 0], R, r"one \(S, S\) matrix of numbers for each action"),
        (None, R, r"one \(S, S\) matrix of numbers for each action"),
        ([], R, "P is empty"),
        (P, R.T, "R has the wrong shape"),
        (P, None, "R must be an array of numbers"),
        (P, R * np.nan, "state 0, action 0: the cost or reward is nan"),
    ],
)
def test_from_toolbox_refuses(transitions, rewards, message):
    with pytest.raises(InputError, match=message):
        mdpbuild.from_toolbox(transitions, rewards)


def test_a_start_without_an_action_is_named():
    with pytest.raises(InputError, match="state 0 has no action"):
        build(Model.from_functions(0, lambda s: [], lambda s, a: []))
