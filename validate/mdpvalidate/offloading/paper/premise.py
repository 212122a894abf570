"""The premise that it is optimal to offload the most imminent tasks first.

The paper's model allows nothing else. Here the same events follow a decision that may offload any
subset of the tasks. If the premise holds, that freedom lowers no value.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mdpbuild import Model, Outcome, Scenario, build, load_scenario
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.offloading.settings import PRESETS
from mdpbuild.solvers.stream import stages
from mdpvalidate.offloading.paper.verdicts import Section, Verdict, for_all

SIZES = (2, 3, 4, 5)
HORIZONS = (1, 2, 3, 4, 5, 10, 1000)
BOX = 2

_TOLERANCE = 1e-9


class Comparison(NamedTuple):
    """The values of both models in the one of `states` where any subset gains the most."""

    scenario: str
    horizon: int
    states: int
    state: str
    most_imminent: float
    any_subset: float


def premise() -> Section:
    scenarios = [load_scenario(preset, N=size) for preset in PRESETS for size in SIZES]
    rows = [row for scenario in scenarios for row in compare(scenario)]
    return Section(
        name="premise",
        title="The premise: most imminent tasks first",
        caption=f"Each preset at N = {', '.join(map(str, SIZES))}, solved as in the paper and with "
        f"any subset on offer, in every state that up to {BOX} tasks per deadline can lead to.",
        rows=rows,
        verdicts=[no_subset_is_better(rows)],
    )


def any_subset_model(scenario: Scenario) -> Model:
    """An action gives the number of tasks to offload at each deadline."""
    model = scenario.model()
    present = scenario.agent_probability

    def offload(states: Array) -> Iterator[Outcome]:
        for subset in itertools.product(*(range(most + 1) for most in states.max(axis=0))):
            held = np.asarray((states >= subset).all(axis=1))
            if held.any():
                counters = {"offloaded": sum(subset)}
                yield Outcome(
                    states - subset, present, where=held, action=subset, counters=counters
                )
                yield Outcome(states, 1 - present, where=held, action=subset)

    return Model(start=model.start, decision=offload, events=model.events, weights=model.weights)


def compare(scenario: Scenario) -> Iterator[Comparison]:
    box = list(itertools.product(range(BOX + 1), repeat=scenario.max_deadline))
    free = build(any_subset_model(scenario), box)
    states = np.array(free.states)
    ordered = build(scenario.model(), states)
    same_states = ordered.states.find(states)
    runs = (stages(mdp, HORIZONS, "native") for mdp in (ordered, free))
    for horizon, theirs, ours in zip(HORIZONS, *runs, strict=True):
        most_imminent = theirs.values[same_states]
        any_subset = ours.values
        worst = int(np.argmax(most_imminent * (1 - _TOLERANCE) - any_subset))
        values = most_imminent.item(worst), any_subset.item(worst)
        yield Comparison(
            str(scenario), horizon, len(states), label_text(free.states[worst]), *values
        )


def no_subset_is_better(rows: Sequence[Comparison]) -> Verdict:
    return for_all(
        "most-imminent-first",
        "No other choice of tasks costs less than offloading the most imminent ones.",
        len(rows),
        f"pairs of a scenario and a horizon ({sum(row.states for row in rows):,} values)",
        [
            f"{row.scenario}, state {row.state}, horizon {row.horizon}: "
            f"{row.any_subset:.9g} against {row.most_imminent:.9g}"
            for row in rows
            if row.any_subset < row.most_imminent * (1 - _TOLERANCE)
        ],
        reading="The paper states this without proof. Small cases are evidence, not a proof.",
    )
