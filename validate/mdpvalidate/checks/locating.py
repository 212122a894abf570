"""Finding the simplest condition that tells the sources of a check's failures from its other cases.

A condition is given only if it is exact: every source meets it, and no sound case beside one does.
"""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.answers.actions import shown_action
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import is_number, label_text
from mdpbuild.matrices.states import States
from mdpbuild.problems.parameters import Parameters, value_text
from mdpbuild.solvers.choices import LOOSE
from mdpbuild.solvers.stage import Stage
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import StateOrder
from mdpvalidate.results import CaseResults, Trace

_ACTION = "action"


class Locator:
    """The values of each parameter, variable and action among the sources, and among the rest."""

    def __init__(self) -> None:
        self._points: dict[Any, dict[Horizon | None, bool]] = {}
        """For each point, whether anything failed at each horizon."""
        self._seen: dict[tuple[str, int], tuple[set[Any], set[Any]]] = {}
        self._is_hopeless = False

    def add(self, order: StateOrder, horizon: Horizon | None, cases: CaseResults) -> None:
        horizons, fails = self._points.setdefault(order.parameters, {}), bool(cases.failed.any())
        horizons[horizon] = fails or horizons.get(horizon, False)
        if not fails or self._is_hopeless:
            return
        if cases.states is None:
            self._is_hopeless = True
            return
        trace = cases.trace() if cases.trace else Trace(cases.failed, ~cases.failed)
        if (is_right := trace.sources & ~cases.failed).any() and (
            trace.sources & cases.failed
        ).any():
            trace = trace._replace(
                sources=trace.sources & cases.failed, sound=trace.sound | is_right
            )
        if not trace.sources.any():
            return
        columns = {(name, -1): each for name, each in _variables(order.states.take(cases.states))}
        columns |= {(_ACTION, way): each for way, each in enumerate(trace.actions)}
        is_first = not self._seen
        for key in [*columns] if is_first else [*self._seen]:
            among_sources, among_sound = self._seen.setdefault(key, (set(), set()))
            if key in columns:
                among_sources.update(columns[key][trace.sources].tolist())
                among_sound.update(columns[key][trace.sound].tolist())
            if key not in columns or among_sources & (among_sound | {None}):
                del self._seen[key]
        self._is_hopeless = not self._seen

    def merge(self, later: "Locator") -> None:
        """Take in a later locator, as if its cases had been added here."""
        for point, later_horizons in later._points.items():
            horizons = self._points.setdefault(point, {})
            for horizon, fails in later_horizons.items():
                horizons[horizon] = fails or horizons.get(horizon, False)
        self._is_hopeless |= later._is_hopeless
        if self._is_hopeless or not later._seen:
            return
        merged = {}
        for key in self._seen or later._seen:
            if key in later._seen:
                own_sources, own_sound = self._seen.get(key, (set(), set()))
                sources = own_sources | later._seen[key][0]
                sound = own_sound | later._seen[key][1]
                if sources.isdisjoint(sound):
                    merged[key] = sources, sound
        self._seen = merged
        self._is_hopeless = not merged

    def absorb(self, other: "Locator") -> None:
        """Take in the failures of whole batches, which no state or action tells apart."""
        self._is_hopeless = True
        for point, horizons in other._points.items():
            self._points.setdefault(point, {}).update(horizons)

    def where(self) -> str | None:
        """A parameter comes first, then one state or action, then a range, and last the horizon."""
        by_states = [
            _condition(name, sources, sound - {None}, may_order=way < 0)
            for (name, way), (sources, sound) in self._seen.items()
            if not self._is_hopeless
        ]
        by_states.sort(key=lambda each: " = " not in (each or ""))
        return next(filter(None, [*self._by_parameters(), *by_states, self._by_horizon()]), None)

    def _by_parameters(self) -> Iterator[str | None]:
        points = [
            (vars(point) if isinstance(point, Parameters) else point.to_dict(), any(found.values()))
            for point, found in self._points.items()
        ]
        for name in points[0][0] if points else ():
            values = [(_plain(point.get(name)), fails) for point, fails in points]
            yield _condition(
                name, {x for x, bad in values if bad}, {x for x, bad in values if not bad}
            )

    def _by_horizon(self) -> str | None:
        pairs = [
            pair for each in self._points.values() if any(each.values()) for pair in each.items()
        ]
        return _condition(
            "horizon", {t for t, bad in pairs if bad}, {t for t, bad in pairs if not bad}
        )


def _plain(value: Any) -> Any:
    return value if is_number(value) and not isinstance(value, bool) else value_text(value)


def _variables(states: States) -> Iterator[tuple[str, Array]]:
    if states.vectors is not None:
        yield from zip(states.variables, states.vectors.T, strict=True)
        return
    rows = [states.cells(state) if states.variables else [state] for state in states]
    for at, name in enumerate(states.columns):
        yield name, np.fromiter((row[at] for row in rows), object, len(rows))


def _condition(
    name: str, bad: Collection[Any], good: Collection[Any], may_order: bool = True
) -> str | None:
    """What all `bad` values meet and no `good` one does, if that is simple to say."""
    if not bad or not good or None in bad or not set(bad).isdisjoint(good):
        return None
    if len(bad) == 1:
        return f"{name} = {label_text(*bad)}"
    if may_order and all(map(is_number, [*bad, *good])):
        low, high = min(bad), max(bad)
        if low > max(good):
            return f"{name} >= {low}"
        if high < min(good):
            return f"{name} <= {high}"
        if len(bad) > 2 and not any(low < each < high for each in good):
            return f"{low} <= {name} <= {high}"
    return None


def actions_of(stage: Stage, answers: Answers, positions: Array) -> list[Array]:
    """For each answer, the best action if no other ties with it, and then the candidate's own."""
    if not stage.horizon:
        return []
    with np.errstate(invalid="ignore"):
        choices = stage.choices(positions)
        table, best = choices.table, choices.within(LOOSE)
    is_alone = np.add.reduceat(best.astype(int), table.first) == 1
    chosen = np.where(is_alone, np.add.reduceat(table.action * best, table.first), -1)
    ways = [np.array([*map(label_text, stage.mdp.actions), None], object)[chosen]]
    if answers.action is not None:
        names = [label_text(shown_action(label)) for label in answers.labels]
        ways.append(np.array([*names, None], object)[answers.action])
    return ways
