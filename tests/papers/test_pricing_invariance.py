"""Constrained optima and indices change only as they must when a model is written otherwise."""

import math
from dataclasses import dataclass, replace
from functools import cache

import pytest
from pytest import approx

import mdpbuild
import papers
from mdpbuild import InputError, Model, solve_constrained, whittle_indices

CRITERIA = {
    "finite": {"horizon": 4},
    "finite and discounted": {"horizon": 3, "discount": 0.5},
    "clock": {"horizon": 3, "clock": "t", "variables": ["place", "t"]},
    "discounted": {"horizon": math.inf, "discount": 0.9},
    "average": {"horizon": math.inf},
    "per unit of time": {"horizon": math.inf, "per": "time"},
    "until an end": {"horizon": math.inf, "absorbing": lambda state: state == "end"},
    "drawn start": {"horizon": math.inf, "discount": 0.9},
}
STEPS = {"finite": 4, "finite and discounted": 1.75, "clock": 3, "discounted": 10}
STEPS |= {"until an end": 4, "drawn start": 10}
SEEDS = range(3)


@dataclass(frozen=True)
class Rewriting:
    """Each cost c becomes `sign * (scale * c + constant)`, and each count x becomes `unit * x`."""

    constant: int = 0
    scale: float = 1
    unit: float = 1
    sign: int = 1
    renames: bool = False
    penalty: float = 0
    """The cost of a further action that no good policy takes."""

    def cost(self, cost):
        return self.sign * (self.scale * cost + self.constant)

    def name(self, state):
        return (5 * state + 3) % 11 if self.renames else state


OF_COSTS = [
    Rewriting(constant=7),
    Rewriting(constant=10**12),
    Rewriting(constant=-(10**9), sign=-1),
    Rewriting(scale=1e-12),
    Rewriting(scale=1e12),
    Rewriting(sign=-1),
    Rewriting(renames=True),
]
OF_COUNTS = [
    Rewriting(unit=1e-12),
    Rewriting(unit=1e12),
    Rewriting(scale=1e12, unit=1e-12),
    Rewriting(penalty=1e15),
]


def bounds_of(seed, criterion):
    """The counts of the policy that picks actions at random, which is therefore feasible."""
    model = limited_model(seed, criterion, Rewriting())
    if criterion not in STEPS:
        found = mdpbuild.evaluate(model, "random", subject_to=["x <= 100"])
    else:
        found = mdpbuild.evaluate(model, "random")
    return found.counters["x"], found.counters["y"]


def limited_model(seed, criterion, how):
    chances, counts = papers.random_counts(seed)
    numbers = {how.name(state): state for state in range(len(chances))}
    has_clock = criterion == "clock"

    def outcomes(state, action):
        number = numbers[state[0] if has_clock else state]
        cost, x, y = counts[:, number, action % 3].tolist()
        if action == 3:  # It is kind to both bounds, so the search for a feasible policy finds it.
            cost, x, y = how.penalty, 0, 12
        time = 1 + action % 2 if criterion == "per unit of time" else 1
        amount = {"amount": time * how.cost(cost), "x": how.unit * x, "y": how.unit * y}
        amount["time"] = time
        ending = 0.25 * (criterion == "until an end")
        yield ending, "end", amount
        for after, chance in enumerate(((1 - ending) * chances[number, action % 3]).tolist()):
            yield chance, (how.name(after), state[1] + 1) if has_clock else how.name(after), amount

    start = (how.name(0), 0) if has_clock else how.name(0)
    return Model.from_functions(
        {start: 0.3, how.name(1): 0.7} if criterion == "drawn start" else start,
        lambda state: range(4 if how.penalty else 3),
        outcomes,
        weights={"x": 0, "y": 0, "time": 0},
        maximize=how.sign < 0,
        **CRITERIA[criterion],
    )


@cache
def limited_optimum(seed, criterion, how):
    most, least = (how.unit * each for each in cache(bounds_of)(seed, criterion))
    texts = [f"x <= {most!r}", f"y >= {least!r}"][: 1 + seed % 2]
    return solve_constrained(limited_model(seed, criterion, how), texts)


def figure_of(found):
    return found.average if found.value is None else found.value


@pytest.mark.parametrize("how", OF_COSTS + OF_COUNTS, ids=repr)
@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_constrained_optimum_does_not_depend_on_the_writing(criterion, how):
    if criterion == "until an end" and abs(how.constant) > 7:
        with pytest.raises(InputError, match="lost in rounding"):
            limited_optimum(0, criterion, how)
        return
    for seed in SEEDS:
        plain = limited_optimum(seed, criterion, Rewriting())
        found = limited_optimum(seed, criterion, how)
        right = replace(how, constant=how.constant * STEPS.get(criterion, 1)).cost(figure_of(plain))
        assert figure_of(found) == approx(right, rel=1e-14 if how.constant > 7 else 1e-9, abs=0)
        for name, price in plain.prices.items():
            assert found.prices[name] * how.unit / how.scale == approx(price, rel=1e-7)


