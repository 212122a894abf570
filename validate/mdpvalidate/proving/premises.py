"""What a case may rely on: the induction hypothesis, placed wherever it says something there."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from mdpvalidate.proving.cases import Cell, shifted
from mdpvalidate.proving.certificates import Hypothesis, Inequality, Offset, Optimality
from mdpvalidate.proving.polynomials import ZERO, Point, Polynomial, total, value_at

_LONGEST_FILLED = 8
"""The states between two whose values occur take part too, if the two are at most so far apart."""


@dataclass(frozen=True)
class Premise:
    """That a `polynomial` in the values is at least 0. The search avoids those of a high `cost`."""

    reason: Hypothesis | Optimality
    polynomial: Polynomial
    cost: float = 1


class Grid:
    """The states whose entries all occur in a case. The domain is a box, so it holds them."""

    def __init__(self, cell: Cell) -> None:
        self._cell = cell
        self._model = cell.stencil.model
        inside = [point for point in cell.mentioned if self._is_inside(point)]
        self._axes = [_filled(set(entries)) for entries in zip(*inside, strict=True)]
        self._values = {point: value_at(point) for point in itertools.product(*self._axes)}
        self._placed: dict[str, list[tuple[Hypothesis, Polynomial]]] = {}

    def _is_inside(self, point: Point) -> bool:
        sides = (fact.polynomial for fact in self._model.inside(point))
        return all(self._cell.implies(side.substitute(self._cell.pinned)) for side in sides)

    def placed(self, inequality: Inequality) -> list[tuple[Hypothesis, Polynomial]]:
        """Each use of an inequality that involves only states of the grid, with its left side."""
        if inequality.name not in self._placed:
            self._placed[inequality.name] = [*self._singles(inequality), *self._sums(inequality)]
        return self._placed[inequality.name]

    def _bases(self, inequality: Inequality) -> Iterator[Point]:
        """Each x that puts the first point on the grid."""
        back = tuple(-step for step in inequality.offsets[0])
        return (shifted(point, back) for point in self._values)

    def _singles(self, inequality: Inequality) -> Iterator[tuple[Hypothesis, Polynomial]]:
        for at in self._bases(inequality):
            values = [self._values.get(shifted(at, offset)) for offset in inequality.offsets]
            if all(values):
                placing = self._cell.pinned | dict(zip(self._model.variables, at, strict=True))
                parts = [inequality.constant.substitute(placing)]
                for term, value in zip(inequality.terms, values, strict=True):
                    parts.append(term.size.substitute(placing) * (value or ZERO) * term.sign)
                yield Hypothesis(inequality.name, at), total(parts)

    def _sums(self, inequality: Inequality) -> Iterator[tuple[Hypothesis, Polynomial]]:
        """Sums along a line, which link states that are an unknown or a long way apart."""
        for along, axis in enumerate(self._axes):
            jumps = [
                (near, far - near)
                for near, far in itertools.permutations(axis, 2)
                if (far - near).names or (far - near).constant > _LONGEST_FILLED
            ]
            if not jumps or not self._telescopes(inequality, along):
                continue
            for near, steps in jumps:
                if not self._cell.implies(steps):
                    continue
                for at in itertools.product(*self._axes[:along], [near], *self._axes[along + 1 :]):
                    if side := self._summed(inequality, at, along, steps):
                        yield Hypothesis(inequality.name, at, along, steps), side

    def _telescopes(self, inequality: Inequality, along: int) -> bool:
        lines: dict[Offset, Polynomial] = {}
        names = set(inequality.constant.names)
        for term in inequality.terms:
            across = term.offset[:along] + term.offset[along + 1 :]
            lines[across] = lines.get(across, ZERO) + term.size * term.sign
            names |= term.size.names
        return not any(lines.values()) and names.isdisjoint(self._model.variables)

    def _summed(
        self, inequality: Inequality, at: Point, along: int, steps: Polynomial
    ) -> Polynomial | None:
        """What is left of a sum: the first few values on each line, and those `steps` further."""
        parts = [inequality.constant * steps]
        for term in inequality.terms:
            for place in range(term.offset[along]):
                near = shifted(at, (*term.offset[:along], place, *term.offset[along + 1 :]))
                far = (*near[:along], near[along] + steps, *near[along + 1 :])
                if near not in self._values or far not in self._values:
                    return None
                parts.append((self._values[far] - self._values[near]) * term.size * term.sign)
        return total(parts).substitute(self._cell.pinned)


def _filled(entries: set[Polynomial]) -> list[Polynomial]:
    for low, high in itertools.permutations(list(entries), 2):
        gap = high - low
        if not gap.names and gap.constant <= _LONGEST_FILLED:
            entries.update(low + step for step in range(1, int(gap.constant)))
    return sorted(entries, key=lambda entry: (str(entry - entry.constant), entry.constant))
