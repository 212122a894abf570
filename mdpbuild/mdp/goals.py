"""A goal: states, named by their labels, at which the run ends."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from mdpbuild.errors import InputError, suggestion, warn
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP, within_reach
from mdpbuild.mdp.ends import end_states, ending_at, label_positions
from mdpbuild.mdp.rational import Rational, in_fractions
from mdpbuild.model import STAY

Goal = str | Sequence[str]
"""A label, or labels joined by `&` that must all hold. Of several such, any one will do."""


def goal_names(goal: object, probability: bool, avoid: object = None) -> tuple[str, ...]:
    """The texts of a goal, once it is known to fit what else was asked."""
    if probability and not goal:
        raise InputError("--probability is the chance of reaching a goal, so give --goal too")
    if avoid and not probability:
        raise InputError(
            "--avoid says which runs miss a goal, so give --goal and --probability too"
        )
    names = [goal] if isinstance(goal, str) else goal or []
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f"a goal is the name of a label, or a list of such, not {goal!r:.60}")
    return tuple(names)


def with_goal(
    mdp: MDP, goal: Goal | None, probability: bool = False, avoid: Goal | None = None
) -> MDP:
    """The MDP that ends at `goal`. With `probability`, its value is the chance of getting there.

    A run that comes to a state in `avoid` first has missed the goal.
    """
    if not (texts := goal_names(goal, probability, avoid)):
        return mdp
    reached = _states_in_any(mdp, texts)
    if not reached.any():
        warn(f"no state is in the goal {' or '.join(texts)}")
    ends = reached | _states_in_any(mdp, goal_names(avoid or None, False))
    ended = _ended(mdp, reached, ends, probability, exact=False)
    if mdp.rational is None:
        return ended
    exactly = partial(_ended_exactly, mdp, reached, ends, probability)
    return replace(ended, rational=Rational(ended, exactly))


def _states_in_any(mdp: MDP, texts: Sequence[str]) -> Array:
    found = np.zeros(len(mdp.states), bool)
    for text in texts:
        try:
            found |= _states_in(mdp, text)
        except RecursionError:
            raise InputError(f"the goal {text[:60]!r} is nested too deeply") from None
    return found


def _states_in(mdp: MDP, text: str) -> Array:
    """The states in a label, or in labels that are joined by `|`, `&`, `!` and brackets."""
    name = next((each for each in (text, text.strip()) if each in mdp.marks), None)
    if name is None:
        text = text.strip()
        for sign, joined in (("|", np.logical_or), ("&", np.logical_and)):
            if len(parts := _split(text, sign)) > 1:
                return joined.reduce([_states_in(mdp, part) for part in parts])
        if text.startswith("!"):
            return ~_states_in(mdp, text[1:])
        if text.startswith("(") and text.endswith(")"):
            return _states_in(mdp, text[1:-1])
        name = text.strip('"')
    known = (
        mdp.marks if name in mdp.marks else {"init": np.array(mdp.starts), **label_positions(mdp)}
    )
    if name not in known:
        hint = suggestion(name, label_positions(mdp)) if label_positions(mdp) else _HOW
        raise InputError(f"the model has no label {name[:60]!r}. {hint}")
    holds = np.zeros(len(mdp.states), bool)
    holds[known[name]] = True
    return holds


def _split(text: str, sign: str) -> list[str]:
    """The parts between each `sign` that stands outside brackets and quotes."""
    parts, depth, is_quoted = [""], 0, False
    for character in text:
        is_quoted ^= character == '"'
        depth += 0 if is_quoted else (character == "(") - (character == ")")
        if character == sign and not (depth or is_quoted):
            parts.append("")
        else:
            parts[-1] += character
    return parts


_HOW = 'It has none. Give a model some with labels={"done": predicate}.'


def _ended(mdp: MDP, reached: Array, ends: Array, probability: bool, exact: bool) -> MDP:
    ended = replace(ending_at(mdp, ends), rational=None)
    if not probability:
        return replace(ended, goal=np.flatnonzero(reached))
    prize = np.array([Fraction(0), Fraction(1)], object if exact else float)[reached.astype(int)]
    return replace(ended, weights=dict.fromkeys(mdp.weights, 0), terminal_values=prize, discount=1)


def _ended_exactly(mdp: MDP, reached: Array, ends: Array, probability: bool) -> MDP:
    return _ended(in_fractions(mdp), reached, ends, probability, exact=True)


def goal_states(mdp: MDP) -> Array:
    """The positions of the goal in what `with_goal` gave."""
    return np.flatnonzero(np.asarray(mdp.terminal_values)) if mdp.goal is None else mdp.goal


def stopping_states(mdp: MDP) -> Array:
    """The positions of the states at which a run ends, in what `with_goal` gave."""
    pairs = mdp.decision.pairs()
    stays = pairs.action[pairs.start[:-1]] == mdp.actions.index(STAY)
    return np.flatnonzero(stays & (pairs.counts == 1) & end_states(mdp) & within_reach(mdp, 1))
