"""Several solutions joined into one, so that a parameter or the horizon becomes a state variable.

A state of the stack is a state of the model together with a value of that quantity. Its MDP has the
actions of the model but no dynamics, since a claim reads only the values and the optimal actions.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mdpbuild._support.text import number
from mdpbuild.limits import count, require_memory
from mdpbuild.matrices.arrays import Array, offsets, spans
from mdpbuild.matrices.decisions import Pairs
from mdpbuild.matrices.factors import Factor, make_matrix
from mdpbuild.matrices.labels import Label, is_number
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.mdp.pair_table import PairTable
from mdpbuild.solvers.choices import Choices
from mdpbuild.solvers.induction import Iterate
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.solvers.registry import SOLVERS
from mdpbuild.solvers.stage import Stage
from mdpvalidate.reference.built import Reference
from mdpvalidate.results import CaseResults
from mdpvalidate.structure.scope import Scope, Solved

_BYTES_PER_PAIR = 250
_STATE = "\0state"
"""The stack's first variable, which numbers the model's states. No user's name can equal it."""


@dataclass(frozen=True, eq=False)
class _StackedStage(Stage):
    """A stage whose choices are given. `picked` has the pair that each state's solver takes."""

    gaps: Array
    scales: Array
    picked: Array
    is_exact: bool

    def policy(self, states: Array | None = None) -> Array:
        picked = self.picked if states is None else self.picked[states]
        return self.mdp.decision.pairs().action[picked]

    def _choices(self, table: PairTable, states: Array | None) -> Choices:
        start = self.mdp.decision.pairs().start
        pairs: Any = slice(None) if states is None else spans(start[states], table.counts)
        return Choices(table, self.gaps[pairs], lambda: self.scales[pairs], self.is_exact, True)


class _Columns(NamedTuple):
    """Some judged states and their pairs. The first two have an entry for each state."""

    line: Array
    """A number that a state of the model has in every layer."""
    counts: Array
    action: Array
    gaps: Array
    scales: Array
    is_picked: Array


class _StackedScope(Scope):
    """A scope that names each state by its origin."""

    stacked: "Stacked"

    def text(self, state: int) -> str:
        layer, place = self.stacked.origin(state)
        return f"{self.stacked.layers[layer].scope.text(place)} at {self.stacked.names[layer]}"


