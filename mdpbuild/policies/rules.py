"""A policy worked out for one MDP: a decision rule for each number of stages to go."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from mdpbuild._support.numerals import Horizon
from mdpbuild.limits import require_memory
from mdpbuild.matrices.arrays import Array, spans
from mdpbuild.matrices.decisions import Steps
from mdpbuild.matrices.factors import Factor, cancelled_in, make_matrix
from mdpbuild.mdp import MDP, decisions_per_stage
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.model import DECISIONS
from mdpbuild.stepping import Move


class MatrixFree(ABC):
    """A decision rule that is no choice among the MDP's actions, and whose matrix is large."""

    @abstractmethod
    def decider(self, mdp: MDP) -> Callable[[Array], Array]:
        """A function from the costs to go after the decision to those before it."""

    @abstractmethod
    def factor(self, mdp: MDP) -> Factor:
        """A row for each state: its chances of the post-decision states, and its mean counts."""

    @abstractmethod
    def moves(self, mdp: MDP, state: Any) -> list[Move]:
        """The outcomes of the decision in one state, for a simulation."""


@dataclass(frozen=True, eq=False)
class Rule:
    """Each state's `action`, as a position in `mdp.actions`.

    A random rule lists the actions of state `s` in `start[s]:start[s + 1]`, each with its `chance`.
    """

    action: Array
    start: Array | None = None
    chance: Array | None = None

    def is_same(self, other: "Rule") -> bool:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return all(np.array_equal(*pair) for pair in pairs)

    def factor(self, mdp: MDP) -> Factor:
        states = np.arange(len(mdp.states))
        if self.start is None or self.chance is None:
            return _rows(mdp, states, self.action)
        rows = _rows(mdp, np.repeat(states, np.diff(self.start)), self.action)
        entries = len(self.action)
        mix = make_matrix(
            np.asarray(self.by_stage(mdp).chance), np.arange(entries), self.start, entries
        )
        counters = {name: mix @ counts for name, counts in rows.counters.items()}
        cancelled = {
            name: cancelled_in(counters[name], mix @ rows.sizes({name: 1})) for name in counters
        }
        return Factor(mix @ rows.matrix, counters, cancelled)

    def decider(self, mdp: MDP) -> Callable[[Array], Array]:
        """A function from the costs to go after the decision to those before it."""
        factor = self.factor(mdp)
        cost = factor.cost(mdp.cost_weights)
        return lambda after: factor.matrix @ after + cost

    def by_stage(self, mdp: MDP, back: bool = False) -> "Rule":
        """Chances at each decision as chances in each of the MDP's stages, or `back`.

        They differ where actions last unequally, since a long one then fills more of the stages.
        """
        if self.start is None or self.chance is None or decisions_per_stage(mdp) is None:
            return self
        states = np.repeat(np.arange(len(mdp.states)), np.diff(self.start))
        frequency = _rows(mdp, states, self.action).counters[DECISIONS]
        weights = self.chance * np.where(frequency, frequency, 1) ** (1.0 if back else -1.0)
        return replace(self, chance=weights / np.bincount(states, weights)[states])

    def draw(self, states: Array, generator: Generator) -> Array:
        """An action for each of `states`. Only a random rule uses the generator."""
        if self.start is None or self.chance is None:
            return self.action[states]
        entries = self.start[states]
        left = generator.random(len(states))
        last = self.start[states + 1] - 1
        going = np.arange(len(states))
        while len(going):  # Walk along each state's entries until its random number is used up.
            left[going] -= self.chance[entries[going]]
            going = going[(left[going] >= 0) & (entries[going] < last[going])]
            entries[going] += 1
        return self.action[entries]


Decision = Rule | MatrixFree
"""What a policy does in one time step."""


def has_action(mdp: MDP, states: Array, actions: Array) -> Array:
    """A mask of the states that have the action beside them. A negative one is no action."""
    if isinstance(mdp.decision, Steps):
        return (actions >= 0) & (actions < mdp.decision.counts[states])
    return (actions >= 0) & (pair_table(mdp).find(states, np.maximum(actions, 0)) >= 0)


def first_actions(mdp: MDP) -> Array:
    if isinstance(mdp.decision, Steps):
        return np.zeros(len(mdp.states), np.int64)
    return mdp.decision.action[mdp.decision.start[:-1]].astype(np.int64)


