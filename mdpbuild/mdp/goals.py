"""A goal: states, named by their labels, at which the run ends."""

from collections.abc import Callable, Collection, Container, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from mdpbuild.errors import InputError, suggestion, warn
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP, within_reach
from mdpbuild.mdp.ends import ABSORBING, end_states, ending_at, label_positions
from mdpbuild.mdp.rational import Rational, in_fractions
from mdpbuild.model import STAY, Model

Goal = str | Sequence[str]
"""A label, or labels joined by `&` that must all hold. Of several such, any one will do."""
_NO_LABELS_HINT = 'It has none. Give a model some with labels={"done": predicate}.'


def goal_names(goal: object, probability: bool, avoid: object = None) -> tuple[str, ...]:
    """The texts of a goal, once it is known to fit what else was asked."""
    if probability and not goal:
        raise InputError("--probability is the probability of reaching a goal, so give --goal too")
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
    texts = goal_names(goal, probability, avoid)
    if not texts:
        return mdp
    reached = states_in_any(mdp, texts)
    if not reached.any():
        warn(f"no state is in the goal {' or '.join(texts)}")
    ends = reached | states_in_any(mdp, goal_names(avoid or None, False))
    ended = _ended(mdp, reached, ends, probability, exact=False)
    if mdp.rational is None:
        return ended
    exactly = partial(_ended_exactly, mdp, reached, ends, probability)
    return replace(ended, rational=Rational(ended, exactly))


def states_in_any(mdp: MDP, texts: Sequence[str]) -> Array:
    """A mask of the states in any of some labels, which may be joined as in a goal."""
    found = np.zeros(len(mdp.states), bool)
    for text in texts:
        try:
            found |= _holds(text, partial(_states_in, mdp), mdp.marks)
        except RecursionError:
            raise InputError(f"the goal {text[:60]!r} is nested too deeply") from None
    return found


@dataclass(frozen=True)
class Labelled:
    """The states of a `model` that are in any of some `texts`, told one state at a time.

    `ask(function, state)` calls a function of the model.
    """

    model: Model
    texts: Sequence[str]
    ask: Callable[[Any, Any], Any]

    def __contains__(self, state: Any) -> bool:
        functions = {ABSORBING: self.model.absorbing, **self.model.labels}

        def has(name: str) -> Any:
            if not functions.get(name):
                raise _no_label(name, self.model.labels)
            return np.bool_(self.ask(functions[name], state))

        return any(_holds(text, has, self.model.labels) for text in self.texts)


def _holds(text: str, has: Callable[[str], Any], names: Container[str]) -> Any:
    """Where a label holds, or labels that are joined by `|`, `&`, `!` and brackets."""
    # A label's own name may hold blanks or operators, so the whole text is tried first.
    for name in (text, text.strip()):
        if name in names:
            return has(name)
    text = text.strip()
    for sign, joined in (("|", np.logical_or), ("&", np.logical_and)):
        parts = _split(text, sign)
        if len(parts) > 1:
            return joined.reduce([_holds(part, has, names) for part in parts])
    if text.startswith("!"):
        return ~_holds(text[1:], has, names)
    if text.startswith("(") and text.endswith(")"):
        return _holds(text[1:-1], has, names)
    return has(text.strip('"'))


def _no_label(name: str, known: Collection[str]) -> InputError:
    hint = suggestion(name, known) if known else _NO_LABELS_HINT
    return InputError(f"the model has no label {name[:60]!r}. {hint}")


def _states_in(mdp: MDP, name: str) -> Array:
    known = mdp.marks
    if name not in known:
        known = {"init": np.array(mdp.starts), **label_positions(mdp)}
    if name not in known:
        raise _no_label(name, label_positions(mdp))
    holds = np.zeros(len(mdp.states), bool)
    holds[known[name]] = True
    return holds


def _split(text: str, sign: str) -> list[str]:
    """The parts between each `sign` that stands outside brackets and quotes."""
    parts = [""]
    depth = 0
    is_quoted = False
    for character in text:
        if character == '"':
            is_quoted = not is_quoted
        elif character == "(" and not is_quoted:
            depth += 1
        elif character == ")" and not is_quoted:
            depth -= 1
        if character == sign and not (depth or is_quoted):
            parts.append("")
        else:
            parts[-1] += character
    return parts


def _ended(mdp: MDP, reached: Array, ends: Array, probability: bool, exact: bool) -> MDP:
    ended = replace(ending_at(mdp, ends), rational=None)
    if not probability:
        return replace(ended, goal=np.flatnonzero(reached))
    # With no costs, no discount and a terminal value of 1 in the goal, a value is a probability.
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