class Stacked(Solved):
    """The judged states of some `layers`, in which the quantity `name` has the rising `values`.

    A state's figure is its total or, if some have none, its average.
    """

    def __init__(self, layers: Sequence[Solved], name: str, values: Sequence[Fraction]) -> None:
        self.layers = layers
        self.names = [f"{name} = {number(each)}" for each in values]
        places = [np.flatnonzero(each.grid.among) for each in layers]
        self._places = np.concatenate(places)
        self._layer = np.repeat(np.arange(len(layers)), [len(each) for each in places])
        self._is_average = any(each.is_relative for each in layers)

        stage = self._stacked(places, name)
        problem = layers[0].scope.reference.problem
        scope = _StackedScope(Reference(problem, stage.mdp, SOLVERS["native"]), None)
        scope.stacked = self
        scope.deciding = self._joined([each.scope.deciding for each in layers])
        # Convexity needs the true spacing of the values, and not the layers' numbers.
        scope.coordinates.numbers[:, 1] = _whole_numbers(values)[self._layer]
        super().__init__(scope, stage)

        # The stack's own stage has no values, so all that depends on them comes from the layers.
        self.is_endless = layers[-1].is_endless
        self.may_idle = any(each.may_idle for each in layers)
        self.has_unsure_actions = any(each.has_unsure_actions for each in layers)
        self.is_unique = all(each.is_unique for each in layers)
        self.values = self._joined([self._figures(each) for each in layers])
        self.shifted_values = self.values
        errors = [self._errors(each) for each in layers]
        self.errors = self._joined([whole for whole, _ in errors])
        self.box_errors = self._joined([part for _, part in errors])

    def _joined(self, parts: Sequence[Array]) -> Array:
        """From an array over all states of each layer, one over the states of the stack."""
        judged = [part[self._places[self._layer == at]] for at, part in enumerate(parts)]
        return np.concatenate(judged)

    def _figures(self, layer: Solved) -> Array:
        if self._is_average:
            assert isinstance(layer.stage, LongRun)
            return np.asarray(layer.stage.averages)
        return layer.stage.answers

    def _errors(self, layer: Solved) -> tuple[Array, Array]:
        """How far a layer's figures may be off, and the part that an unconverged box causes."""
        reference = layer.scope.reference
        sizes = np.nan_to_num(np.abs(self._figures(layer).astype(float)), posinf=0)
        zeros = np.zeros(len(sizes))
        by_solver = layer.stage.errors.astype(float) if isinstance(layer.stage, LongRun) else zeros
        if reference.unconverged_change == math.inf:
            by_box = np.full(len(sizes), np.inf)
        else:
            by_box = reference.change * sizes
        unconverged = by_box if reference.unconverged_change else zeros
        return by_solver + by_box, unconverged

    def _stacked(self, places: Sequence[Array], name: str) -> Stage:
        """The choices in the states at `places` of each layer, as one stage."""
        pairs = sum(len(each.choices.gaps) for each in self.layers)
        require_memory(_BYTES_PER_PAIR * pairs, f"a claim across {name}, on {count(pairs)} pairs,")
        codes = _action_codes(self.layers)
        lines: dict[Label, int] = {}
        parts = [
            _columns_of(layer, own, codes, lines)
            for layer, own in zip(self.layers, places, strict=True)
        ]
        joined = _Columns(*map(np.concatenate, zip(*parts, strict=True)))

        # An MDP needs transitions, so each pair stays where it is.
        state_count = len(joined.counts)
        state = np.repeat(np.arange(state_count), joined.counts)
        stays = make_matrix(np.ones(len(state)), state, np.arange(len(state) + 1), state_count)
        listed = [
            [codes[layer.scope.mdp.actions[action]] for action in edge]
            for layer in self.layers
            for edge in layer.scope.action_order.graph.edges
        ]
        mdp = MDP(
            states=States(np.c_[joined.line, self._layer], (_STATE, name)),
            actions=tuple(codes),
            decision=Pairs(offsets(joined.counts), joined.action, Factor(stays, {})),
            listed_order=np.array(listed, int).reshape(-1, 2),
        )
        zeros = np.zeros(state_count)
        reached = Iterate(self.layers[-1].stage.horizon, zeros, zeros)
        picked = np.flatnonzero(joined.is_picked)
        is_exact = all(each.choices.exact for each in self.layers)
        return _StackedStage(mdp, 1, reached, joined.gaps, joined.scales, picked, is_exact)

    def origin(self, state: int) -> tuple[int, int]:
        """The layer of a state, and its position there."""
        return int(self._layer[state]), int(self._places[state])

    def by_layer(self, cases: CaseResults) -> Iterator[tuple[Solved, CaseResults]]:
        states = np.asarray(cases.states)
        for at, layer in enumerate(self.layers):
            rows = np.flatnonzero(self._layer[states] == at)
            yield layer, replace(cases.take(rows), states=self._places[states[rows]])

    def shown(self, *states: int) -> str:
        text = super().shown(*states)
        return text.replace("the values", "the averages", 1) if self._is_average else text


def _action_codes(layers: Sequence[Solved]) -> dict[Label, int]:
    """A position for each action of any layer. Numbers come first, by size, as in any MDP."""
    labels = list(dict.fromkeys(action for each in layers for action in each.scope.mdp.actions))
    numbers = sorted(filter(is_number, labels))
    return {label: code for code, label in enumerate(dict.fromkeys([*numbers, *labels]))}


def _columns_of(
    layer: Solved, places: Array, codes: dict[Label, int], lines: dict[Label, int]
) -> _Columns:
    """The states at `places` of a layer. Those that are new get their number in `lines`."""
    choices = layer.choices
    table = choices.table
    code_of = np.array([codes[action] for action in layer.scope.mdp.actions])
    pairs = spans(table.first[places], table.counts[places])
    # Within a state, the pairs of an MDP are in the order of their actions.
    pairs = pairs[np.lexsort([code_of[table.action[pairs]], table.state[pairs]])]
    labels = layer.scope.reference.states.take(places)
    return _Columns(
        line=np.array([lines.setdefault(label, len(lines)) for label in labels], int),
        counts=table.counts[places],
        action=code_of[table.action[pairs]],
        gaps=choices.gaps[pairs],
        scales=choices.scale[table.state[pairs]],
        is_picked=table.action[pairs] == layer.stage.policy()[table.state[pairs]],
    )


def _whole_numbers(values: Sequence[Fraction]) -> Array:
    """The values times a factor that makes them whole, or nearly so."""
    common_denominator = Fraction(math.lcm(*(each.denominator for each in values)))
    # Up to this size, whole numbers and their differences are exact in floats.
    largest_factor = Fraction(2**52) / (max(map(abs, values)) or 1)
    factor = min(common_denominator, largest_factor)
    return np.array([round(each * factor) for each in values])
