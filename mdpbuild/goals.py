"""A goal: states, named by their labels, at which the run ends."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from mdpbuild.errors import InputError, suggestion, warn
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.ends import ending_at
from mdpbuild.matrices.rational import Rational, in_fractions
from mdpbuild.mdp import MDP, label_positions
from mdpbuild.sources import goal_names

Goal = str | Sequence[str]
"""A label, or labels joined by `&` that must all hold. Of several such, any one will do."""


def with_goal(mdp: MDP, goal: Goal | None, probability: bool = False) -> MDP:
    """The MDP that ends at `goal`. With `probability`, its value is the chance of getting there."""
    if not (texts := goal_names(goal, probability)):
        return mdp
    reached = np.logical_or.reduce(
        [_states_in(mdp, each) for t in texts for each in _either(mdp, t)]
    )
    if not reached.any():
        warn(f"no state is in the goal {' or '.join(texts)}")
    ended = _ended(mdp, reached, probability, exact=False)
    if mdp.rational is None:
        return ended
    return replace(
        ended, rational=Rational(ended, partial(_ended_exactly, mdp, reached, probability))
    )


def _either(mdp: MDP, text: str) -> list[str]:
    return [text] if text in mdp.marks else text.split("|")


def _states_in(mdp: MDP, text: str) -> Array:
    known = {"init": np.array(mdp.starts), **label_positions(mdp)}
    holds = np.ones(len(mdp.states), bool)
    for part in [text] if text in known else text.split("&"):
        word = part.strip()
        is_negated = word.startswith("!") and word not in known
        name = word[is_negated:].strip().strip('"')
        if name not in known:
            hint = suggestion(name, label_positions(mdp)) if label_positions(mdp) else _HOW
            raise InputError(f"the model has no label {name[:60]!r}. {hint}")
        holds &= np.isin(np.arange(len(holds)), known[name], invert=is_negated)
    return holds


_HOW = 'It has none. Give a model some with labels={"done": predicate}.'


def _ended(mdp: MDP, reached: Array, probability: bool, exact: bool) -> MDP:
    ended = replace(ending_at(mdp, reached), rational=None)
    if not probability:
        return replace(ended, goal=np.flatnonzero(reached))
    prize = np.array([Fraction(0), Fraction(1)], object if exact else float)[reached.astype(int)]
    return replace(ended, weights=dict.fromkeys(mdp.weights, 0), terminal_values=prize, discount=1)


def _ended_exactly(mdp: MDP, reached: Array, probability: bool) -> MDP:
    return _ended(in_fractions(mdp), reached, probability, exact=True)


def goal_states(mdp: MDP) -> Array:
    """The positions of the goal in what `with_goal` gave."""
    return np.flatnonzero(np.asarray(mdp.terminal_values)) if mdp.goal is None else mdp.goal