def rewritten_arm(seed, criterion, how):
    """In the last criterion, idling leaves the arm as it is, so each state is a closed class."""
    chances, counts = papers.random_counts(seed)
    numbers = {how.name(state): state for state in range(len(chances))}
    is_timed = criterion == "per unit of time"

    def outcomes(state, action):
        if criterion == "rested" and not action:
            return [(1, state, how.cost(0))]
        cost = how.cost(counts[0, numbers[state], action].item())
        if is_timed:
            cost = {"amount": (1 + action) * cost, "time": 1 + action}
        row = chances[numbers[state], 1 - action].tolist()
        return [(chance, how.name(after), cost) for after, chance in enumerate(row)]

    return Model.from_functions(
        how.name(0),
        lambda state: [0, 1],
        outcomes,
        maximize=how.sign < 0,
        discount=0.9 if criterion == "discounted" else 1,
        **({"weights": {"time": 0}, "per": "time"} if is_timed else {}),
    )


@pytest.mark.parametrize("how", OF_COSTS, ids=repr)
@pytest.mark.parametrize("criterion", ["discounted", "average", "per unit of time", "rested"])
def test_indices_do_not_depend_on_the_writing(criterion, how):
    for seed in SEEDS:
        plain = whittle_indices(rewritten_arm(seed, criterion, Rewriting()), 1)
        found = whittle_indices(rewritten_arm(seed, criterion, how), 1)
        assert found.indexable
        for state in plain.states:
            index = found.index(how.name(state)) / how.scale
            assert index == approx(plain.index(state), rel=1e-9, abs=1e-11)


def test_the_age_arm_beside_a_huge_common_cost():
    def outcomes(age, sends):
        success = 0.7 * sends
        return [(success, 1, 10**12 + age), (1 - success, min(age + 1, 30), 10**12 + age)]

    found = whittle_indices(Model.from_functions(1, lambda age: [0, 1], outcomes), 1)
    assert [found.index(age) for age in (1, 2, 3)] == approx([1, 2.7, 5.1], rel=1e-9)


@pytest.mark.parametrize("solver", ["native", "toolbox"])
@pytest.mark.parametrize("penalty", [1e3, 1e12, 1e15])
def test_an_action_that_is_priced_out(run, solver, penalty):
    """The optimum, 1981/110, is that of the linear program without the action."""
    line = f"mdpbuild solve {papers.__file__}:priced_out --set penalty={penalty} --solver {solver}"
    report = run(f"{line} --json --subject-to", "load <= 16").json
    assert report["results"][0]["value"] == approx(1981 / 110, rel=1e-12)


def test_a_common_terminal_value_changes_no_price():
    plain = papers.priced_out()
    found = solve_constrained(replace(plain, terminal=lambda state: 1e13), ["load <= 16"])
    assert found.value == approx(1e13 + 1981 / 110, abs=0.01)
    assert found.prices["load"] == approx(37 / 22)


def one_choice(risks):
    """Action `a` costs `a + 1`."""

    def outcomes(state, action):
        return [(1, state, {"amount": action + 1, "risk": risks[action]})]

    return Model.from_functions(0, lambda s: range(3), outcomes, weights={"risk": 0}, horizon=1)


@pytest.mark.parametrize(
    ("small", "bound", "right"),
    [(1e-8, 0, 3), (1e-10, 0, 3), (1e-30, 0, 3), (0.5, 1e-16, 3), (1e-20, 5e-21, 2.5)],
)
def test_tiny_counts(small, bound, right):
    found = solve_constrained(one_choice([0.5, small, 0]), [f"risk <= {bound}"])
    assert found.value == approx(right, rel=1e-12)


def test_a_tiny_excess_is_infeasible():
    model = one_choice([0.5, 1e-15, 1e-16])
    with pytest.raises(InputError, match="cannot be met"):
        solve_constrained(model, ["risk <= 0"])
    assert not mdpbuild.evaluate(model, "always:1", subject_to=["risk <= 2e-16"]).feasible


def test_a_count_that_cancels_meets_a_bound_of_zero():
    def outcomes(state, action):
        return [(1, (state + 1) % 3, {"amount": action, "net": [0.1, 0.2, -0.3][state] - action})]

    model = Model.from_functions(0, lambda s: [0, 1], outcomes, weights={"net": 0}, horizon=3)
    assert solve_constrained(model, ["net <= 0"]).value == 0
    assert mdpbuild.evaluate(model, "always:0", subject_to=["net <= 0"]).feasible
