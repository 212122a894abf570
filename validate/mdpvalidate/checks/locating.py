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
from mdpbuild.problems.parameters import value_text
from mdpbuild.solvers.choices import LOOSE
from mdpbuild.solvers.stage import Stage
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import StateOrder
from mdpvalidate.results import CaseResults, Trace

_ACTION = "action"
_VARIABLE = -1


class Locator:
    """The values of each parameter, variable and action among the sources, and among the rest."""

    def __init__(self) -> None:
        self._points: dict[Any, dict[Horizon | None, bool]] = {}
        """For each parameter setting, whether anything failed at each horizon."""
        self._seen: dict[tuple[str, int], tuple[set[Any], set[Any]]] = {}
        """For each column that still tells them apart: its values in sources, and in sound cases.

        A key is a variable's name with `_VARIABLE`, or `_ACTION` with a place in `Trace.actions`.
        """
        self._is_hopeless = False
        """Whether no variable and no action can tell them apart any more."""

    def add(self, order: StateOrder, horizon: Horizon | None, cases: CaseResults) -> None:
        fails = bool(cases.failed.any())
        horizons = self._points.setdefault(order.parameters, {})
        horizons[horizon] = fails or horizons.get(horizon, False)
        if not fails or self._is_hopeless:
            return
        if cases.states is None:
            self._is_hopeless = True
            return
        sources, sound, actions = _trace_of(cases)
        if not sources.any():
            return
        variables = _variables(order.states.take(cases.states))
        columns = {(name, _VARIABLE): values for name, values in variables}
        columns |= {(_ACTION, way): values for way, values in enumerate(actions)}
        # The first failures bring in all columns. Later ones can only rule columns out.
        for key in list(self._seen or columns):
            among_sources, among_sound = self._seen.setdefault(key, (set(), set()))
            if key in columns:
                among_sources.update(columns[key][sources].tolist())
                among_sound.update(columns[key][sound].tolist())
            if key not in columns or None in among_sources or among_sources & among_sound:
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
        conditions = [*self._by_parameters(), *self._by_states(), self._by_horizon()]
        return next(filter(None, conditions), None)

    def _by_parameters(self) -> Iterator[str | None]:
        settings = [
            (type(point).by_name(point), any(found.values()))
            for point, found in self._points.items()
        ]
        names = settings[0][0] if settings else ()
        for name in names:
            bad = {_plain(setting.get(name)) for setting, fails in settings if fails}
            good = {_plain(setting.get(name)) for setting, fails in settings if not fails}
            yield _condition(name, bad, good)

    def _by_states(self) -> list[str]:
        if self._is_hopeless:
            return []
        conditions = (
            _condition(name, sources, sound - {None}, may_order=way == _VARIABLE)
            for (name, way), (sources, sound) in self._seen.items()
        )
        return sorted(filter(None, conditions), key=lambda condition: " = " not in condition)

    def _by_horizon(self) -> str | None:
        """Only the parameter settings at which something fails count here."""
        failing = [horizons for horizons in self._points.values() if any(horizons.values())]
        bad = {t for horizons in failing for t, fails in horizons.items() if fails}
        good = {t for horizons in failing for t, fails in horizons.items() if not fails}
        return _condition("horizon", bad, good)


def _trace_of(cases: CaseResults) -> Trace:
    """The sources of some failures. If any of them fail, those that pass count as sound."""
    if cases.trace is None:
        return Trace(cases.failed, ~cases.failed)
    trace = cases.trace()
    failing = trace.sources & cases.failed
    passing = trace.sources & ~cases.failed
    if failing.any() and passing.any():
        return trace._replace(sources=failing, sound=trace.sound | passing)
    return trace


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
        low = min(bad)
        high = max(bad)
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
        table = choices.table
        best = choices.within(LOOSE)
    is_alone = np.add.reduceat(best.astype(int), table.first) == 1
    # Where just one action is best, the sum is that action. The index -1 picks the None.
    chosen = np.where(is_alone, np.add.reduceat(table.action * best, table.first), -1)
    ways = [np.array([*map(label_text, stage.mdp.actions), None], object)[chosen]]
    if answers.action is not None:
        names = [label_text(shown_action(label)) for label in answers.labels]
        ways.append(np.array([*names, None], object)[answers.action])
    return ways