def after_actions(mdp: MDP, states: Array, actions: Array) -> Array:
    """The post-decision states to which each state's action may lead, with repeats."""
    if isinstance(mdp.decision, Steps):
        return _stepped(mdp.decision, states, actions).matrix.indices
    return columns_of(mdp.decision.factor.matrix, pair_table(mdp).find(states, actions))


def columns_of(matrix: Any, rows: Array) -> Array:
    """`matrix[rows].indices`, without the work of making that matrix."""
    first = matrix.indptr[rows]
    return matrix.indices[spans(first, matrix.indptr[rows + 1] - first)]


def _rows(mdp: MDP, states: Array, actions: Array) -> Factor:
    if isinstance(mdp.decision, Steps):
        return _stepped(mdp.decision, states, actions)
    return mdp.decision.factor.take(pair_table(mdp).find(states, actions.astype(np.int64)))


def _stepped(steps: Steps, states: Array, counts: Array) -> Factor:
    """Each state's number of steps, taken in leaps of 1, 2, 4, ..., so that no pair is listed."""
    nodes = entry = steps.entry[states]
    leap = steps.parent
    gains = dict(steps.counters)
    totals = {name: np.zeros(len(states)) for name in gains}
    while counts.any():
        # In round k, `leap` is 2^k steps and `gains` their counts. Bit k says who takes it.
        leaps = (counts & 1).astype(bool)
        for name, gain in gains.items():
            totals[name] += leaps * gain[nodes]
            gains[name] = gain + gain[leap]
        nodes = np.where(leaps, leap[nodes], nodes)
        counts = counts >> 1
        leap = leap[leap]
    chances = np.tile(np.array([steps.probability, steps.complement], float), len(states))
    targets = np.column_stack([nodes, entry]).ravel()
    indptr = 2 * np.arange(len(states) + 1)
    counters = {name: float(steps.probability) * total for name, total in totals.items()}
    return Factor(make_matrix(chances, targets, indptr, len(steps.parent)), counters)


@dataclass(frozen=True)
class Rounding:
    """The most significant `digits` and decimal `places` among probabilities read from text."""

    digits: int
    places: int

    def error(self, chances: Array) -> Array:
        """Half a unit of the last digit of each, whichever of the two the format fixed."""
        leading = np.floor(np.log10(np.clip(chances, 1e-300, 0.5)))
        return 0.5 * np.maximum(10.0 ** (leading + 1 - self.digits), 10.0**-self.places)

    @property
    def largest(self) -> float:
        return float(self.error(np.array(1.0)))

    def __format__(self, style: str) -> str:
        return format(self.largest, style)


@dataclass(frozen=True, eq=False)
class Plan:
    """`rules[i]` holds from `stages[i]` stages to go until the next.

    Only the stages at which a decision changes are listed, so the last rule holds for ever.
    Probabilities that were read from text have a `rounding`. If a plan `is_partial`, its actions in
    states that it never reaches from the start are arbitrary.
    """

    mdp: MDP
    rules: tuple[Decision, ...]
    stages: tuple[int, ...] = (1,)
    rounding: Rounding | None = None
    is_partial: bool = False

    def rule(self, horizon: Horizon) -> Decision:
        """The rule that applies with `horizon` stages to go."""
        return self.rules[bisect_right(self.stages, horizon) - 1]


class Recorder:
    """Collects rules stage by stage, and keeps those that differ from the stage before."""

    def __init__(self, mdp: MDP) -> None:
        self._mdp = mdp
        self._size = 0
        self._rules: list[Rule] = []
        self._stages: list[int] = []

    def add(self, stage: int, rule: Rule) -> None:
        if self._rules and rule.is_same(self._rules[-1]):
            return
        small = rule.action.astype(np.min_scalar_type(-len(self._mdp.actions)))
        self._rules.append(Rule(small, rule.start, rule.chance))
        self._stages.append(stage)
        self._size += small.nbytes + (0 if rule.chance is None else 2 * rule.chance.nbytes)
        require_memory(self._size, f"a policy that changes at {len(self._rules):,} time steps")

    def plan(self, horizon: Horizon) -> Plan:
        """An infinite horizon never comes near its end, so only the last rule applies."""
        if horizon == np.inf:
            return Plan(self._mdp, (self._rules[-1],))
        return Plan(self._mdp, tuple(self._rules), tuple(self._stages))
