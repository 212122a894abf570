"""The known mistakes. Each has one recipe for every natural reading of its name."""

import math
from collections.abc import Callable
from dataclasses import replace

from mdpbuild.offloading.scenario import Scenario, State
from mdpvalidate.offloading.mistakes.recipes import Recipe
from mdpvalidate.offloading.mistakes.steps import (
    arrive,
    capped,
    charge,
    clip,
    correction,
    excess,
    excess_as_printed,
    lean,
    rescue_or_serve,
    servable,
    serve,
    shift,
    without,
    without_latest,
)

CAPS = range(1, 12)

Map = Callable[[State, int], State]
Price = Callable[[Scenario, State, State], float]

_ALWAYS_SERVED = (charge, shift, arrive(), serve(always=True))


def _reduced(state: State, horizon: float) -> State:
    return without(state, excess(state, horizon))


def _lean(state: State, horizon: float) -> State:
    return lean(state, horizon, excess(state, horizon))


def _free(scenario: Scenario, state: State, kept: State) -> float:
    return 0


def _offloaded(scenario: Scenario, state: State, kept: State) -> float:
    return scenario.C_o * (sum(state) - sum(kept))


def _shortcuts(to: Map, price: Price = correction) -> list[Recipe]:
    """A solver may take its shortcut for the state that is asked, for successors, or for both."""

    def shortcut(scenario: Scenario, state: State, horizon: int) -> tuple[State, float]:
        kept = to(state, horizon)
        return kept, price(scenario, state, kept)

    return [Recipe(shortcut=shortcut, shortcut_for=scope) for scope in ("both", "later", "asked")]


def _capped(cap: int) -> list[Recipe]:
    full = (charge, shift, arrive(room=cap), serve())
    clipped = (charge, shift, arrive(), clip(cap), serve())
    both, later, _ = _shortcuts(lambda state, horizon: capped(state, cap), _free)
    return [Recipe(full), Recipe(clipped), both, later, replace(both, slot=clipped)]


MISTAKES: dict[str, list[Recipe]] = {
    "service before arrival": [Recipe((charge, shift, serve(), arrive()))],
    "service before expiry": [
        Recipe((serve(), charge, shift, arrive())),
        Recipe((charge, serve(), shift, arrive())),
        Recipe((rescue_or_serve,)),
        Recipe((arrive(), serve(), charge, shift)),
    ],
    "arrival before the shift": [
        Recipe((arrive(), charge, shift, serve())),
        Recipe((charge, arrive(), shift, serve())),
    ],
    "p_1..p_N reversed": [Recipe((charge, shift, arrive(lambda p: (p[0], *p[:0:-1])), serve()))],
    "p_0 read as last": [
        Recipe((charge, shift, arrive(lambda p: (p[-1], *p[:-1])), serve())),
        Recipe((charge, shift, arrive(lambda p: (*p[1:], p[0])), serve())),
    ],
    "horizon one too long": [Recipe(extra_slots=1)],
    "largest L left out": [Recipe(actions=lambda state, horizon: range(max(sum(state), 1)))],
    "offloading the latest task": [Recipe(offload=without_latest)],
    "serving the latest task": [Recipe((charge, shift, arrive(), serve(without_latest)))],
    "average reported for total": [Recipe(averaged=True)],
    "a penalty on tasks left at the end": [
        Recipe(terminal=lambda scenario, state: scenario.C_p * sum(state)),
        Recipe(terminal=lambda scenario, state: scenario.C_p * state[0]),
        Recipe(terminal=lambda scenario, state: scenario.C_o * sum(state)),
    ],
    "a penalty on offloaded tasks": [
        Recipe(price=lambda s, state, tasks: s.C_o * tasks + s.C_p * min(tasks, state[0])),
        Recipe(price=lambda s, state, tasks: (s.C_o + s.C_p) * tasks),
        Recipe(price=lambda s, state, tasks: s.C_p * tasks),
    ],
    "Eq. 14 as printed": [Recipe(slot_alone=_ALWAYS_SERVED), Recipe(_ALWAYS_SERVED)],
    "each n_i capped": [recipe for cap in CAPS for recipe in _capped(cap)],
    "excess tasks dropped for free": [
        *_shortcuts(_reduced, _free),
        *_shortcuts(lambda state, horizon: _reduced(state, math.inf), _free),
    ],
    "Algorithm I as printed": [
        *_shortcuts(lambda s, t: lean(s, t, excess_as_printed(s, t))),
        Recipe(actions=lambda s, t: range(excess_as_printed(s, t), sum(s) + 1)),
    ],
    "horizon ignored": [
        *_shortcuts(lambda s, t: _lean(s, math.inf)),
        *_shortcuts(lambda s, t: lean(s, t, excess(s, math.inf))),
        Recipe(actions=lambda s, t: range(excess(s, math.inf), sum(s) + 1)),
    ],
    "reduced state used as lean": [*_shortcuts(_reduced), *_shortcuts(_reduced, _offloaded)],
    # g gives wrong values only by dropping, at a price, the tasks that outlast the horizon.
    "g used as lean": _shortcuts(servable),
    # Unless it is only for the state that is asked, this equals dropping the excess for free.
    "Proposition 1's correction left out": _shortcuts(_lean, _free),
}
