"""Seeded random models, as the source that a user would write, with every claim that fits them.

A model has one or two variables, each from 0 to a limit or without end. In a time step one of two
or three things happens, and the action changes the first of them. Nothing sees to it that a model
has any structure: most of the claims are false.
"""

import itertools
import random
from dataclasses import dataclass

TEMPLATE = """\
from mdpbuild import Model


def make(p=0.5, price=2):
    def cost({state}):
{unpack}        return {cost}

    def actions({state}):
{unpack}        return {actions}

    def outcomes({state}, action):
{unpack}{outcomes}

    return Model.{constructor}
"""


@dataclass(frozen=True)
class Drawn:
    source: str
    limits: dict
    """The largest value of each variable, or None."""
    ranges: dict

    def claims(self):
        shapes = ("increasing", "decreasing", "convex", "concave")
        claims = [f"value {shape} in {name}" for name in self.limits for shape in shapes]
        if len(self.limits) == 2:
            claims += ["value supermodular in a,b", "value submodular in a,b"]
        shapes = ("increasing", "decreasing", "threshold")
        return claims + [f"policy {shape} in {name}" for name in self.limits for shape in shapes]

    def settings(self):
        """The ends of each range, and numbers between that have nothing special."""
        low, high = self.ranges["p"]
        chances = [low + share * (high - low) for share in (0, 0.13, 0.52, 0.91, 1)]
        prices = [0, 0.37, 1.6, 4] if self.ranges["price"][1] else [0, 0.37, 2.3, 9.1, 60]
        return [{"p": p, "price": price} for p, price in itertools.product(chances, prices)]


def _moved(draw, name, limit, steps):
    step = draw.choice(steps)
    if step == "reset":
        return "0"
    if step == 0:
        return name
    if step < 0:
        return f"max({name} - {-step}, 0)"
    return f"{name} + {step}" if limit is None else f"min({name} + {step}, {limit})"


def _next_state(draw, limits, steps):
    """One variable takes one of the steps, or now and then a unit goes from one to the other."""
    if len(limits) == 1:
        return _moved(draw, "n", limits["n"], steps)
    if draw.random() < 0.12 and limits["b"] is None:
        return "((a - 1, b + 1) if a > 0 else (a, b))"
    moving = draw.choice(list(limits))
    entries = [
        _moved(draw, name, limit, steps) if name == moving else name
        for name, limit in limits.items()
    ]
    return f"({', '.join(entries)})"


def _cost(draw, names):
    terms = []
    for name in names:
        bend = draw.randint(1, 4)
        forms = [name] * 4 + [f"{name} * {name}", f"max({name} - {bend}, 0)"]
        forms += [f"min({name}, {bend})", f"abs({name} - {bend})", f"({name} >= {bend})"]
        terms.append(f"{draw.choice([1, 1, 2, 3, 0.5, -1])} * {draw.choice(forms)}")
    if len(names) == 2 and draw.random() < 0.2:
        terms.append(draw.choice(["a * b", "max(a, b)", "min(a, b)"]))
    return " + ".join(terms)


def draw_model(seed, variables):
    draw = random.Random(f"{seed} {variables}")
    names = ["n"] if variables == 1 else ["a", "b"]
    limits = {name: draw.choice([None, None, None, draw.randint(3, 6)]) for name in names}
    state = "n" if variables == 1 else "state"
    is_of_rates = draw.random() < 0.3
    is_reward = draw.random() < 0.3
    sign = "-" if is_reward else ""

    if is_of_rates:
        chances = ["p", "1", "0.5"]
    else:
        chances = draw.choice([["p", "1 - p"], ["p / 2", "0.5", "(1 - p) / 2"]])
    # The other events let each variable rise, so that the start reaches the whole box.
    rises = [_moved(draw, name, limits[name], [1]) for name in names]
    rising = rises if variables == 1 else [f"({rises[0]}, b)", f"(a, {rises[1]})"]
    while len(chances) <= len(rising):
        chances = [*chances[:-1], f"({chances[-1]}) / 2", f"({chances[-1]}) / 2"]
    others = rising + [_next_state(draw, limits, [-1, -1, 0]) for _ in chances[1 + len(rising) :]]

    count = draw.choice([2, 2, 2, 3]) if variables == 1 else 2
    controlled = []
    while len(controlled) < count:
        after = _next_state(draw, limits, [-1, -1, 0, 0, 1, 1, -2, "reset"])
        if after not in controlled:
            controlled.append(after)

    fee = draw.choice(["price * action"] * 3 + ["price * (action == 0)"])
    amount = f"{sign}(cost({state}) + {fee})"
    lump = "0" if is_of_rates else "amount"
    lines = [] if is_of_rates else [f"amount = {amount}"]
    for action, after in enumerate(controlled):
        lines += [f"if action == {action}:", f"    yield {chances[0]}, {after}, {lump}"]
    for chance, after in zip(chances[1:], others, strict=True):
        lines.append(f"yield {chance}, {after}, {lump}")

    actions = str(list(range(count)))
    if draw.random() < 0.15:
        actions += f" if {names[0]} > 0 else [0]"
    arguments = ["0" if variables == 1 else "(0, 0)", "actions", "outcomes"]
    if is_of_rates:
        arguments.append(f"lambda {state}, action: {amount}")
    else:
        arguments.append(f"discount={draw.choice([1, 1, 0.9, 0.5])}")
        if draw.random() < 0.25:
            arguments.append(f"terminal=lambda {state}: {draw.choice([2, 2, -1])} * cost({state})")
    arguments += [f"maximize={is_reward}", f"variables={names}"]
    source = TEMPLATE.format(
        state=state,
        unpack="" if variables == 1 else "        a, b = state\n",
        cost=_cost(draw, names),
        actions=actions,
        outcomes="\n".join(" " * 8 + line for line in lines),
        constructor=f"from_{'rates' if is_of_rates else 'functions'}({', '.join(arguments)})",
    )
    ranges = {"p": draw.choice([(0, 1), (0, 1), (0.25, 0.75)])}
    ranges["price"] = draw.choice([(0, None), (0, None), (0, 4)])
    return Drawn(source, limits, ranges)
