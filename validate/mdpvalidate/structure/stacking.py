"""Claims across a parameter or the horizon, as claims about one stage that holds them all.

Each of its states is a state of the model together with a value of that quantity.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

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


@dataclass(frozen=True, eq=False)
class _StackedStage(Stage):
    """A stage whose choices are given. `picked` has the pair that each state's solver takes."""

    gaps: Array
    scales: Array
    picked: Array
    is_exact: bool

    def policy(self, states: Array | None = None) -> Array:
        return self.mdp.decision.pairs().action[
            self.picked if states is None else self.picked[states]
        ]

    def _choices(self, table: PairTable, states: Array | None) -> Choices:
        start = self.mdp.decision.pairs().start
        pairs: Any = slice(None) if states is None else spans(start[states], table.counts)
        return Choices(table, self.gaps[pairs], lambda: self.scales[pairs], self.is_exact, True)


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
        self.layers, self.names = layers, [f"{name} = {number(each)}" for each in values]
        places = [np.flatnonzero(each.grid.among) for each in layers]
        self._places, self._layer = (
            np.concatenate(places),
            np.repeat(np.arange(len(layers)), [*map(len, places)]),
        )
        self._is_average = any(each.is_relative for each in layers)
        mdp, stage = self._stacked(places, name)
        scope = _StackedScope(
            Reference(layers[0].scope.reference.problem, mdp, SOLVERS["native"]), None
        )
        scope.stacked, scope.deciding = self, self._joined([each.scope.deciding for each in layers])
        scope.coordinates.numbers[:, 1] = _whole_numbers(values)[self._layer]
        super().__init__(scope, stage)
        self.is_endless, self.may_idle = (
            layers[-1].is_endless,
            any(each.may_idle for each in layers),
        )
        self.has_unsure_actions = any(each.has_unsure_actions for each in layers)
        self.is_unique = all(each.is_unique for each in layers)
        self.values = self.levels = self._joined([*map(self._figures, layers)])
        self.errors, self.box_errors = map(
            self._joined, zip(*map(self._errors, layers), strict=True)
        )

    def _joined(self, parts: Sequence[Array]) -> Array:
        return np.concatenate(
            [each[self._places[self._layer == at]] for at, each in enumerate(parts)]
        )

    def _figures(self, layer: Solved) -> Array:
        return getattr(layer.stage, "averages", None) if self._is_average else layer.stage.answers  # type: ignore[return-value]

    def _errors(self, layer: Solved) -> tuple[Array, Array]:
        reference, sizes = (
            layer.scope.reference,
            np.nan_to_num(np.abs(self._figures(layer).astype(float)), posinf=0),
        )
        own = layer.stage.errors.astype(float) if isinstance(layer.stage, LongRun) else 0 * sizes
        by_box = (
            np.full(len(sizes), np.inf) if reference.slack == math.inf else reference.change * sizes
        )
        return own + by_box, by_box if reference.slack else 0 * sizes

    def _stacked(self, places: Sequence[Array], name: str) -> tuple[MDP, Stage]:
        pairs = sum(len(each.choices.gaps) for each in self.layers)
        require_memory(_BYTES_PER_PAIR * pairs, f"a claim across {name}, on {count(pairs)} pairs,")
        labels = [
            *dict.fromkeys(action for each in self.layers for action in each.scope.mdp.actions)
        ]
        numbers = sorted(filter(is_number, labels))
        codes = {label: at for at, label in enumerate(dict.fromkeys([*numbers, *labels]))}
        lines: dict[Label, int] = {}
        parts = []
        for layer, own in zip(self.layers, places, strict=True):
            table, choices = layer.choices.table, layer.choices
            rows = spans(table.first[own], table.counts[own])
            action = np.array([codes[each] for each in layer.scope.mdp.actions])
            order = np.lexsort([action[table.action[rows]], table.state[rows]])
            rows, states = rows[order], layer.scope.reference.states.take(own)
            line = np.array([lines.setdefault(state, len(lines)) for state in states], int)
            is_picked = table.action[rows] == layer.stage.policy()[table.state[rows]]
            scales = choices.scale[table.state[rows]]
            parts.append(
                (
                    line,
                    table.counts[own],
                    action[table.action[rows]],
                    choices.gaps[rows],
                    scales,
                    is_picked,
                )
            )
        line, counts, action, gaps, scales, is_picked = map(
            np.concatenate, zip(*parts, strict=True)
        )
        state = np.repeat(np.arange(len(counts)), counts)
        stays = make_matrix(np.ones(len(state)), state, np.arange(len(state) + 1), len(counts))
        listed = [
            [codes[layer.scope.mdp.actions[action]] for action in edge]
            for layer in self.layers
            for edge in layer.scope.action_order.graph.edges
        ]
        mdp = MDP(
            states=States(np.c_[line, self._layer], ("\0state", name)),
            actions=tuple(codes),
            decision=Pairs(offsets(counts), action, Factor(stays, {})),
            listed_order=np.array(listed, int).reshape(-1, 2),
        )
        nothing, horizon = np.zeros(len(counts)), self.layers[-1].stage.horizon
        is_exact = all(each.choices.exact for each in self.layers)
        reached = Iterate(horizon, nothing, nothing)
        return mdp, _StackedStage(
            mdp, 1, reached, gaps, scales, np.flatnonzero(is_picked), is_exact
        )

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


def _whole_numbers(values: Sequence[Fraction]) -> Array:
    """The values in a unit that makes them whole, or nearly so."""
    unit = min(
        Fraction(math.lcm(*(each.denominator for each in values))),
        Fraction(2**52) / (max(map(abs, values)) or 1),
    )
    return np.array([round(each * unit) for each in values])
