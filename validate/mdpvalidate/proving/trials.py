"""Value iteration in floats on the model in plain Python, at a few parameter settings.

It weeds out false candidates before any time is spent on them, and it tests each proved claim.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label
from mdpvalidate.proving.certificates import (
    ActionGoal,
    Certificate,
    Inequality,
    MonotoneGoal,
    Offset,
)
from mdpvalidate.proving.plain import PlainModel, State
from mdpvalidate.proving.polynomials import Polynomial
from mdpvalidate.proving.replay import place_text, with_reciprocals
from mdpvalidate.proving.symbolic import SymbolicModel

_HORIZON = 25
_STATES = 600
_TOLERANCE = 1e-7
"""As a share of the largest value. Rounding is far below it."""


class Trial:
    """The values of some `states` at each horizon. One that depends on other states is nan."""

    def __init__(self, model: SymbolicModel, plain: PlainModel, states: Sequence[State]) -> None:
        self._model = model
        self._plain = plain
        self._parameters = with_reciprocals(model, plain.values)
        self._states = list(states[:_STATES])
        self._places = {state: place for place, state in enumerate(self._states)}
        self._neighbours: dict[Offset, Array] = {}
        self._choices = [plain.choices(state) for state in self._states]
        self._first_pairs = np.cumsum([0, *map(len, self._choices)])
        self._iterate()

    def _iterate(self) -> None:
        plain = self._plain
        size = len(self._states)
        rate = (
            0.0 if self._model.rate is None else float(self._model.rate.at(self._parameters)) or 1
        )
        scale = rate + plain.discount_rate if plain.has_rates else 1
        amounts: list[float] = []
        entries = []
        for place, choices in enumerate(self._choices):
            for choice in choices:
                row = len(amounts)
                amounts.append(choice.amount)
                for state, weight in choice.weights.items():
                    entries.append((row, self._places.get(state, size), weight * plain.discount))
                staying = rate - sum(choice.weights.values()) if plain.has_rates else 0
                entries.append((row, place, staying))
        rows, columns, weights = zip(*entries, strict=True)
        matrix = sparse.csr_array((weights, (rows, columns)), shape=(len(amounts), size + 1))
        best = np.maximum if plain.maximize else np.minimum
        # The last column stands for all the states that are left out.
        self._values = np.full((_HORIZON + 1, size + 1), np.nan)
        self._values[0, :size] = [plain.terminal(state) for state in self._states]
        self._q = np.empty((_HORIZON, len(amounts)))
        for horizon in range(_HORIZON):
            self._q[horizon] = (amounts + matrix @ self._values[horizon]) / scale
            self._values[horizon + 1, :size] = best.reduceat(
                self._q[horizon], self._first_pairs[:-1]
            )
        self._margin = _TOLERANCE * max(float(np.nanmax(np.abs(self._values))), 1)

    def _moved(self, offset: Offset) -> Array:
        """The place of the state that lies at an offset from each, or that of the last column."""
        if offset not in self._neighbours:
            targets = tuple(np.add(self._states, offset).T.tolist())
            places = [self._places.get(state, -1) for state in zip(*targets, strict=True)]
            self._neighbours[offset] = np.array(places)
        return self._neighbours[offset]

    def _at_states(self, polynomial: Polynomial) -> Array:
        entries = dict(zip(self._model.variables, np.array(self._states, float).T, strict=True))
        result = np.zeros(len(self._states))
        for monomial, value in polynomial.substitute(self._parameters).terms.items():
            result += float(value) * np.prod([entries[name] for name in monomial], axis=0)
        return result

    def _where(self, place: int, horizon: int) -> str:
        where = place_text(self._model, self._states[place], self._parameters)
        return f"{where} and horizon {horizon}"

    def violation(self, inequality: Inequality) -> str | None:
        """Where an inequality fails, if it is seen to."""
        side = self._at_states(inequality.constant)
        spread = np.ones(len(side))
        for term in inequality.terms:
            size = self._at_states(term.size)
            side = side + term.sign * size * self._values[:, self._moved(term.offset)]
            spread += np.abs(size)
        failures = np.argwhere(side < -self._margin * spread)
        return self._where(failures[0][1], failures[0][0]) if len(failures) else None

    def contradiction(self, certificate: Certificate) -> str | None:
        """Where something fails that a certificate says is true."""
        found = [self.violation(each.inequality) for each in certificate.inductions]
        goal = certificate.goal
        if isinstance(goal, ActionGoal):
            found.append(self.action_fails(goal.action))
        elif isinstance(goal, MonotoneGoal):
            found += [self.order_fails(goal.ranks, goal.sign, name) for name in goal.variables]
        return next(filter(None, found), None)

    @cached_property
    def _labels(self) -> list[Label]:
        """The action of each pair as the symbolic model names it, which may be by a parameter."""
        labels: list[Label] = []
        for state in self._states:
            point = self._parameters | dict(zip(self._model.variables, state, strict=True))
            paths = (
                path for path in self._model.paths if all(g.holds_at(point) for g in path.guards)
            )
            labels += [choice.action for choice in next(paths).choices]
        return labels

    def _is_worse(self) -> Array:
        """For each horizon from 1 and each pair, whether it is known not to be optimal."""
        own_values = np.repeat(self._values[1:, :-1], np.diff(self._first_pairs), axis=1)
        return np.asarray(np.abs(self._q - own_values) > self._margin)

    def action_fails(self, action: Label) -> str | None:
        """Where an action is not optimal, if it is seen not to be."""
        is_claimed = np.array([label == action for label in self._labels])
        for horizon, pair in np.argwhere(self._is_worse() & is_claimed)[:1]:
            return self._where(
                int(np.searchsorted(self._first_pairs, pair, "right")) - 1, horizon + 1
            )
        return None

    def order_fails(self, order: Mapping[Label, int], sign: int, variable: str) -> str | None:
        """Where every optimal policy is seen to go against the `sign` from a state to the next."""
        ranks = np.array([sign * order.get(label, np.nan) for label in self._labels])
        is_worse = self._is_worse()
        least = np.minimum.reduceat(np.where(is_worse, np.inf, ranks), self._first_pairs[:-1], 1)
        most = np.maximum.reduceat(np.where(is_worse, -np.inf, ranks), self._first_pairs[:-1], 1)
        decides = np.array([not self._plain.is_end(state) for state in self._states])
        after = self._moved(tuple(int(name == variable) for name in self._model.variables))
        is_pair = (after >= 0) & decides & decides[after]
        for horizon, place in np.argwhere((least > most[:, after]) & is_pair)[:1]:
            return self._where(place, horizon + 1)
        return None
