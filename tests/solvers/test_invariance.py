"""Values change only as they must when a model is written in another way, under every criterion.

Each seeded model is solved in fractions as it is, and then by every solver after a change.
"""

import math
import os
import random
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, partial

import pytest

from mdpbuild import Model, build, evaluate, solve

SEEDS = range(int(os.environ.get("MDPBUILD_SEEDS", "2")))
STATES = range(5)
WON, LOST = 5, 6
HORIZON = 6
DISCOUNT = Fraction(9, 10)
DISCOUNT_RATE = Fraction(1, 20)
ENDING = Fraction(1, 4)
"""Where runs end, each action ends the run with this probability."""
HUGE = 10**15

# What each figure gains if 1 is added to the cost of a time step, or of a unit of time.
GAINS = {
    "finite": HORIZON,
    "clock": HORIZON,
    "discounted": 1 / (1 - DISCOUNT),
    "total": 1 / ENDING,
    "goal": 1 / ENDING,
    "probability": 0,
    "average": 1,
    "multichain": 1,
    "rates": 1,
    "discounted rates": 1 / DISCOUNT_RATE,
    "per": 1,
}
WITH_ENDS = {"total", "goal", "probability"}
UNICHAIN = {"average", "rates", "per"}


@dataclass(frozen=True)
class Change:
    """Each cost becomes `sign * (scale * cost + shift)`, and a negative sign maximises."""

    shift: int = 0
    scale: Fraction = Fraction(1)
    sign: int = 1
    renamed: bool = False
    needless: bool = False


CHANGES = {
    "plus 1e3": Change(shift=10**3),
    "minus 1e6": Change(shift=-(10**6)),
    "plus 1e12": Change(shift=10**12),
    "times 1e-12": Change(scale=Fraction(1, 10**12)),
    "times 1e-5": Change(scale=Fraction(1, 10**5)),
    "times 1e12": Change(scale=Fraction(10**12)),
    "renamed": Change(renamed=True),
    "negated": Change(sign=-1),
    "needless actions": Change(needless=True),
    "all at once": Change(shift=1, scale=Fraction(1, 10**3), sign=-1, renamed=True, needless=True),
}


@cache
def random_table(criterion, seed):
    """For each state and action: its cost, its duration, and its (probability, successor) pairs."""
    chance = random.Random(f"{criterion} {seed}")
    table = {}
    for state in STATES:
        table[state] = {}
        for action in "abc"[: chance.randint(1, 3)]:
            successors = chance.choices(STATES, k=chance.randint(1, 3))
            if criterion in UNICHAIN:
                successors.append(0)
            if criterion == "multichain":
                successors = [max(state, each) for each in successors if each != state + 1]
            weights = [(chance.randint(1, 9), each) for each in successors or [state]]
            total = sum(weight for weight, _ in weights)
            moves = [(Fraction(weight, total), each) for weight, each in weights]
            if criterion in WITH_ENDS:
                end = chance.choice([WON, LOST])
                moves = [(ENDING, end), *(((1 - ENDING) * p, each) for p, each in moves)]
            duration = Fraction(chance.randint(1, 30), 10)
            table[state][action] = chance.randint(-9, 20), duration, moves
    return table


def changed_table(criterion, seed, change):
    table = {}
    for state, actions in random_table(criterion, seed).items():
        table[state] = {}
        for action, (cost, duration, moves) in actions.items():
            shift = change.shift * duration if criterion == "per" else change.shift
            table[state][action] = change.sign * (change.scale * cost + shift), duration, moves
        if change.needless:
            table[state]["copy"] = change.sign * HUGE, *table[state]["a"][1:]
        if change.needless and criterion != "probability":  # There, waiting has its use.
            table[state]["wait"] = change.sign * HUGE, 1, [(1, state)]
    return table


def written(criterion, seed, change):
    """The MDP, what is asked of it, and the name that it has for each of `STATES`."""
    table = changed_table(criterion, seed, change)
    names = [*STATES, WON, LOST]
    if change.renamed:
        names = random.Random(seed).sample(range(-50, 50) if seed % 2 else "tuvwxyz", len(names))

    def actions(name):
        return table.get(names.index(name), ["rest"])

    def outcomes(name, action):
        if action == "rest":  # A goal need not be absorbing.
            return [(1, names[0], 1)]
        cost, duration, moves = table[names.index(name)][action]
        amount = {"amount": cost, "time": duration} if criterion == "per" else cost
        return [(p, names[successor], amount) for p, successor in moves]

    def rates(name, action):
        _, duration, moves = table[names.index(name)][action]
        return [(p / duration, names[successor], 0) for p, successor in moves]

    def running(name, action):
        return table[names.index(name)][action][0]

    def ticking(state, action):
        name, time = state
        return [(p, (successor, time + 1), cost) for p, successor, cost in outcomes(name, action)]

    def is_end(name):
        return names.index(name) in (WON, LOST)

    starts = names[: len(STATES)]
    options = {"maximize": change.sign < 0}
    question = {}
    if criterion == "clock":
        starts = [(name, 0) for name in starts]
        options.update(variables=["name", "time"], clock="time", horizon=HORIZON)
        model = Model.from_functions(starts[0], lambda state: actions(state[0]), ticking, **options)
    elif "rates" in criterion:
        rate = DISCOUNT_RATE if criterion == "discounted rates" else 0
        model = Model.from_rates(starts[0], actions, rates, running, rate, **options)
    else:
        options["horizon"] = HORIZON if criterion == "finite" else math.inf
        if criterion == "discounted":
            options["discount"] = DISCOUNT
        if criterion == "per":
            options["per"] = "time"
        if criterion in ("total", "probability"):
            options["absorbing"] = is_end
        if criterion == "goal":
            options["labels"] = {"goal": is_end}
            question = {"goal": "goal"}
        if criterion == "probability":
            # The least chance of winning is 1 less the greatest chance of losing.
            goal = names[LOST if change.sign < 0 else WON]
            options["labels"] = {"goal": lambda name: name == goal}
            question = {"goal": "goal", "probability": True}
        model = Model.from_functions(starts[0], actions, outcomes, **options)
    ends = names[len(STATES) :] if criterion in WITH_ENDS else []
    return build(model, starts + ends), question, starts


def solved(criterion, seed, change, solver):
    mdp, question, starts = written(criterion, seed, change)
    return solve(mdp, solver=solver, **question), starts


def figures(criterion, solution, states):
    if criterion in UNICHAIN or criterion == "multichain":
        return [solution.average(state) for state in states]
    return [solution.value(state) for state in states]


@cache
def unchanged(criterion, seed):
    return solved(criterion, seed, Change(), "exact")


def expected_figures(criterion, seed, change):
    before = figures(criterion, *unchanged(criterion, seed))
    if criterion == "probability":
        return [1 - each if change.sign < 0 else each for each in before]
    gain = change.shift * GAINS[criterion]
    return [change.sign * (change.scale * each + gain) for each in before]


def assert_close(found, expected, allowed):
    errors = [abs(Fraction(one) - other) for one, other in zip(found, expected, strict=True)]
    assert max(errors) <= allowed, (found, [float(each) for each in expected])


@pytest.mark.parametrize("criterion", GAINS)
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("seed", SEEDS)
def test_values_change_only_as_they_must(criterion, change, seed):
    before, old_states = unchanged(criterion, seed)
    expected = expected_figures(criterion, seed, change)
    unit = 1 if criterion == "probability" else change.scale
    for solver in "exact", "native", "toolbox":
        solution, states = solved(criterion, seed, change, solver)
        is_exact = solver == "exact"
        # Floats keep 12 digits of a figure, and 9 of what it has beyond the constant.
        allowed = 0 if is_exact else 1e-9 * unit + 1e-12 * max(map(abs, expected))
        assert_close(figures(criterion, solution, states), expected, allowed)
        if criterion in UNICHAIN:
            relative = [change.sign * unit * before.relative_value(each) for each in old_states]
            allowed = 0 if is_exact else 1e-6 * max(max(relative) - min(relative), unit)
            assert_close([solution.relative_value(each) for each in states], relative, allowed)
        if criterion == "multichain":  # Its relative values are not unique, nor are its ties.
            continue
        if not is_exact and abs(change.shift) > 10**6:  # Actions tie to a relative 1e-12.
            continue
        for old, new in zip(old_states, states, strict=True):
            found = set(solution.optimal_actions(new))
            if criterion == "probability":  # A copy is as good as its original, at any cost.
                found.discard("copy")
            assert found == set(before.optimal_actions(old)), solver


@pytest.mark.parametrize("criterion", GAINS)
def test_tuning_picks_the_same_values(criterion):
    """The rule's keyword is the last state in which it takes the last action and not the first."""
    table = random_table(criterion, 0)

    def rule_on(starts):
        names = [start[0] if criterion == "clock" else start for start in starts]

        def rule(parameters, state, horizon, last=0):
            number = names.index(state[0] if criterion == "clock" else state)
            return max(table[number]) if number <= last else "a"

        return rule

    mdp, question, starts = written(criterion, 0, Change())
    results = [evaluate(mdp, partial(rule_on(starts), last=each), **question) for each in STATES]
    is_average = criterion in UNICHAIN or criterion == "multichain"
    costs = [round(each.average if is_average else each.value, 9) for each in results]
    for name in "minus 1e6", "times 1e-12", "all at once":
        mdp, question, starts = written(criterion, 0, CHANGES[name])
        best = evaluate(mdp, rule_on(starts), tune={"last": STATES}, **question)
        assert best.tuned == {"last": costs.index(min(costs))}
